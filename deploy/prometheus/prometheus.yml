# The rules expect one job for each cluster, with a name that begins with "tenprint".
global:
  scrape_interval: 15s
rule_files: [alerts.yml]
scrape_configs:
  - job_name: tenprint
    static_configs:
      - targets: ["n1:7480", "n2:7480", "n3:7480"]
