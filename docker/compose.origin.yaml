# The proxy in front of your origin, with Prometheus and Grafana:
#   STEADYCAST_ORIGIN=https://origin.example.com docker compose -f docker/compose.origin.yaml up -d
# Players use port 8080, on every address of this machine. All else is on 127.0.0.1.
name: steadycast
services:
  steadycast:
    extends: {file: services.yaml, service: steadycast}
    restart: unless-stopped
    environment:
      STEADYCAST_LISTEN: "[::]:8080"
      STEADYCAST_ORIGIN: ${STEADYCAST_ORIGIN:?set it to the URL of your content server}
      STEADYCAST_GROUPS_BY: ${STEADYCAST_GROUPS_BY:-auto}
      STEADYCAST_GROUPS_OBSERVE_SHARE: ${STEADYCAST_GROUPS_OBSERVE_SHARE:-0}
    ulimits:
      nofile: 65536
    ports:
      - 8080:8080
  prometheus:
    extends: {file: services.yaml, service: prometheus}
    restart: unless-stopped
  grafana:
    extends: {file: services.yaml, service: grafana}
    restart: unless-stopped
networks:
  # On a network without IPv6, Docker relays IPv6 viewers through a process of its own, which hides their links and
  # addresses. With it, the kernel forwards their packets. Needs Docker Engine 27 or later.
  default:
    enable_ipv6: true
volumes:
  cache:
  prometheus:
