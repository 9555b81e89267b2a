groups:
  - name: twincached
    rules:
      - alert: TwincachedDown
        expr: up{job="twincached"} == 0
        for: 1m
        labels:
          severity: critical
        annotations:
          summary: "{{ $labels.instance }} does not answer"

      - alert: TwincachedNoPeer
        expr: twincached_peer_connected == 0 unless ignoring (state) twincached_state{state="off"} == 1
        for: 1m
        labels:
          severity: critical
        annotations:
          summary: "{{ $labels.instance }} has no peer, so its writes exist only there"

      - alert: TwincachedLagging
        expr: twincached_lag_seconds > 0.5
        for: 2m
        labels:
          severity: warning
        annotations:
          summary: "Replication at {{ $labels.instance }} is {{ $value }} s behind"

      - alert: TwincachedRepeatedCatchUps
        expr: increase(twincached_catch_ups_total[15m]) > 3
        labels:
          severity: warning
        annotations:
          summary: "{{ $labels.instance }} keeps catching up: check the link and --replication-buffer"

      - alert: TwincachedNoWitness
        expr: twincached_witness_configured > twincached_witness_connected * twincached_witness_active * twincached_witness_recorded
        for: 1m
        labels:
          severity: warning
        annotations:
          summary: "The witness of {{ $labels.instance }} is missing, not in force, or has not recorded it"

      - alert: TwincachedNoQuorum
        expr: twincached_state{state="no_quorum"} == 1
        for: 1m
        labels:
          severity: critical
        annotations:
          summary: "{{ $labels.instance }} has no quorum, and refuses commands"
