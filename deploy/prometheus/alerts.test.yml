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

  - interval: 1m
    input_series:
      - series: 'tenprint_ailments{instance="n1",kind="disk_hung"}'
        values: 0x20 1x50
    alert_rule_test:
      - { eval_time: 20m, alertname: TenprintDiskHung }
      - eval_time: 70m
        alertname: TenprintDiskHung
        exp_alerts:
          - exp_labels: { instance: n1, kind: disk_hung, severity: critical }
            exp_annotations:
              summary: The node's disk has hung, and other nodes took over its leads. Check the disk, or drain the node.

  - interval: 1m
    input_series:
      - series: 'tenprint_ailments{instance="n1",kind="replicas_differ"}'
        values: 0x20 1x50
    alert_rule_test:
      - { eval_time: 20m, alertname: TenprintReplicasDiffer }
      - eval_time: 70m
        alertname: TenprintReplicasDiffer
        exp_alerts:
          - exp_labels: { instance: n1, kind: replicas_differ, severity: critical }
            exp_annotations:
              summary: Replicas of a range differ, so answers may be wrong. `tenprint cluster status` names them and the remedy.

  - interval: 1m
    input_series:
      - series: 'tenprint_ailments{instance="n1",kind="certificate"}'
        values: 0x20 1x50
    alert_rule_test:
      - { eval_time: 20m, alertname: TenprintCertificateUnusable }
      - eval_time: 70m
        alertname: TenprintCertificateUnusable
        exp_alerts:
          - exp_labels: { instance: n1, kind: certificate, severity: critical }
            exp_annotations:
              summary: The node's certificate has expired or is not trusted. Run `tenprint cluster certs --renew`.

  - interval: 1m
    input_series:
      - series: 'tenprint_ailments{instance="n1",kind="copied_folder"}'
        values: 0x20 1x50
    alert_rule_test:
      - { eval_time: 20m, alertname: TenprintCopiedFolder }
      - eval_time: 70m
        alertname: TenprintCopiedFolder
        exp_alerts:
          - exp_labels: { instance: n1, kind: copied_folder, severity: warning }
            exp_annotations:
              summary: This node turned another away, which ran on an older copy of its folder or a clone. Start that one with an empty folder.

  - interval: 1m
    input_series:
      - series: 'tenprint_ailments{instance="n1",kind="cannot_flush"}'
        values: 0x20 1x50
      - series: 'tenprint_ailments{instance="n1",kind="cannot_merge"}'
        values: 0x20 1x50
    alert_rule_test:
      - { eval_time: 20m, alertname: TenprintPagesNotWritten }
      - eval_time: 70m
        alertname: TenprintPagesNotWritten
        exp_alerts:
          - exp_labels: { instance: n1, kind: cannot_flush, severity: warning }
            exp_annotations:
              summary: The node cannot flush or merge its pages. Free some space there, or check its disk.
          - exp_labels: { instance: n1, kind: cannot_merge, severity: warning }
            exp_annotations:
              summary: The node cannot flush or merge its pages. Free some space there, or check its disk.

  - interval: 1m
    input_series:
      - series: 'tenprint_ailments{instance="n1",kind="cannot_join"}'
        values: 0x20 1x50
      - series: 'tenprint_ailments{instance="n1",kind="unreachable"}'
        values: 0x20 1x50
      - series: 'tenprint_ailments{instance="n1",kind="joiner_unreachable"}'
        values: 0x20 1x50
    alert_rule_test:
      - { eval_time: 20m, alertname: TenprintWrongAddress }
      - eval_time: 70m
        alertname: TenprintWrongAddress
        exp_alerts:
          - exp_labels: { instance: n1, kind: cannot_join, severity: warning }
            exp_annotations:
              summary: A node's --join or --advertise leads nowhere. Its /readyz and `tenprint cluster status` name the address.
          - exp_labels: { instance: n1, kind: unreachable, severity: warning }
            exp_annotations:
              summary: A node's --join or --advertise leads nowhere. Its /readyz and `tenprint cluster status` name the address.
          - exp_labels: { instance: n1, kind: joiner_unreachable, severity: warning }
            exp_annotations:
              summary: A node's --join or --advertise leads nowhere. Its /readyz and `tenprint cluster status` name the address.

  - interval: 1m
    input_series:
      - series: 'tenprint_ailments{instance="n1",kind="certificate_files"}'
        values: 0x20 1x50
    alert_rule_test:
      - { eval_time: 20m, alertname: TenprintCertificateFilesUnusable }
      - eval_time: 70m
        alertname: TenprintCertificateFilesUnusable
        exp_alerts:
          - exp_labels: { instance: n1, kind: certificate_files, severity: warning }
            exp_annotations:
              summary: The node keeps its old certificate, because the files are unusable. Mend them before it restarts.

  - interval: 1m
    input_series:
      - series: 'tenprint_ailments{instance="n1",kind="log_unread"}'
        values: 0x20 1x50
    alert_rule_test:
      - { eval_time: 20m, alertname: TenprintLogUnread }
      - eval_time: 70m
        alertname: TenprintLogUnread
        exp_alerts:
          - exp_labels: { instance: n1, kind: log_unread, severity: warning }
            exp_annotations:
              summary: The node drops the lines of its log. Check the program or the file that takes its stderr.

  - interval: 1m
    input_series:
      - series: 'tenprint_log_reversions_total{instance="n1"}'
        values: 0x20 1x50
    alert_rule_test:
      - { eval_time: 20m, alertname: TenprintFollowerLostEntries }
      - eval_time: 70m
        alertname: TenprintFollowerLostEntries
        exp_alerts:
          - exp_labels: { instance: n1, severity: warning }
            exp_annotations:
              summary: A follower had lost entries that it had acknowledged. This node's log names it; run `tenprint cluster verify`.

  - interval: 1m
    input_series:
      - series: 'tenprint_log_bytes{instance="n1"}'
        values: 500x20 800x50
      - series: 'tenprint_log_limit_bytes{instance="n1"}'
        values: 1000x70
    alert_rule_test:
      - { eval_time: 20m, alertname: TenprintLogsCrowded }
      - eval_time: 70m
        alertname: TenprintLogsCrowded
        exp_alerts:
          - exp_labels: { instance: n1, severity: warning }
            exp_annotations:
              summary: The node's Raft logs are near their bound, so writes wait. `tenprint cluster status` names the replica that cannot flush.

  - interval: 1m
    input_series:
      - series: 'tenprint_cluster_rebuilds_due{job="tenprint",instance="n1"}'
        values: 0x20 1x50
    alert_rule_test:
      - { eval_time: 20m, alertname: TenprintRebuildDue }
      - eval_time: 70m
        alertname: TenprintRebuildDue
        exp_alerts:
          - exp_labels: { job: tenprint, severity: critical }
            exp_annotations:
              summary: A repository takes no backups after a recovery or an interrupted rebuild. Run `tenprint rebuild-index` on it.

  - interval: 1h
    input_series:
      - series: 'tenprint_cluster_version_laggards{job="tenprint",instance="n1"}'
        values: 0 1x26
    alert_rule_test:
      - { eval_time: 12h, alertname: TenprintUpgradeUnfinished }
      - eval_time: 26h
        alertname: TenprintUpgradeUnfinished
        exp_alerts:
          - exp_labels: { job: tenprint, severity: warning }
            exp_annotations:
              summary: The cluster version has not risen. `tenprint cluster status` names the nodes to upgrade, remove or start without --hold-version.

  - interval: 5m
    input_series:
      - series: 'tenprint_host_last_complete_timestamp_seconds{job="tenprint",instance="n1",certificate="client-db",repository="r"}'
        values: 3600x400
      - series: 'tenprint_host_last_complete_timestamp_seconds{job="tenprint",instance="n1",certificate="client-web",repository="r"}'
        values: 3600x300 90000x100
    alert_rule_test:
      - { eval_time: 30h, alertname: TenprintHostLate }
      - eval_time: 32h
        alertname: TenprintHostLate
        exp_alerts:
          - exp_labels: { job: tenprint, certificate: client-db, repository: r, severity: warning }
            exp_annotations:
              summary: This host has made no complete backup for 30 hours. Look at its log, or run `tenprint cluster forget-host` if it is retired.
