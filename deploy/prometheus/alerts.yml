# Scrape every daemon's admin port under the job name "belay".
# docs/reference/runbook.md has a section for each alert.
groups:
  - name: belay
    rules:
      - alert: BelayDown
        expr: up{job="belay"} == 0
        for: 1m
        labels: { severity: critical }
        annotations: { summary: '{{ $labels.instance }} does not answer.' }
      - alert: BelayDataDamaged
        expr: belay_damaged_bytes > 0
        labels: { severity: critical }
        annotations: { summary: 'Dirty data of {{ $labels.volume }} has no good copy.' }
      - alert: BelayStranded
        expr: belay_held_stranded == 1
        for: 1m
        labels: { severity: critical }
        annotations: { summary: 'The owner of {{ $labels.volume }} is silent, and no takeover can run.' }
      - alert: BelayNotServing
        expr: belay_state{state=~"starting|holding|fenced|failed"} == 1
        for: 1m
        labels: { severity: critical }
        annotations: { summary: '{{ $labels.volume }} is {{ $labels.state }}, and answers no request.' }
      - alert: BelayUnprotected
        expr: belay_unprotected == 1
        for: 1m
        labels: { severity: critical }
        annotations: { summary: 'Writes to {{ $labels.volume }} would be lost with {{ $labels.instance }}.' }
      - alert: BelaySourceUnreachable
        expr: belay_source_connected == 0 unless on (instance, volume) belay_state{state="standby"}
        for: 1m
        labels: { severity: critical }
        annotations: { summary: 'The source of {{ $labels.volume }} cannot be reached.' }
      - alert: BelaySourceRefusesWrites
        expr: belay_refused_bytes > 0
        for: 5m
        labels: { severity: warning }
        annotations: { summary: 'The source of {{ $labels.volume }} refuses some of its dirty data.' }
      - alert: BelayPeerLost
        expr: belay_replica_in_sync == 0 or belay_witness_voting == 0
        for: 5m
        labels: { severity: warning }
        annotations: { summary: '{{ $labels.peer }} is missing from the circle of {{ $labels.volume }}.' }
      - alert: BelayTooFewCopies
        expr: belay_replicas_in_sync < belay_replicas_wanted
        for: 10m
        labels: { severity: warning }
        annotations: { summary: '{{ $labels.volume }} has fewer replicas in sync than it wants.' }
      - alert: BelayCheckSetup
        expr: belay_warnings > 0
        for: 10m
        labels: { severity: warning }
        annotations:
          { summary: 'The setup of {{ $labels.volume }} weakens a promise. belay status says how.' }
      - alert: BelayFailoverNotReady
        expr: belay_failover_ready == 0
        for: 5m
        labels: { severity: warning }
        annotations: { summary: 'No standby could take {{ $labels.volume }} over.' }
      - alert: BelayFailover
        # A host is a standby for a moment at each start. One that was ready has had an owner to follow.
        expr: >-
          belay_role{role="owner"} and on (instance, volume) count_over_time(
          (belay_role{role="standby"} and on (instance, volume) belay_failover_ready == 1)[15m:15s])
        labels: { severity: warning }
        annotations: { summary: '{{ $labels.volume }} has moved to {{ $labels.instance }}.' }
      - alert: BelayTakeover
        # Most takeovers begin and end between two scrapes.
        expr: belay_held_taking_over == 1 or increase(belay_held_takeovers_total[15m]) > 0
        labels: { severity: warning }
        annotations:
          { summary: 'A replica is flushing {{ $labels.volume }} for its silent owner, or just has.' }
      - alert: BelayWriteBackBehind
        expr: belay_log_used_bytes / belay_log_capacity_bytes > 0.75
        for: 15m
        labels: { severity: warning }
        annotations:
          {
            summary: 'The write log of {{ $labels.volume }} stays full: writes run at the speed of the source.',
          }
      - alert: BelayBlocksRepaired
        expr: increase(belay_repaired_blocks_total[1h]) > 0
        labels: { severity: warning }
        annotations: { summary: 'The cache device of {{ $labels.volume }} returned damaged data.' }
      - alert: BelayCertificateExpiring
        expr: belay_certificate_expiry_timestamp_seconds - time() < 30 * 86400
        labels: { severity: warning }
        annotations: { summary: '{{ $labels.file }} on {{ $labels.instance }} expires within 30 days.' }
