# Runs one server that keeps its streams on a volume. It needs a Secret named durable-streams with the key "token".
# docs/operating.md says how to install it.
apiVersion: v1
kind: Service
metadata:
  name: durable-streams
  labels:
    app.kubernetes.io/name: durable-streams
spec:
  selector:
    app.kubernetes.io/name: durable-streams
  ports:
    - name: http
      port: 4437
      targetPort: http
---
# A StatefulSet stops the old pod before it starts the new one, which the lock on the data directory requires.
apiVersion: apps/v1
kind: StatefulSet
metadata:
  name: durable-streams
spec:
  # A second replica would have its own volume, and so other streams. To run several, see docs/cluster.md.
  replicas: 1
  serviceName: durable-streams
  selector:
    matchLabels:
      app.kubernetes.io/name: durable-streams
  template:
    metadata:
      labels:
        app.kubernetes.io/name: durable-streams
    spec:
      # This allows for the drain, five seconds for the checkpoint, and 20 for the last upload to a bucket.
      terminationGracePeriodSeconds: 90
      automountServiceAccountToken: false
      # Otherwise a Service whose name starts with "ds" would set variables that look like the server's.
      enableServiceLinks: false
      securityContext:
        runAsNonRoot: true
        runAsUser: 65532
        runAsGroup: 65532
        fsGroup: 65532
        fsGroupChangePolicy: OnRootMismatch
        seccompProfile:
          type: RuntimeDefault
      containers:
        - name: server
          # Build the repository's Dockerfile, push the image to your registry, and name it here.
          image: REGISTRY/durable-streams:VERSION
          args: ["--drain-timeout", "60s", "--log-format", "json"]
          env:
            - name: DS_AUTH_TOKEN
              valueFrom:
                secretKeyRef:
                  name: durable-streams
                  key: token
          ports:
            - name: http
              containerPort: 4437
          volumeMounts:
            - name: data
              mountPath: /data
          # Recovery, or a restore from a bucket, may take up to ten minutes before the liveness probe applies.
          startupProbe:
            httpGet:
              path: /healthz
              port: http
            periodSeconds: 2
            failureThreshold: 300
          livenessProbe:
            httpGet:
              path: /healthz
              port: http
            timeoutSeconds: 5
          readinessProbe:
            httpGet:
              path: /readyz
              port: http
            periodSeconds: 5
            timeoutSeconds: 5
          resources:
            requests:
              cpu: 500m
              memory: 2Gi
            limits:
              memory: 2Gi
          securityContext:
            allowPrivilegeEscalation: false
            readOnlyRootFilesystem: true
            capabilities:
              drop: ["ALL"]
  volumeClaimTemplates:
    - metadata:
        name: data
      spec:
        # Use block storage. The server needs a local file system that honours fdatasync.
        accessModes: ["ReadWriteOnce"]
        resources:
          requests:
            storage: 20Gi
