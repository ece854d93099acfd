apiVersion: 1
datasources:
  - name: bmsd
    uid: bmsd-prometheus
    type: prometheus
    access: proxy
    url: http://127.0.0.1:9090
    jsonData:
      timeInterval: 15s # Prometheus's scrape_interval
