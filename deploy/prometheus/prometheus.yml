# The compose files' Prometheus. In your own, add the job and the rule file.
global:
  scrape_interval: 5s
  evaluation_interval: 15s

rule_files:
  - rules.yml

scrape_configs:
  - job_name: steadycast
    # With admin_token set:
    # authorization: {credentials_file: /run/secrets/steadycast_admin_token}
    static_configs:
      - targets: ["steadycast:9464"]
