# Trouble of qu itself. Outages are left to qu, or they would be told twice. Scrape each cluster as a job of its own.
groups:
  - name: qu
    rules:
      - alert: QuHasNoMaster
        expr: max by (job, namespace) (qu_master) == 0
        for: 1m
        labels: {severity: critical}
        annotations:
          summary: qu has no master, so it sends no alert
          description: Bring back a majority of the voters. `qu status` on any of them says which are missing.
      - alert: QuCannotCommit
        expr: max by (job, namespace) (qu_can_commit) == 0
        for: 1m
        labels: {severity: critical}
        annotations:
          summary: qu cannot commit, so it reports no outage
          description: "`qu status` on any voter gives the cause."
      - alert: QuDiskHasStalled
        expr: qu_disk_write_seconds >= 10
        for: 1m
        labels: {severity: warning}
        annotations:
          summary: "Writes to the disk of {{ $labels.instance }} do not finish"
      - alert: QuIsGone
        expr: count by (job, namespace) (last_over_time(qu_build_info[6h])) unless count by (job, namespace) (qu_build_info)
        for: 2m
        labels: {severity: critical}
        annotations:
          summary: No node of qu can be scraped
      - alert: QuMemberIsSilent
        expr: qu_peer_live == 0 and on (job, instance) qu_master == 1
        for: 5m
        labels: {severity: warning}
        annotations:
          summary: "{{ $labels.peer }} is silent, so qu tolerates one failure less"
      - alert: QuMasterIsUnsteady
        expr: max by (job, namespace) (delta(qu_master_changes_total[30m])) > 8
        labels: {severity: warning}
        annotations:
          summary: qu's master keeps changing
          description: "`qu cluster events` gives the causes."
      - alert: QuMemberLags
        expr: qu_replication_lag_records > 1000
        for: 5m
        labels: {severity: warning}
        annotations:
          summary: "{{ $labels.peer }} lacks {{ $value }} records of the log"
      - alert: QuCannotDeliver
        expr: max by (job, namespace, alert) (qu_alert_failing) == 1
        for: 5m
        labels: {severity: critical}
        annotations:
          summary: "qu cannot deliver through {{ $labels.alert }}"
          description: "`qu alert log` gives the cause."
      - alert: QuDiskIsLow
        expr: qu_disk_low == 1
        for: 5m
        labels: {severity: warning}
        annotations:
          summary: "The disk of {{ $labels.instance }} is running out of space"
      - alert: QuCannotKeepUp
        expr: qu_probes_strained == 1
        for: 10m
        labels: {severity: warning}
        annotations:
          summary: "{{ $labels.instance }} needs more CPU or open files for its probes"
      - alert: QuOperatorIsFailing
        expr: qu_operator_failing == 1 or time() - qu_operator_last_seen_timestamp_seconds > 120
        for: 5m
        labels: {severity: warning}
        annotations:
          summary: "The operator of {{ $labels.instance }} is not syncing resources"
      - alert: QuResourcesAreStalled
        expr: qu_operator_resources{state="stalled"} > 0
        for: 15m
        labels: {severity: warning}
        annotations:
          summary: "{{ $value }} of qu's resources are not in force; see their Ready condition"
      - alert: QuCertificateEndsSoon
        expr: min by (job, namespace, check) (qu_check_certificate_expiry_timestamp_seconds) - time() < 7 * 86400
        for: 15m
        labels: {severity: warning}
        annotations:
          summary: "The certificate of {{ $labels.check }} ends within a week"
