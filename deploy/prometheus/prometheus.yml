# Scrape each node at its own address, never at the virtual one.
rule_files:
  - alerts.yml

scrape_configs:
  - job_name: twincached
    scrape_interval: 15s
    static_configs:
      - targets: ["192.0.2.1:9150", "192.0.2.2:9150"]
        labels:
          pair: pair1
