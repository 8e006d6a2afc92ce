# Example Prometheus rules for a scrape job named "sast".
groups:
  - name: sast
    rules:
      - alert: SastDown
        expr: up{job="sast"} == 0
        for: 2m
        labels: {severity: critical}
        annotations:
          summary: "{{ $labels.instance }} does not answer"
          description: "If the process has stopped, the last line of its log names the cause."

      - alert: SastNotReady
        expr: sast_ready == 0
        for: 10m
        labels: {severity: critical}
        annotations:
          summary: "{{ $labels.instance }} has not been ready for 10 minutes"
          description: "If sast_restore_progress_ratio is rising, wait. Otherwise the log says what it is waiting for."

      - alert: SastWorkerStuck
        expr: sast_heartbeat_age_seconds > 120
        labels: {severity: critical}
        annotations:
          summary: "A worker of {{ $labels.instance }} has been silent for over 2 minutes"
          description: "Restart the instance. No decision is lost or doubled."

      - alert: SastFallingBehind
        expr: sum by (job, instance) (sast_lag_records) > 10000 and sum by (job, instance) (deriv(sast_lag_records[10m])) > 0
        for: 10m
        labels: {severity: warning}
        annotations:
          summary: "The lag of {{ $labels.instance }} keeps growing"
          description: "Add workers or instances, up to one worker for each partition."

      - alert: SastProblemsLate
        expr: max by (job) (sast_problem_lag_seconds) > 60
        for: 5m
        labels: {severity: critical}
        annotations:
          summary: "The evidence of a partition is late, so its faults may not page"
          description: "Find the partition in sast_lag_records. If no lag has grown, an instance is stuck, or has problems off."

      - alert: SastNoEvents
        expr: sum by (job) (rate(sast_events_total[10m])) == 0
        for: 10m
        labels: {severity: warning}
        annotations:
          summary: "No event is being decided, so nothing can alarm"
          description: "Check the producers, input.filter, and the dead letters."

      - alert: SastAborting
        expr: increase(sast_aborts_total[15m]) > 5
        labels: {severity: warning}
        annotations:
          summary: "{{ $labels.instance }} keeps going back to its last commit"
          description: "The log gives the cause of each abort."

      - alert: SastDeadLetters
        expr: sum by (job, cause) (increase(sast_dead_letters_total[15m])) > 0
        labels: {severity: warning}
        annotations:
          summary: "Records are going to the dead-letter topic as {{ $labels.cause }}"
          description: "The headers of each dead letter give its source and cause."

      - alert: SastIndicatorFull
        expr: sum by (job, indicator, cause) (rate(sast_indicator_missed_samples_total{cause=~"too_many_.*"}[15m])) > 0
        labels: {severity: warning}
        annotations:
          summary: "The indicator {{ $labels.indicator }} leaves series out, as {{ $labels.cause }}"
          description: "Its values may be wrong. Select or group by less, or raise indicators.max_groups or indicators.max_members."

      - alert: SastNullMisfit
        expr: sum by (job) (sast_null_misfit_keys) > 0
        for: 1h
        labels: {severity: warning}
        annotations:
          summary: "The null does not fit {{ $value }} key(s), so their FDR is not assured"
          description: "The page marks the keys. Set their test.null.mean and test.null.sd, or test.null.estimate, or send raw values. If they are correlated, use test.procedure=e-lond."

      - alert: SastCannotPage
        expr: max by (job, instance) (sast_alertmanager_up) == 0
        for: 5m
        labels: {severity: critical}
        annotations:
          summary: "No Alertmanager takes the alerts of {{ $labels.instance }}"
          description: "The log and the page say why. Send this one by another way than that Alertmanager."
