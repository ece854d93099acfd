apiVersion: 1
providers:
  - name: bmsd
    folder: bmsd
    type: file
    options:
      path: /etc/grafana/dashboards
