# Alertmanager in docker-compose.yml. Its page shows the alerts. To be paged, give the receiver
# pagerduty_configs, slack_configs, email_configs or webhook_configs.
route:
  receiver: on-call
  group_by: [alertname, group]
  group_wait: 30s
  group_interval: 5m
  routes:
    # Each problem is a group of its own, so it never waits behind another that is open. In the
    # wait, its suspects settle.
    - matchers: ['alertname="SastProblem"']
      group_by: [alertname, group, problem]
      group_wait: 10s
    # With problems off, all keys that stop are one notification,
    - matchers: ['kind="silence"']
      group_by: [alertname, group, kind]
    # and so is one metric that goes wrong on many hosts.
    - group_by: [alertname, group, kind, metric]

receivers:
  - name: on-call
