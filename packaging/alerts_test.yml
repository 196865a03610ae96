# promtool test rules alerts_test.yml
# Each alert is silent at first, and fires when its condition has lasted. The tests of peer/internal/api/web check that
# every alert has a case here, and that a peer exports these series.
rule_files: [alerts.yml]
evaluation_interval: 1m
tests:
  - interval: 1m
    input_series:
      - {series: 'up{job="ringvault",instance="nas"}', values: 1 0x20}
    alert_rule_test:
      - {alertname: RingvaultPeerSilent, eval_time: 10m}
      - alertname: RingvaultPeerSilent
        eval_time: 11m
        exp_alerts:
          - exp_labels: {instance: nas, job: ringvault, severity: warning}
            exp_annotations: {summary: "nas does not answer, so nothing is known of its backups."}

  - interval: 1m
    input_series:
      - {series: 'ringvault_problems{instance="nas",kind="data_lost",severity="critical"}', values: 0 1x3}
    alert_rule_test:
      - {alertname: RingvaultChunksLost, eval_time: 2m}
      - alertname: RingvaultChunksLost
        eval_time: 3m
        exp_alerts:
          - exp_labels: {instance: nas, kind: data_lost, severity: critical}
            exp_annotations: {summary: "Data of nas cannot be restored. Start the peers that are down."}

  - interval: 1m
    input_series:
      - {series: 'ringvault_problems{instance="nas",kind="being_revoked",severity="critical"}', values: 0 1x1}
    alert_rule_test:
      - {alertname: RingvaultRevoked, eval_time: 0m}
      - alertname: RingvaultRevoked
        eval_time: 1m
        exp_alerts:
          - exp_labels: {instance: nas, kind: being_revoked, severity: critical}
            exp_annotations: {summary: "nas is being shut out of its ring, or has been."}

  - interval: 1m
    input_series:
      - {series: 'ringvault_problems{instance="nas",kind="nothing_to_spare",severity="critical"}', values: 0 1x11}
    alert_rule_test:
      - {alertname: RingvaultNothingToSpare, eval_time: 10m}
      - alertname: RingvaultNothingToSpare
        eval_time: 11m
        exp_alerts:
          - exp_labels: {instance: nas, kind: nothing_to_spare, severity: critical}
            exp_annotations: {summary: "The loss of one more peer could take a backup of nas."}

  - interval: 1m
    input_series:
      - {series: 'ringvault_problems{instance="nas",kind="below_degree",severity="warning"}', values: 0 1x61}
    alert_rule_test:
      - {alertname: RingvaultDegraded, eval_time: 60m}
      - alertname: RingvaultDegraded
        eval_time: 61m
        exp_alerts:
          - exp_labels: {instance: nas, kind: below_degree, severity: warning}
            exp_annotations: {summary: "Chunks of nas have been below their degree for an hour."}

  - interval: 1m
    input_series:
      - {series: 'ringvault_problems{instance="nas",kind="too_few_holders",severity="warning"}', values: 0 1x31}
    alert_rule_test:
      - {alertname: RingvaultRepairBlocked, eval_time: 30m}
      - alertname: RingvaultRepairBlocked
        eval_time: 31m
        exp_alerts:
          - exp_labels: {instance: nas, kind: too_few_holders, severity: warning}
            exp_annotations: {summary: "nas finds no peer for a repair. Start or add a peer, or lend more space."}

  - interval: 1m
    input_series:
      - {series: 'ringvault_problems{instance="nas",kind="holder_off",severity="warning"}', values: 0 1x61}
    alert_rule_test:
      - {alertname: RingvaultHolderOff, eval_time: 60m}
      - alertname: RingvaultHolderOff
        eval_time: 61m
        exp_alerts:
          - exp_labels: {instance: nas, kind: holder_off, severity: warning}
            exp_annotations: {summary: "nas has missed a holder for an hour. STATE names it."}

  - interval: 1m
    input_series:
      - {series: 'ringvault_problems{instance="nas",kind="not_counted",severity="info"}', values: 0 1x16}
    alert_rule_test:
      - {alertname: RingvaultHealthUnknown, eval_time: 15m}
      - alertname: RingvaultHealthUnknown
        eval_time: 16m
        exp_alerts:
          - exp_labels: {instance: nas, kind: not_counted, severity: warning}
            exp_annotations: {summary: "The ring does not confirm the backups of nas."}

  - interval: 1m
    input_series:
      - {series: 'ringvault_problems{instance="nas",kind="snapshot_skipped",severity="warning"}', values: 0 1x1}
    alert_rule_test:
      - {alertname: RingvaultSnapshotIncomplete, eval_time: 0m}
      - alertname: RingvaultSnapshotIncomplete
        eval_time: 1m
        exp_alerts:
          - exp_labels: {instance: nas, kind: snapshot_skipped, severity: warning}
            exp_annotations: {summary: "A newest snapshot of nas is empty, or lacks files. STATE names them."}

  - interval: 1m
    input_series:
      - {series: 'ringvault_problems{instance="nas",kind="schedule_overdue",severity="warning"}', values: 0 1x1}
    alert_rule_test:
      - {alertname: RingvaultScheduleFailing, eval_time: 0m}
      - alertname: RingvaultScheduleFailing
        eval_time: 1m
        exp_alerts:
          - exp_labels: {instance: nas, kind: schedule_overdue, severity: warning}
            exp_annotations: {summary: "A scheduled backup of nas failed or is overdue. STATE says why."}

  - interval: 1m
    input_series:
      - {series: 'ringvault_problems{instance="nas",kind="disk_filling",severity="warning"}', values: 0 1x61}
    alert_rule_test:
      - {alertname: RingvaultDiskFull, eval_time: 60m}
      - alertname: RingvaultDiskFull
        eval_time: 61m
        exp_alerts:
          - exp_labels: {instance: nas, kind: disk_filling, severity: warning}
            exp_annotations: {summary: "nas is running out of space."}

  - interval: 1m
    input_series:
      - {series: 'ringvault_problems{instance="nas",kind="rot",severity="warning"}', values: 0 1x1}
    alert_rule_test:
      - {alertname: RingvaultRot, eval_time: 0m}
      - alertname: RingvaultRot
        eval_time: 1m
        exp_alerts:
          - exp_labels: {instance: nas, kind: rot, severity: warning}
            exp_annotations: {summary: "nas has found damaged copies. STATE says whose disk to check."}

  - interval: 1m
    input_series:
      - {series: 'ringvault_problems{instance="nas",kind="no_kit",severity="warning"}', values: 0 1x16}
    alert_rule_test:
      - {alertname: RingvaultNeedsAttention, eval_time: 15m}
      - alertname: RingvaultNeedsAttention
        eval_time: 16m
        exp_alerts:
          - exp_labels: {instance: nas, kind: no_kit, severity: warning}
            exp_annotations: {summary: "nas has a problem of the kind no_kit. STATE says what to do."}

  - interval: 4m
    input_series:
      - {series: 'ringvault_last_backup_timestamp_seconds{instance="nas"}', values: 60x750}
      - {series: 'ringvault_backups{instance="nas"}', values: 1x750}
    alert_rule_test:
      - {alertname: RingvaultBackupOld, eval_time: 48h}
      - alertname: RingvaultBackupOld
        eval_time: 49h
        exp_alerts:
          - exp_labels: {instance: nas, severity: info}
            exp_annotations: {summary: "nas has made no backup for two days."}

  - interval: 1m
    input_series:
      - {series: 'ringvault_used_bytes{instance="nas"}', values: 80 95x70}
      - {series: 'ringvault_capacity_bytes{instance="nas"}', values: 100x70}
    alert_rule_test:
      - {alertname: RingvaultNearlyFull, eval_time: 60m}
      - alertname: RingvaultNearlyFull
        eval_time: 61m
        exp_alerts:
          - exp_labels: {instance: nas, severity: info}
            exp_annotations: {summary: "nas has used 95% of the space that it lends."}
