apiVersion: 1
datasources:
  - name: Prometheus
    uid: prometheus
    type: prometheus
    access: proxy
    url: $PROMETHEUS_URL
    isDefault: true
    jsonData:
      # Prometheus's scrape interval, from which Grafana works out the span of a rate.
      timeInterval: 5s
