# Run with `promtool test rules alerts.test.yml`. In each case all is well for the
# first 20 minutes, and then the alert's cause sets in.
rule_files: [alerts.yml]
tests:
  - interval: 1m
    input_series:
      - series: 'up{job="tenprint",instance="n1"}'
        values: 1x70
      - series: 'tenprint_cluster_healthy{job="tenprint",instance="n1"}'
        values: 1x20 stale
    alert_rule_test:
      - { eval_time: 20m, alertname: TenprintNoCoordinator }
      - eval_time: 70m
        alertname: TenprintNoCoordinator
        exp_alerts:
          - exp_labels: { job: tenprint, severity: critical }
            exp_annotations:
              summary: No node leads the coordinator, so no backup can begin or commit. Start the stopped nodes.

  - interval: 1m
    input_series:
      - series: 'tenprint_cluster_leaderless_ranges{job="tenprint",instance="n1"}'
        values: 0x20 1x50
    alert_rule_test:
      - { eval_time: 20m, alertname: TenprintRangeWithoutLeader }
      - eval_time: 70m
        alertname: TenprintRangeWithoutLeader
        exp_alerts:
          - exp_labels: { job: tenprint, severity: critical }
            exp_annotations:
              summary: A range has no leader, so backups stall. `tenprint cluster status` names it.

  - interval: 1m
    input_series:
      - series: 'tenprint_disk_full{instance="n1"}'
        values: 0x20 1x50
    alert_rule_test:
      - { eval_time: 20m, alertname: TenprintDiskFull }
      - eval_time: 70m
        alertname: TenprintDiskFull
        exp_alerts:
          - exp_labels: { instance: n1, severity: critical }
            exp_annotations:
              summary: The node refuses inserts. Free some space there, or add a node.

  - interval: 1m
    input_series:
      - series: 'up{job="tenprint",instance="n1"}'
        values: 1x20 0x50
    alert_rule_test:
      - { eval_time: 20m, alertname: TenprintNodeDown }
      - eval_time: 70m
        alertname: TenprintNodeDown
        exp_alerts:
          - exp_labels: { job: tenprint, instance: n1, severity: warning }
            exp_annotations:
              summary: The node does not answer. Start it, or replace it.

  - interval: 1m
    input_series:
      - series: 'tenprint_cluster_underreplicated_ranges{job="tenprint",instance="n1"}'
        values: 0x20 3x50
    alert_rule_test:
      - { eval_time: 20m, alertname: TenprintUnderreplicated }
      - eval_time: 70m
        alertname: TenprintUnderreplicated
        exp_alerts:
          - exp_labels: { job: tenprint, severity: warning }
            exp_annotations:
              summary: Ranges are short of replicas, and repair has not mended them. Add a node.

  - interval: 1m
    input_series:
      - series: 'tenprint_replicas{instance="n1",state="damaged"}'
        values: 0x20 1 0x50
    alert_rule_test:
      - { eval_time: 20m, alertname: TenprintReplicaDamaged }
      - eval_time: 70m
        alertname: TenprintReplicaDamaged
        exp_alerts:
          - exp_labels: { instance: n1, state: damaged, severity: warning }
            exp_annotations:
              summary: A replica failed its checksums. Peers rebuild it; check the node's disk.

  - interval: 1m
    input_series:
      - series: 'tenprint_disk_free_bytes{instance="n1"}'
        values: 10000x20 9900-100x50
    alert_rule_test:
      - { eval_time: 20m, alertname: TenprintDiskFilling }
      - eval_time: 70m
        alertname: TenprintDiskFilling
        exp_alerts:
          - exp_labels: { instance: n1, severity: warning }
            exp_annotations:
              summary: At this rate the node's disk is full within a day. Prune, or add a node.

  - interval: 1m
    input_series:
      - series: 'tenprint_raft_lag_entries{instance="n1"}'
        values: 20x20 900x50
    alert_rule_test:
      - { eval_time: 20m, alertname: TenprintReplicaLagging }
      - eval_time: 70m
        alertname: TenprintReplicaLagging
        exp_alerts:
          - exp_labels: { instance: n1, severity: warning }
            exp_annotations:
              summary: The node does not keep up with its leaders. Check its disk and network.

  - interval: 1m
    input_series:
      - series: 'tenprint_elections_total{job="tenprint",instance="n1"}'
        values: 4x20 4+5x50
      - series: 'tenprint_replicas{job="tenprint",instance="n1",state="leader"}'
        values: 4x70
    alert_rule_test:
      - { eval_time: 20m, alertname: TenprintFrequentElections }
      - eval_time: 70m
        alertname: TenprintFrequentElections
        exp_alerts:
          - exp_labels: { job: tenprint, severity: warning }
            exp_annotations:
              summary: Leaders keep changing. Look for a node that restarts, is starved of CPU, or loses packets.

  - interval: 1m
    input_series:
      - series: 'tenprint_request_duration_seconds_bucket{instance="n1",method="query",le="10.0"}'
        values: 0+100x20 2050+50x50
      - series: 'tenprint_request_duration_seconds_bucket{instance="n1",method="query",le="30.0"}'
        values: 0+100x71
      - series: 'tenprint_request_duration_seconds_bucket{instance="n1",method="query",le="+Inf"}'
        values: 0+100x71
    alert_rule_test:
      - { eval_time: 20m, alertname: TenprintSlowRequests }
      - eval_time: 70m
        alertname: TenprintSlowRequests
        exp_alerts:
          - exp_labels: { instance: n1, severity: warning }
            exp_annotations:
              summary: More than 1% of the node's lookups and writes take over 10 s. Give it more --memory, or add a node.

  - interval: 1m
    input_series:
      - series: 'tenprint_certificate_expiry_timestamp_seconds{instance="n1"}'
        values: 2594000x70
    alert_rule_test:
      - { eval_time: 20m, alertname: TenprintCertificateExpiring }
      - eval_time: 70m
        alertname: TenprintCertificateExpiring
        exp_alerts:
          - exp_labels: { instance: n1, severity: warning }
            exp_annotations:
              summary: The node's certificate expires within 30 days. Run `tenprint cluster certs --renew`.

  - interval: 1m
    input_series:
      - series: 'tenprint_refusals_total{instance="n1",reason="denied"}'
        values: 0x20 1x50
    alert_rule_test:
      - { eval_time: 20m, alertname: TenprintRequestsDenied }
      - eval_time: 70m
        alertname: TenprintRequestsDenied
        exp_alerts:
          - exp_labels: { instance: n1, reason: denied, severity: warning }
            exp_annotations:
              summary: A client asked for what only an admin may do. The node's log names it, under --verbose.
