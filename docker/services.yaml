# What compose.yaml and compose.origin.yaml share. It is not for running alone.
services:
  steadycast:
    image: steadycast:slim
    pull_policy: build
    build:
      context: ..
      dockerfile: docker/Dockerfile
      args: {INSTALL: slim}
    init: true
    read_only: true
    tmpfs: [/tmp]
    cap_drop: [ALL]
    security_opt: ["no-new-privileges:true"]
    stop_grace_period: 15s # above limits.drain_s
    volumes:
      - cache:/var/cache/steadycast
    ports:
      - 127.0.0.1:9464:9464

  prometheus:
    image: prom/prometheus:v3.5.0
    volumes:
      - ../deploy/prometheus:/etc/prometheus:ro
      - prometheus:/prometheus
    ports:
      - 127.0.0.1:9090:9090

  grafana:
    image: grafana/grafana:13.2.3
    environment:
      # Whoever can reach the port may look, and the port is on this machine only.
      GF_AUTH_ANONYMOUS_ENABLED: "true"
      GF_AUTH_ANONYMOUS_ORG_ROLE: Viewer
      GF_DASHBOARDS_DEFAULT_HOME_DASHBOARD_PATH: /etc/grafana/dashboards/fleet.json
      PROMETHEUS_URL: http://prometheus:9090
    volumes:
      - ../grafana/provisioning/dashboards:/etc/grafana/provisioning/dashboards:ro
      - ../grafana/provisioning/datasources:/etc/grafana/provisioning/datasources:ro
      - ../grafana/dashboards:/etc/grafana/dashboards:ro
    ports:
      - 127.0.0.1:3000:3000
