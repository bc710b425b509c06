apiVersion: 1
providers:
  - name: onceflow
    type: file
    options:
      path: /etc/grafana/dashboards
