global:
  scrape_interval: 15s
  evaluation_interval: 15s

rule_files: [rules.yml]

scrape_configs:
  - job_name: bmsd # the rules and the dashboards rely on this name
    static_configs:
      - targets: ["127.0.0.1:9470"] # one for each gateway
