# Example Prometheus rules for peers scraped under the job name "ringvault".
# docs/web.md has the scrape settings and describes each metric.
groups:
  - name: ringvault
    rules:
      - alert: RingvaultPeerSilent
        expr: up{job="ringvault"} == 0
        for: 10m
        labels: {severity: warning}
        annotations:
          summary: "{{ $labels.instance }} does not answer, so nothing is known of its backups."

      - alert: RingvaultChunksLost
        expr: ringvault_chunks{health="lost"} > 0
        for: 2m
        labels: {severity: critical}
        annotations:
          summary: "{{ $value }} chunks of {{ $labels.instance }} cannot be restored. Start the peers that are down."

      - alert: RingvaultNothingToSpare
        expr: ringvault_spare_peers == 0
        for: 10m
        labels: {severity: critical}
        annotations:
          summary: "The loss of one more peer could take a backup of {{ $labels.instance }}."

      - alert: RingvaultDegraded
        expr: ringvault_chunks{health="degraded"} > 0
        for: 1h
        labels: {severity: warning}
        annotations:
          summary: "Chunks of {{ $labels.instance }} have been below their degree for an hour."

      - alert: RingvaultHealthUnknown
        expr: ringvault_chunks_stale == 1
        for: 15m
        labels: {severity: warning}
        annotations:
          summary: "The ring does not confirm the backups of {{ $labels.instance }}."

      - alert: RingvaultBackupOld
        expr: time() - ringvault_last_backup_timestamp_seconds > 2 * 86400 and ringvault_backups > 0
        labels: {severity: warning}
        annotations:
          summary: "{{ $labels.instance }} has made no backup for two days."

      - alert: RingvaultScheduleFailing
        expr: ringvault_schedules_failing > 0
        labels: {severity: warning}
        annotations:
          summary: "A scheduled backup of {{ $labels.instance }} failed. SCHEDULE list says why."

      - alert: RingvaultRepairBlocked
        expr: ringvault_repair_backlog_chunks{phase="blocked"} > 0
        for: 30m
        labels: {severity: warning}
        annotations:
          summary: "{{ $labels.instance }} cannot repair {{ $value }} chunks. Add a peer, or lend more space."

      - alert: RingvaultNearlyFull
        expr: ringvault_used_bytes / (ringvault_capacity_bytes > 0) > 0.9
        for: 1h
        labels: {severity: info}
        annotations:
          summary: "{{ $labels.instance }} has used {{ $value | humanizePercentage }} of the space that it lends."

      - alert: RingvaultRot
        expr: increase(ringvault_scrub_bad_copies_total[1d]) > 0
        labels: {severity: warning}
        annotations:
          summary: "The scrub found damaged copies on {{ $labels.instance }}. Check its disk."
