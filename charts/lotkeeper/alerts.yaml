groups:
  - name: lotkeeper
    rules:
      - alert: LotkeeperHasNoLeader
        expr: absent(lotkeeper_leader == 1)
        for: 5m
        labels: {severity: critical}
        annotations:
          summary: No replica of Lotkeeper leads, so nothing is accepted or purged.
      - alert: LotkeeperPolicyNotReady
        expr: lotkeeper_policy_condition{condition="Ready"} == 0
        for: 15m
        labels: {severity: warning}
        annotations:
          summary: "{{ $labels.namespace }}/{{ $labels.policy }} is not ready. Run `lotkeeper doctor`."
      - alert: LotkeeperPurgeFallsShort
        expr: lotkeeper_policy_condition{condition="PurgeShortfall"} == 1
        for: 15m
        labels: {severity: warning}
        annotations:
          summary: "Purges of {{ $labels.namespace }}/{{ $labels.policy }} cannot reach the low mark."
      - alert: LotkeeperOvercommitted
        expr: lotkeeper_policy_condition{condition="Overcommitted"} == 1
        for: 1h
        labels: {severity: warning}
        annotations:
          summary: "{{ $labels.namespace }}/{{ $labels.policy }} promises more than its volumes can keep."
      - alert: LotkeeperVolumeStaysFull
        expr: lotkeeper_volume_used_bytes >= lotkeeper_volume_high_bytes
        for: 30m
        labels: {severity: critical}
        annotations:
          summary: "{{ $labels.namespace }}/{{ $labels.volume }} has been at its high mark for 30 minutes."
      - alert: LotkeeperInodesStayFull
        expr: lotkeeper_volume_inodes_used >= (lotkeeper_volume_inodes_high > 0)
        for: 30m
        labels: {severity: critical}
        annotations:
          summary: "{{ $labels.namespace }}/{{ $labels.volume }} has been at its high mark of inodes for 30 minutes."
      - alert: LotkeeperLotsRefused
        expr: lotkeeper_lots{state="waiting"} > 0
        for: 15m
        labels: {severity: warning}
        annotations:
          summary: "{{ $labels.namespace }}/{{ $labels.policy }} has Lots that are not accepted. Run `lotkeeper doctor`."
      # Files that are only waiting for their turn are left out, since a busy lot always has some.
      - alert: LotkeeperCopiesAreShort
        expr: lotkeeper_short_files{reason!~"Copying|BeingWritten"} > 0
        for: 1h
        labels: {severity: warning}
        annotations:
          summary: "Files of {{ $labels.namespace }}/{{ $labels.policy }} lack copies ({{ $labels.reason }}). Run `lotkeeper copies`."
      - alert: LotkeeperPeerIsNotHarvested
        expr: lotkeeper_policy_condition{condition="Harvested"} == 0
        for: 1h
        labels: {severity: warning}
        annotations:
          summary: "{{ $labels.namespace }}/{{ $labels.policy }} cannot harvest a peer. Run `lotkeeper peers`."
      # It is renewed with a third of its life left.
      - alert: LotkeeperCertificateExpires
        expr: >-
          lotkeeper_certificate_expiry_timestamp_seconds - time()
          < (lotkeeper_certificate_expiry_timestamp_seconds - lotkeeper_certificate_start_timestamp_seconds) / 6
        for: 15m
        labels: {severity: warning}
        annotations:
          summary: Lotkeeper's certificate has less than a sixth of its life left, and was not renewed.
