# Prometheus's alert rules for durable-streams. docs/operating.md says what to do about each.
# After a change, run: promtool test rules alerts.test.yml
groups:
  - name: durable-streams
    rules:
      - alert: DurableStreamsDown
        expr: up{job="durable-streams"} == 0 or absent(up{job="durable-streams"})
        for: 2m
        labels:
          severity: critical
        annotations:
          summary: Prometheus cannot scrape the server.

      # A fenced server is not writable either, but it has an alert of its own.
      - alert: DurableStreamsNotWritable
        expr: durable_streams_writable == 0 unless durable_streams_object_store_fenced == 1
        for: 1m
        labels:
          severity: critical
        annotations:
          summary: The store is full, has failed, cannot be reached, or is too far ahead of its bucket.

      - alert: DurableStreamsFenced
        expr: durable_streams_object_store_fenced == 1
        for: 1m
        labels:
          severity: critical
        annotations:
          summary: Another server has taken the bucket over.

      # The proxy's errors are mostly its upstreams', and "other" has the probes, which would dilute the share.
      - alert: DurableStreamsServerErrors
        expr: |
          sum without (operation, status) (rate(durable_streams_requests_total{operation!~"proxy|other", status="5xx"}[5m]))
            / sum without (operation, status) (rate(durable_streams_requests_total{operation!~"proxy|other"}[5m]))
            > 0.01
        for: 10m
        labels:
          severity: critical
        annotations:
          summary: Over 1% of requests get a 5xx status.

      - alert: DurableStreamsProxyErrors
        expr: |
          sum without (operation, status) (rate(durable_streams_requests_total{operation="proxy", status="5xx"}[5m]))
            / sum without (operation, status) (rate(durable_streams_requests_total{operation="proxy"}[5m]))
            > 0.05
        for: 10m
        labels:
          severity: warning
        annotations:
          summary: Over 5% of the proxy's requests get a 5xx status.

      - alert: DurableStreamsSlowCommits
        expr: histogram_quantile(0.99, rate(durable_streams_sync_duration_seconds_bucket[5m])) > 0.25
        for: 10m
        labels:
          severity: warning
        annotations:
          summary: Over 1% of commits take more than a quarter of a second.

      - alert: DurableStreamsBucketBehind
        expr: durable_streams_object_store_lag_seconds > 10 unless durable_streams_object_store_fenced == 1
        for: 2m
        labels:
          severity: warning
        annotations:
          summary: The bucket lacks writes that are over 10 seconds old.

      # A failing subscription is retried about once a minute, so each window has some of its failures.
      - alert: DurableStreamsWakesFailing
        expr: increase(durable_streams_wake_failures_total[5m]) > 0
        for: 10m
        labels:
          severity: warning
        annotations:
          summary: Webhook calls or wake events keep failing.

      - alert: DurableStreamsLogLinesDropped
        expr: increase(durable_streams_dropped_log_lines_total[5m]) > 0
        labels:
          severity: info
        annotations:
          summary: The log has gaps, because its reader is too slow.
