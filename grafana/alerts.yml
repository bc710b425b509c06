# Prometheus alert rules. runbook.md says what to do about each, and alerts.test.yml tests them.
groups:
  - name: onceflow
    rules:
      - alert: OnceflowDown
        expr: max by (job_name) (max_over_time(onceflow_info[1d])) unless on (job_name) onceflow_info
        for: 2m
        labels: { severity: critical }
        annotations:
          summary: "No instance of {{ $labels.job_name }} answers."

      - alert: OnceflowStalled
        expr: |
          max by (job_name) (onceflow_lag_seconds) > 120 + 2 * max by (job_name) (onceflow_batch_interval_seconds)
          and sum by (job_name) (increase(onceflow_batches_total[2m])) == 0
        for: 2m
        labels: { severity: critical }
        annotations:
          summary: "{{ $labels.job_name }} has records to process and commits nothing."

      - alert: OnceflowFallingBehind
        expr: |
          max by (job_name) (onceflow_lag_seconds) > 300 + max by (job_name) (onceflow_batch_interval_seconds)
          and sum by (job_name) (deriv(onceflow_lag_seconds[10m])) >= 0
        for: 10m
        labels: { severity: warning }
        annotations:
          summary: "{{ $labels.job_name }} is over five minutes behind and not catching up."

      - alert: OnceflowLagUnknown
        expr: min by (job_name) (onceflow_lag_stale) == 1
        for: 3m
        labels: { severity: critical }
        annotations:
          summary: "No instance of {{ $labels.job_name }} can measure its lag."

      - alert: OnceflowRetrying
        expr: max by (job_name, instance) (avg_over_time(onceflow_status{status="retrying"}[5m])) > 0.5
        for: 5m
        labels: { severity: warning }
        annotations:
          summary: "{{ $labels.job_name }} on {{ $labels.instance }} keeps meeting errors."

      - alert: OnceflowOpenTransaction
        expr: max by (job_name, topic) (onceflow_unreadable_records > 0 and changes(onceflow_end_offset[5m]) == 0)
        for: 5m
        labels: { severity: warning }
        annotations:
          summary: "An open transaction in {{ $labels.topic }} holds {{ $labels.job_name }} up."

      - alert: OnceflowDeadLetters
        expr: sum by (job_name) (increase(onceflow_dead_letters_total[15m])) > 0
        labels: { severity: warning }
        annotations:
          summary: "{{ $labels.job_name }} has rejected records."

      - alert: OnceflowLateRecords
        expr: |
          sum by (job_name) (rate(onceflow_late_records_total[10m]))
          > 0.01 * sum by (job_name) (rate(onceflow_input_records_total[10m]))
        for: 10m
        labels: { severity: warning }
        annotations:
          summary: "Over 1% of the records of {{ $labels.job_name }} are late."

      - alert: OnceflowWatermarkStuck
        expr: |
          max by (job_name) (changes(onceflow_watermark_timestamp_seconds[30m])) == 0
          and sum by (job_name) (increase(onceflow_input_records_total[5m])) > 0
        for: 15m
        labels: { severity: warning }
        annotations:
          summary: "{{ $labels.job_name }} reads records and closes no windows."

      - alert: OnceflowStateNearLimit
        expr: |
          sum by (job_name, instance) (onceflow_state_bytes)
          > 0.8 * max by (job_name, instance) (onceflow_state_limit_bytes)
        for: 5m
        labels: { severity: warning }
        annotations:
          summary: "The state of {{ $labels.job_name }} on {{ $labels.instance }} is above 80% of its limit."

      - alert: OnceflowOutboxFull
        expr: max by (job_name) (onceflow_outbox_bytes) > 128 * 1024 * 1024
        for: 5m
        labels: { severity: warning }
        annotations:
          summary: "The output of {{ $labels.job_name }} is not delivered fast enough."
