# Example Prometheus rules for peers scraped under the job name "ringvault".
# docs/web.md has the scrape settings and describes each metric, and docs/problems.md each kind of problem.
# Test them with: promtool test rules alerts_test.yml
groups:
  # These fire for the problems that STATE and the page list. STATE on the peer says who, which path, and what to do.
  - name: ringvault
    rules:
      - alert: RingvaultPeerSilent
        expr: up{job="ringvault"} == 0
        for: 10m
        labels: {severity: warning}
        annotations:
          summary: "{{ $labels.instance }} does not answer, so nothing is known of its backups."

      - alert: RingvaultChunksLost
        expr: ringvault_problems{kind="data_lost"} > 0
        for: 2m
        annotations:
          summary: "Data of {{ $labels.instance }} cannot be restored. Start the peers that are down."

      - alert: RingvaultRevoked
        expr: ringvault_problems{kind=~"revoked|being_revoked"} > 0
        annotations:
          summary: "{{ $labels.instance }} is being shut out of its ring, or has been."

      - alert: RingvaultNothingToSpare
        expr: ringvault_problems{kind="nothing_to_spare"} > 0
        for: 10m
        annotations:
          summary: "The loss of one more peer could take a backup of {{ $labels.instance }}."

      - alert: RingvaultDegraded
        expr: ringvault_problems{kind="below_degree"} > 0
        for: 1h
        annotations:
          summary: "Chunks of {{ $labels.instance }} have been below their degree for an hour."

      - alert: RingvaultRepairBlocked
        expr: ringvault_problems{kind=~"too_few_holders|repair_blocked"} > 0
        for: 30m
        annotations:
          summary: "{{ $labels.instance }} finds no peer for a repair. Start or add a peer, or lend more space."

      - alert: RingvaultHolderOff
        expr: ringvault_problems{kind="holder_off"} > 0
        for: 1h
        annotations:
          summary: "{{ $labels.instance }} has missed a holder for an hour. STATE names it."

      - alert: RingvaultHealthUnknown
        expr: ringvault_problems{kind=~"not_counted|ring_unreachable|catalogue_unread|catalogue_gap|catalogue_unheard|catalogue_unconfirmed"} > 0
        for: 15m
        labels: {severity: warning}
        annotations:
          summary: "The ring does not confirm the backups of {{ $labels.instance }}."

      - alert: RingvaultSnapshotIncomplete
        expr: ringvault_problems{kind=~"disk_unmounted|snapshot_empty|snapshot_skipped"} > 0
        annotations:
          summary: "A newest snapshot of {{ $labels.instance }} is empty, or lacks files. STATE names them."

      - alert: RingvaultScheduleFailing
        expr: ringvault_problems{kind=~"schedule_failed|schedule_overdue"} > 0
        annotations:
          summary: "A scheduled backup of {{ $labels.instance }} failed or is overdue. STATE says why."

      - alert: RingvaultDiskFull
        expr: ringvault_problems{kind=~"disk_full|disk_filling|over_capacity"} > 0
        for: 1h
        annotations:
          summary: "{{ $labels.instance }} is running out of space."

      - alert: RingvaultRot
        expr: ringvault_problems{kind=~"rot|rot_on_holder"} > 0
        annotations:
          summary: "{{ $labels.instance }} has found damaged copies. STATE says whose disk to check."

      # This one takes every other kind, also those of later releases.
      - alert: RingvaultNeedsAttention
        expr: ringvault_problems{kind!~"data_lost|revoked|being_revoked|nothing_to_spare|below_degree|too_few_holders|repair_blocked|holder_off|not_counted|ring_unreachable|catalogue_unread|catalogue_gap|catalogue_unheard|catalogue_unconfirmed|disk_unmounted|snapshot_empty|snapshot_skipped|schedule_failed|schedule_overdue|disk_full|disk_filling|over_capacity|rot|rot_on_holder"} > 0
        for: 15m
        annotations:
          summary: "{{ $labels.instance }} has a problem of the kind {{ $labels.kind }}. STATE says what to do."

  # These are no problems by themselves, so STATE does not list them. Keep those that suit your ring.
  - name: ringvault-optional
    rules:
      # For backups that something other than SCHEDULE starts.
      - alert: RingvaultBackupOld
        expr: time() - ringvault_last_backup_timestamp_seconds > 2 * 86400 and ringvault_backups > 0
        labels: {severity: info}
        annotations:
          summary: "{{ $labels.instance }} has made no backup for two days."

      - alert: RingvaultNearlyFull
        expr: ringvault_used_bytes / (ringvault_capacity_bytes > 0) > 0.9
        for: 1h
        labels: {severity: info}
        annotations:
          summary: "{{ $labels.instance }} has used {{ $value | humanizePercentage }} of the space that it lends."
