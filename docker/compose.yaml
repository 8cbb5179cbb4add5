# The demo, with Prometheus and Grafana: docker compose -f docker/compose.yaml up
# Watch at http://127.0.0.1:8000. The dashboards are at http://127.0.0.1:3000.
name: steadycast-demo
services:
  steadycast:
    extends: {file: services.yaml, service: steadycast}
    command: [demo, --listen, "0.0.0.0:8080", --admin, "0.0.0.0:9464", --page, "0.0.0.0:8000"]
    ports:
      - 127.0.0.1:8000:8000
      - 127.0.0.1:8080:8080
  prometheus:
    extends: {file: services.yaml, service: prometheus}
  grafana:
    extends: {file: services.yaml, service: grafana}
volumes:
  cache:
  prometheus:
