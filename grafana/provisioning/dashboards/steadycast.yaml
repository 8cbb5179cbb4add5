apiVersion: 1
providers:
  - name: steadycast
    folder: Steadycast
    type: file
    options:
      path: /etc/grafana/dashboards # where grafana/dashboards is mounted or copied
