groups:
  - name: tenprint
    rules:
      - alert: TenprintNoCoordinator
        expr: count by (job) (up{job=~"tenprint.*"}) unless count by (job) (tenprint_cluster_healthy)
        for: 2m
        labels: { severity: critical }
        annotations:
          summary: No node leads the coordinator, so no backup can begin or commit. Start the stopped nodes.

      - alert: TenprintRangeWithoutLeader
        expr: max by (job) (tenprint_cluster_leaderless_ranges) > 0
        for: 2m
        labels: { severity: critical }
        annotations:
          summary: A range has no leader, so backups stall. `tenprint cluster status` names it.

      - alert: TenprintDiskFull
        expr: tenprint_disk_full == 1
        for: 1m
        labels: { severity: critical }
        annotations:
          summary: The node refuses inserts. Free some space there, or add a node.

      - alert: TenprintNodeDown
        expr: up{job=~"tenprint.*"} == 0
        for: 5m
        labels: { severity: warning }
        annotations:
          summary: The node does not answer. Start it, or replace it.

      - alert: TenprintUnderreplicated
        expr: max by (job) (tenprint_cluster_underreplicated_ranges) > 0
        for: 30m
        labels: { severity: warning }
        annotations:
          summary: Ranges are short of replicas, and repair has not mended them. Add a node.

      - alert: TenprintReplicaDamaged
        expr: max_over_time(tenprint_replicas{state="damaged"}[1h]) > 0
        labels: { severity: warning }
        annotations:
          summary: A replica failed its checksums. Peers rebuild it; check the node's disk.

      - alert: TenprintDiskFilling
        expr: predict_linear(tenprint_disk_free_bytes[6h], 86400) < 0
        for: 30m
        labels: { severity: warning }
        annotations:
          summary: At this rate the node's disk is full within a day. Prune, or add a node.

      - alert: TenprintReplicaLagging
        expr: tenprint_raft_lag_entries > 500
        for: 10m
        labels: { severity: warning }
        annotations:
          summary: The node does not keep up with its leaders. Check its disk and network.

      - alert: TenprintFrequentElections
        expr: sum by (job) (increase(tenprint_elections_total[10m])) > 10 + sum by (job) (tenprint_replicas{state="leader"})
        for: 20m
        labels: { severity: warning }
        annotations:
          summary: Leaders keep changing. Look for a node that restarts, is starved of CPU, or loses packets.

      - alert: TenprintSlowRequests
        expr: >-
          histogram_quantile(0.99, sum by (job, instance, le) (
          rate(tenprint_request_duration_seconds_bucket{method=~"query|claim|write"}[10m]))) > 10
        for: 15m
        labels: { severity: warning }
        annotations:
          summary: More than 1% of the node's lookups and writes take over 10 s. Give it more --memory, or add a node.

      - alert: TenprintCertificateExpiring
        expr: tenprint_certificate_expiry_timestamp_seconds - time() < 30 * 86400
        labels: { severity: warning }
        annotations:
          summary: The node's certificate expires within 30 days. Run `tenprint cluster certs --renew`.

      - alert: TenprintRequestsDenied
        expr: increase(tenprint_refusals_total{reason="denied"}[1h]) > 0
        labels: { severity: warning }
        annotations:
          summary: A client asked for what only an admin may do. The node's log names it, under --verbose.

      - alert: TenprintDiskHung
        expr: max_over_time(tenprint_ailments{kind="disk_hung"}[10m]) > 0
        labels: { severity: critical }
        annotations:
          summary: The node's disk has hung, and other nodes took over its leads. Check the disk, or drain the node.

      - alert: TenprintReplicasDiffer
        expr: tenprint_ailments{kind="replicas_differ"} > 0
        labels: { severity: critical }
        annotations:
          summary: Replicas of a range differ, so answers may be wrong. `tenprint cluster status` names them and the remedy.

      - alert: TenprintCertificateUnusable
        expr: tenprint_ailments{kind="certificate"} > 0
        labels: { severity: critical }
        annotations:
          summary: The node's certificate has expired or is not trusted. Run `tenprint cluster certs --renew`.

      - alert: TenprintCopiedFolder
        expr: max_over_time(tenprint_ailments{kind="copied_folder"}[1h]) > 0
        labels: { severity: warning }
        annotations:
          summary: This node turned another away, which ran on an older copy of its folder or a clone. Start that one with an empty folder.

      - alert: TenprintPagesNotWritten
        expr: tenprint_ailments{kind=~"cannot_flush|cannot_merge"} > 0
        for: 10m
        labels: { severity: warning }
        annotations:
          summary: The node cannot flush or merge its pages. Free some space there, or check its disk.

      - alert: TenprintWrongAddress
        expr: tenprint_ailments{kind=~"cannot_join|unreachable|joiner_unreachable"} > 0
        for: 5m
        labels: { severity: warning }
        annotations:
          summary: A node's --join or --advertise leads nowhere. Its /readyz and `tenprint cluster status` name the address.

      - alert: TenprintCertificateFilesUnusable
        expr: tenprint_ailments{kind="certificate_files"} > 0
        for: 5m
        labels: { severity: warning }
        annotations:
          summary: The node keeps its old certificate, because the files are unusable. Mend them before it restarts.

      - alert: TenprintLogUnread
        expr: tenprint_ailments{kind="log_unread"} > 0
        for: 5m
        labels: { severity: warning }
        annotations:
          summary: The node drops the lines of its log. Check the program or the file that takes its stderr.

      - alert: TenprintFollowerLostEntries
        expr: increase(tenprint_log_reversions_total[1h]) > 0
        labels: { severity: warning }
        annotations:
          summary: A follower had lost entries that it had acknowledged. This node's log names it; run `tenprint cluster verify`.

      - alert: TenprintLogsCrowded
        expr: tenprint_log_bytes > 0.75 * tenprint_log_limit_bytes
        for: 10m
        labels: { severity: warning }
        annotations:
          summary: The node's Raft logs are near their bound, so writes wait. `tenprint cluster status` names the replica that cannot flush.

      - alert: TenprintRebuildDue
        expr: max by (job) (tenprint_cluster_rebuilds_due) > 0
        for: 10m
        labels: { severity: critical }
        annotations:
          summary: A repository takes no backups after a recovery or an interrupted rebuild. Run `tenprint rebuild-index` on it.

      - alert: TenprintUpgradeUnfinished
        expr: max by (job) (max_over_time(tenprint_cluster_version_laggards[2h])) > 0
        for: 1d
        labels: { severity: warning }
        annotations:
          summary: The cluster version has not risen. `tenprint cluster status` names the nodes to upgrade, remove or start without --hold-version.

      - alert: TenprintHostLate
        # The window bridges a change of the coordinator's leader. 30 hours suit a nightly backup.
        expr: time() - max by (job, certificate, repository) (max_over_time(tenprint_host_last_complete_timestamp_seconds[10m])) > 30 * 3600
        labels: { severity: warning }
        annotations:
          summary: This host has made no complete backup for 30 hours. Look at its log, or run `tenprint cluster forget-host` if it is retired.
