# Alerts for qu's own problems. There is no rule for outages, because qu notifies those itself.
# Scrape each qu cluster as a separate job.
groups:
  - name: qu
    rules:
      - alert: QuHasNoMaster
        expr: max by (job, namespace) (qu_master) == 0
        for: 1m
        labels: {severity: critical}
        annotations:
          summary: qu has no master, so it sends no notifications
          description: Restore a majority of the voters. `qu status` on any voter shows which are missing.
      - alert: QuCannotCommit
        expr: max by (job, namespace) (qu_can_commit) == 0
        for: 1m
        labels: {severity: critical}
        annotations:
          summary: qu cannot commit, so it reports no outages
          description: Run `qu status` on any voter to see the cause.
      - alert: QuDiskHasStalled
        expr: qu_disk_write_seconds >= 10
        for: 1m
        labels: {severity: warning}
        annotations:
          summary: "Disk writes on {{ $labels.instance }} are not completing"
      - alert: QuIsGone
        expr: count by (job, namespace) (last_over_time(qu_build_info[6h])) unless count by (job, namespace) (qu_build_info)
        for: 2m
        labels: {severity: critical}
        annotations:
          summary: No qu node can be scraped
      - alert: QuMemberIsSilent
        expr: qu_peer_live == 0 and on (job, instance) qu_master == 1
        for: 5m
        labels: {severity: warning}
        annotations:
          summary: "{{ $labels.peer }} is unreachable, so qu can tolerate one failure fewer"
      - alert: QuMasterIsUnsteady
        expr: max by (job, namespace) (delta(qu_master_changes_total[30m])) > 8
        labels: {severity: warning}
        annotations:
          summary: qu's master keeps changing
          description: Run `qu cluster events` to see the causes.
      - alert: QuMemberLags
        expr: qu_replication_lag_records > 1000
        for: 5m
        labels: {severity: warning}
        annotations:
          summary: "{{ $labels.peer }} is {{ $value }} log entries behind the master"
      - alert: QuCannotDeliver
        expr: max by (job, namespace, alert) (qu_alert_failing) == 1
        for: 5m
        labels: {severity: critical}
        annotations:
          summary: "qu cannot deliver notifications to the alert {{ $labels.alert }}"
          description: Run `qu alert log` to see the cause.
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
          summary: "{{ $labels.instance }} cannot keep up with its probes; give it more CPU or open files"
      - alert: QuOperatorIsFailing
        expr: qu_operator_failing == 1 or time() - qu_operator_last_seen_timestamp_seconds > 120
        for: 5m
        labels: {severity: warning}
        annotations:
          summary: "The operator on {{ $labels.instance }} is not syncing resources"
      - alert: QuResourcesAreStalled
        expr: qu_operator_resources{state="stalled"} > 0
        for: 15m
        labels: {severity: warning}
        annotations:
          summary: "{{ $value }} of qu's resources are not applied; see their Ready condition"
      - alert: QuCertificateEndsSoon
        expr: min by (job, namespace, check) (qu_check_certificate_expiry_timestamp_seconds) - time() < 7 * 86400
        for: 15m
        labels: {severity: warning}
        annotations:
          summary: "The certificate of {{ $labels.check }} expires within a week"
