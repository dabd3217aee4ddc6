# Merge this into Prometheus's configuration. The alerts expect the job to have this name.
global:
  scrape_interval: 15s
  evaluation_interval: 15s

rule_files:
  - alerts.yml

scrape_configs:
  - job_name: durable-streams
    authorization:
      # This file holds the server's token, or a JWT with the scope admin:**.
      credentials_file: durable-streams.token
    static_configs:
      - targets: ["127.0.0.1:4437"]
