# Shows each alert firing and not firing. Run it with: promtool test rules alerts.test.yml
# A series has one value a minute, and "0+60x20" counts from 0 in 20 steps of 60.
rule_files:
  - alerts.yml

tests:
  - name: A lasting outage fires, and a restart does not.
    interval: 1m
    input_series:
      - series: up{job="durable-streams", instance="a"}
        values: 1 0+0x5
      - series: up{job="durable-streams", instance="b"}
        values: 1 1 1 1 0 1
    alert_rule_test:
      - { eval_time: 2m, alertname: DurableStreamsDown, exp_alerts: [] }
      - eval_time: 4m
        alertname: DurableStreamsDown
        exp_alerts:
          - exp_labels: { instance: a, job: durable-streams, severity: critical }
            exp_annotations:
              summary: Prometheus cannot scrape the server.

  - name: A job that has lost all its targets fires.
    interval: 1m
    input_series:
      - series: up{job="durable-streams", instance="a"}
        values: 1 1 stale
    alert_rule_test:
      - { eval_time: 1m, alertname: DurableStreamsDown, exp_alerts: [] }
      - eval_time: 5m
        alertname: DurableStreamsDown
        exp_alerts:
          - exp_labels: { job: durable-streams, severity: critical }
            exp_annotations:
              summary: Prometheus cannot scrape the server.

  - name: A store that refuses writes fires until it recovers, unless it is fenced.
    interval: 1m
    input_series:
      - series: durable_streams_writable{instance="a"}
        values: 1 0 0 0 1
      - series: durable_streams_writable{instance="b"}
        values: 0+0x4
      - series: durable_streams_object_store_fenced{instance="a"}
        values: 0+0x9
      - series: durable_streams_object_store_fenced{instance="b"}
        values: 1+0x9
    alert_rule_test:
      - { eval_time: 1m, alertname: DurableStreamsNotWritable, exp_alerts: [] }
      - eval_time: 2m
        alertname: DurableStreamsNotWritable
        exp_alerts:
          - exp_labels: { instance: a, severity: critical }
            exp_annotations:
              summary: The store is full, has failed, cannot be reached, or is too far ahead of its bucket.
      - { eval_time: 4m, alertname: DurableStreamsNotWritable, exp_alerts: [] }

  - name: A fenced server that keeps running fires.
    interval: 1m
    input_series:
      - series: durable_streams_object_store_fenced{instance="a"}
        values: 0 0 1 1
    alert_rule_test:
      - { eval_time: 2m, alertname: DurableStreamsFenced, exp_alerts: [] }
      - eval_time: 3m
        alertname: DurableStreamsFenced
        exp_alerts:
          - exp_labels: { instance: a, severity: critical }
            exp_annotations:
              summary: Another server has taken the bucket over.

  - name: Errors fire at 2%, but not at 0.5%, and neither the proxy's nor the probes' count.
    interval: 1m
    input_series:
      - series: durable_streams_requests_total{instance="a", operation="append", status="5xx"}
        values: 0+2x20
      - series: durable_streams_requests_total{instance="a", operation="read", status="2xx"}
        values: 0+98x20
      - series: durable_streams_requests_total{instance="a", operation="other", status="2xx"}
        values: 0+900x20
      - series: durable_streams_requests_total{instance="b", operation="append", status="5xx"}
        values: 0+1x20
      - series: durable_streams_requests_total{instance="b", operation="append", status="2xx"}
        values: 0+199x20
      - series: durable_streams_requests_total{instance="b", operation="proxy", status="5xx"}
        values: 0+50x20
      - series: durable_streams_requests_total{instance="b", operation="other", status="5xx"}
        values: 0+50x20
      - series: durable_streams_requests_total{instance="idle", operation="append", status="5xx"}
        values: 0+0x20
    alert_rule_test:
      - { eval_time: 5m, alertname: DurableStreamsServerErrors, exp_alerts: [] }
      - eval_time: 15m
        alertname: DurableStreamsServerErrors
        exp_alerts:
          - exp_labels: { instance: a, severity: critical }
            exp_annotations:
              summary: Over 1% of requests get a 5xx status.

  - name: The proxy's errors fire at 10%, but not at 2%.
    interval: 1m
    input_series:
      - series: durable_streams_requests_total{instance="a", operation="proxy", status="5xx"}
        values: 0+10x20
      - series: durable_streams_requests_total{instance="a", operation="proxy", status="2xx"}
        values: 0+90x20
      - series: durable_streams_requests_total{instance="a", operation="read", status="2xx"}
        values: 0+900x20
      - series: durable_streams_requests_total{instance="b", operation="proxy", status="5xx"}
        values: 0+2x20
      - series: durable_streams_requests_total{instance="b", operation="proxy", status="2xx"}
        values: 0+98x20
      - series: durable_streams_requests_total{instance="b", operation="append", status="5xx"}
        values: 0+50x20
    alert_rule_test:
      - { eval_time: 5m, alertname: DurableStreamsProxyErrors, exp_alerts: [] }
      - eval_time: 15m
        alertname: DurableStreamsProxyErrors
        exp_alerts:
          - exp_labels: { instance: a, severity: warning }
            exp_annotations:
              summary: Over 5% of the proxy's requests get a 5xx status.

  - name: Commits fire if a tenth are slow, but not if a thousandth are.
    interval: 1m
    input_series:
      - series: durable_streams_sync_duration_seconds_bucket{instance="a", le="0.128"}
        values: 0+900x20
      - series: durable_streams_sync_duration_seconds_bucket{instance="a", le="0.512"}
        values: 0+1000x20
      - series: durable_streams_sync_duration_seconds_bucket{instance="a", le="+Inf"}
        values: 0+1000x20
      - series: durable_streams_sync_duration_seconds_bucket{instance="b", le="0.128"}
        values: 0+999x20
      - series: durable_streams_sync_duration_seconds_bucket{instance="b", le="0.512"}
        values: 0+1000x20
      - series: durable_streams_sync_duration_seconds_bucket{instance="b", le="+Inf"}
        values: 0+1000x20
    alert_rule_test:
      - { eval_time: 5m, alertname: DurableStreamsSlowCommits, exp_alerts: [] }
      - eval_time: 15m
        alertname: DurableStreamsSlowCommits
        exp_alerts:
          - exp_labels: { instance: a, severity: warning }
            exp_annotations:
              summary: Over 1% of commits take more than a quarter of a second.

  - name: A lasting lag fires, unless the server is fenced, and a short one does not.
    interval: 1m
    input_series:
      - series: durable_streams_object_store_lag_seconds{instance="a"}
        values: 1 60+60x3 1
      - series: durable_streams_object_store_lag_seconds{instance="b"}
        values: 60+60x5
      - series: durable_streams_object_store_lag_seconds{instance="c"}
        values: 1 1 1 40 1 1
      - series: durable_streams_object_store_fenced{instance="a"}
        values: 0+0x9
      - series: durable_streams_object_store_fenced{instance="b"}
        values: 1+0x9
    alert_rule_test:
      - { eval_time: 2m, alertname: DurableStreamsBucketBehind, exp_alerts: [] }
      - eval_time: 3m
        alertname: DurableStreamsBucketBehind
        exp_alerts:
          - exp_labels: { instance: a, severity: warning }
            exp_annotations:
              summary: The bucket lacks writes that are over 10 seconds old.
      - { eval_time: 5m, alertname: DurableStreamsBucketBehind, exp_alerts: [] }

  - name: A webhook that keeps failing fires until it recovers, and a short burst does not.
    interval: 1m
    input_series:
      - series: durable_streams_wake_failures_total{instance="a"}
        values: 0+1x15 15+0x10
      - series: durable_streams_wake_failures_total{instance="b"}
        values: 0+0x9 6+0x16
    alert_rule_test:
      - { eval_time: 5m, alertname: DurableStreamsWakesFailing, exp_alerts: [] }
      - eval_time: 12m
        alertname: DurableStreamsWakesFailing
        exp_alerts:
          - exp_labels: { instance: a, severity: warning }
            exp_annotations:
              summary: Webhook calls or wake events keep failing.
      - { eval_time: 22m, alertname: DurableStreamsWakesFailing, exp_alerts: [] }

  - name: Dropped lines fire for five minutes.
    interval: 1m
    input_series:
      - series: durable_streams_dropped_log_lines_total{instance="a"}
        values: 0 0 7+0x10
    alert_rule_test:
      - { eval_time: 1m, alertname: DurableStreamsLogLinesDropped, exp_alerts: [] }
      - eval_time: 2m
        alertname: DurableStreamsLogLinesDropped
        exp_alerts:
          - exp_labels: { instance: a, severity: info }
            exp_annotations:
              summary: The log has gaps, because its reader is too slow.
      - { eval_time: 9m, alertname: DurableStreamsLogLinesDropped, exp_alerts: [] }
