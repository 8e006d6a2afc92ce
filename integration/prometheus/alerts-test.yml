# Each rule is silent for a healthy instance, and fires for a sick one.
rule_files: [../../deploy/alerts.yml]
evaluation_interval: 1m
tests:
  - name: healthy
    interval: 1m
    input_series:
      - {series: 'up{job="sast",instance="a"}', values: 1x70}
      - {series: 'sast_ready{job="sast",instance="a"}', values: 0 0 0 1x67}
      - {series: 'sast_heartbeat_age_seconds{job="sast",instance="a"}', values: 45x70}
      - {series: 'sast_lag_records{job="sast",instance="a",partition="0"}', values: 900000-10000x70}
      - {series: 'sast_problem_lag_seconds{job="sast",instance="a"}', values: 1x61 70 130 1x7}
      - {series: 'sast_events_total{job="sast",instance="a"}', values: 0+1000x70}
      - {series: 'sast_aborts_total{job="sast",instance="a"}', values: 0x60 1x9}
      - {series: 'sast_dead_letters_total{job="sast",instance="a",cause="unreadable"}', values: 3x70}
      - {series: 'sast_indicator_missed_samples_total{job="sast",instance="a",indicator="i",cause="late"}', values: 0+1x70}
      - {series: 'sast_null_misfit_keys{job="sast",instance="a"}', values: 0x70}
      - {series: 'sast_alertmanager_up{job="sast",instance="a",url="one"}', values: 0x70}
      - {series: 'sast_alertmanager_up{job="sast",instance="a",url="other"}', values: 1x70}
    promql_expr_test:
      - {expr: ALERTS, eval_time: 65m, exp_samples: []}
  - name: sick
    interval: 1m
    input_series:
      - {series: 'up{job="sast",instance="b"}', values: 0x70}
      - {series: 'sast_ready{job="sast",instance="a"}', values: 0x70}
      - {series: 'sast_heartbeat_age_seconds{job="sast",instance="a"}', values: 0+60x70}
      - {series: 'sast_lag_records{job="sast",instance="a",partition="0"}', values: 0+1000x70}
      - {series: 'sast_problem_lag_seconds{job="sast",instance="a"}', values: 0+60x70}
      - {series: 'sast_events_total{job="sast",instance="a"}', values: 5x70}
      - {series: 'sast_aborts_total{job="sast",instance="a"}', values: 0+1x70}
      - {series: 'sast_dead_letters_total{job="sast",instance="a",cause="unreadable"}', values: 0+1x70}
      - {series: 'sast_indicator_missed_samples_total{job="sast",instance="a",indicator="i",cause="too_many_groups"}', values: 0+1x70}
      - {series: 'sast_null_misfit_keys{job="sast",instance="a"}', values: 2x70}
      - {series: 'sast_alertmanager_up{job="sast",instance="a",url="one"}', values: 0x70}
    promql_expr_test:
      - expr: 'count(count by (alertname) (ALERTS{alertstate="firing"}))'
        eval_time: 65m
        exp_samples: [{labels: "{}", value: 11}]
