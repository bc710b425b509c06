# promtool test rules grafana/alerts.test.yml
#
# In each test the job "bad" has the fault, and "fine" has something like it that must not alert.
rule_files: [alerts.yml]
evaluation_interval: 1m
tests:
  - name: a job disappears, and another only moves
    interval: 1m
    input_series:
      - { series: 'onceflow_info{job_name="bad", instance="a"}', values: 1x5 stale }
      - { series: 'onceflow_info{job_name="fine", instance="b"}', values: 1x5 stale }
      - { series: 'onceflow_info{job_name="fine", instance="c"}', values: _x6 1x10 }
    alert_rule_test:
      - { alertname: OnceflowDown, eval_time: 7m, exp_alerts: [] }
      - alertname: OnceflowDown
        eval_time: 9m
        exp_alerts:
          - exp_labels: { severity: critical, job_name: bad }
            exp_annotations: { summary: "No instance of bad answers." }

  - name: one job is stuck, and another waits for its hourly batch
    interval: 1m
    input_series:
      - { series: 'onceflow_lag_seconds{job_name="bad"}', values: 0+60x10 }
      - { series: 'onceflow_batch_interval_seconds{job_name="bad"}', values: 0x10 }
      - { series: 'onceflow_batches_total{job_name="bad"}', values: 7x10 }
      - { series: 'onceflow_lag_seconds{job_name="fine"}', values: 0+60x10 }
      - { series: 'onceflow_batch_interval_seconds{job_name="fine"}', values: 3600x10 }
      - { series: 'onceflow_batches_total{job_name="fine"}', values: 7x10 }
    alert_rule_test:
      - { alertname: OnceflowStalled, eval_time: 4m, exp_alerts: [] }
      - alertname: OnceflowStalled
        eval_time: 6m
        exp_alerts:
          - exp_labels: { severity: critical, job_name: bad }
            exp_annotations: { summary: "bad has records to process and commits nothing." }

  - name: one job falls behind, and another works off a backlog
    interval: 1m
    input_series:
      - { series: 'onceflow_lag_seconds{job_name="bad"}', values: 0+30x30 }
      - { series: 'onceflow_batch_interval_seconds{job_name="bad"}', values: 1x30 }
      - { series: 'onceflow_lag_seconds{job_name="fine"}', values: 9000-100x30 }
      - { series: 'onceflow_batch_interval_seconds{job_name="fine"}', values: 1x30 }
    alert_rule_test:
      - { alertname: OnceflowFallingBehind, eval_time: 20m, exp_alerts: [] }
      - alertname: OnceflowFallingBehind
        eval_time: 22m
        exp_alerts:
          - exp_labels: { severity: warning, job_name: bad }
            exp_annotations: { summary: "bad is over five minutes behind and not catching up." }

  - name: one job loses Kafka, and of another only one instance does
    interval: 1m
    input_series:
      - { series: 'onceflow_lag_stale{job_name="bad", instance="a"}', values: 0 1x10 }
      - { series: 'onceflow_lag_stale{job_name="fine", instance="b"}', values: 0 1x10 }
      - { series: 'onceflow_lag_stale{job_name="fine", instance="c"}', values: 0x11 }
    alert_rule_test:
      - { alertname: OnceflowLagUnknown, eval_time: 3m, exp_alerts: [] }
      - alertname: OnceflowLagUnknown
        eval_time: 5m
        exp_alerts:
          - exp_labels: { severity: critical, job_name: bad }
            exp_annotations: { summary: "No instance of bad can measure its lag." }

  - name: one job retries for long, and another for a moment
    interval: 1m
    input_series:
      - { series: 'onceflow_status{job_name="bad", instance="a", status="retrying"}', values: 0x5 1x15 }
      - { series: 'onceflow_status{job_name="fine", instance="b", status="retrying"}', values: 0x5 1 1 0x13 }
    alert_rule_test:
      - { alertname: OnceflowRetrying, eval_time: 10m, exp_alerts: [] }
      - alertname: OnceflowRetrying
        eval_time: 15m
        exp_alerts:
          - exp_labels: { severity: warning, job_name: bad, instance: a }
            exp_annotations: { summary: "bad on a keeps meeting errors." }

  - name: one transaction stays open, and others follow each other
    interval: 1m
    input_series:
      - { series: 'onceflow_unreadable_records{job_name="bad", topic="t"}', values: 0 5+5x15 }
      - { series: 'onceflow_end_offset{job_name="bad", topic="t"}', values: 100x16 }
      - { series: 'onceflow_unreadable_records{job_name="fine", topic="t"}', values: 5x16 }
      - { series: 'onceflow_end_offset{job_name="fine", topic="t"}', values: 100+50x16 }
    alert_rule_test:
      - { alertname: OnceflowOpenTransaction, eval_time: 5m, exp_alerts: [] }
      - alertname: OnceflowOpenTransaction
        eval_time: 12m
        exp_alerts:
          - exp_labels: { severity: warning, job_name: bad, topic: t }
            exp_annotations: { summary: "An open transaction in t holds bad up." }

  - name: one job rejects a record, and another did long ago
    interval: 1m
    input_series:
      - { series: 'onceflow_dead_letters_total{job_name="bad", cause="failed"}', values: 0x5 1x5 }
      - { series: 'onceflow_dead_letters_total{job_name="fine", cause="failed"}', values: 9x11 }
    alert_rule_test:
      - { alertname: OnceflowDeadLetters, eval_time: 5m, exp_alerts: [] }
      - alertname: OnceflowDeadLetters
        eval_time: 7m
        exp_alerts:
          - exp_labels: { severity: warning, job_name: bad }
            exp_annotations: { summary: "bad has rejected records." }

  - name: a twentieth of the records are late, or a thousandth
    interval: 1m
    input_series:
      - { series: 'onceflow_late_records_total{job_name="bad"}', values: 0+50x20 }
      - { series: 'onceflow_input_records_total{job_name="bad", topic="t"}', values: 0+1000x20 }
      - { series: 'onceflow_late_records_total{job_name="fine"}', values: 0+1x20 }
      - { series: 'onceflow_input_records_total{job_name="fine", topic="t"}', values: 0+1000x20 }
    alert_rule_test:
      - { alertname: OnceflowLateRecords, eval_time: 9m, exp_alerts: [] }
      - alertname: OnceflowLateRecords
        eval_time: 12m
        exp_alerts:
          - exp_labels: { severity: warning, job_name: bad }
            exp_annotations: { summary: "Over 1% of the records of bad are late." }

  - name: a watermark stands still under input, or without any
    interval: 1m
    input_series:
      - { series: 'onceflow_watermark_timestamp_seconds{job_name="bad"}', values: 1000x30 }
      - { series: 'onceflow_input_records_total{job_name="bad", topic="t"}', values: 0+10x30 }
      - { series: 'onceflow_watermark_timestamp_seconds{job_name="fine"}', values: 1000x30 }
      - { series: 'onceflow_input_records_total{job_name="fine", topic="t"}', values: 10x30 }
    alert_rule_test:
      - { alertname: OnceflowWatermarkStuck, eval_time: 14m, exp_alerts: [] }
      - alertname: OnceflowWatermarkStuck
        eval_time: 20m
        exp_alerts:
          - exp_labels: { severity: warning, job_name: bad }
            exp_annotations: { summary: "bad reads records and closes no windows." }

  - name: two states near the limit in one instance, or spread over two
    interval: 1m
    input_series:
      - { series: 'onceflow_state_bytes{job_name="bad", instance="a", state="x"}', values: 45x10 }
      - { series: 'onceflow_state_bytes{job_name="bad", instance="a", state="y"}', values: 45x10 }
      - { series: 'onceflow_state_limit_bytes{job_name="bad", instance="a"}', values: 100x10 }
      - { series: 'onceflow_state_bytes{job_name="fine", instance="b", state="x"}', values: 45x10 }
      - { series: 'onceflow_state_bytes{job_name="fine", instance="c", state="x"}', values: 45x10 }
      - { series: 'onceflow_state_limit_bytes{job_name="fine", instance="b"}', values: 100x10 }
      - { series: 'onceflow_state_limit_bytes{job_name="fine", instance="c"}', values: 100x10 }
    alert_rule_test:
      - { alertname: OnceflowStateNearLimit, eval_time: 4m, exp_alerts: [] }
      - alertname: OnceflowStateNearLimit
        eval_time: 6m
        exp_alerts:
          - exp_labels: { severity: warning, job_name: bad, instance: a }
            exp_annotations: { summary: "The state of bad on a is above 80% of its limit." }

  - name: one outbox stays full, and another drains
    interval: 1m
    input_series:
      - { series: 'onceflow_outbox_bytes{job_name="bad"}', values: 200000000x10 }
      - { series: 'onceflow_outbox_bytes{job_name="fine"}', values: 200000000x2 0x8 }
    alert_rule_test:
      - { alertname: OnceflowOutboxFull, eval_time: 4m, exp_alerts: [] }
      - alertname: OnceflowOutboxFull
        eval_time: 6m
        exp_alerts:
          - exp_labels: { severity: warning, job_name: bad }
            exp_annotations: { summary: "The output of bad is not delivered fast enough." }
