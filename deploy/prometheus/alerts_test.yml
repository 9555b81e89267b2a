# promtool test rules alerts_test.yml
rule_files:
  - alerts.yml

tests:
  - name: a node that stops answering
    interval: 1m
    input_series:
      - series: up{job="twincached", instance="a"}
        values: 1 0 0 1
      - series: up{job="other", instance="b"}
        values: 0x3
    alert_rule_test:
      - {alertname: TwincachedDown, eval_time: 1m}
      - alertname: TwincachedDown
        eval_time: 2m
        exp_alerts:
          - exp_labels: {severity: critical, job: twincached, instance: a}
            exp_annotations: {summary: a does not answer}
      - {alertname: TwincachedDown, eval_time: 3m}

  - name: a lost peer, but neither a quick restart nor a node without replication
    interval: 1m
    input_series:
      - series: twincached_peer_connected{instance="a"}
        values: 1 0 1 0 0
      - series: twincached_state{instance="a", state="off"}
        values: 0x4
      - series: twincached_peer_connected{instance="standalone"}
        values: 0x4
      - series: twincached_state{instance="standalone", state="off"}
        values: 1x4
    alert_rule_test:
      - {alertname: TwincachedNoPeer, eval_time: 1m}
      - {alertname: TwincachedNoPeer, eval_time: 2m}
      - alertname: TwincachedNoPeer
        eval_time: 4m
        exp_alerts:
          - exp_labels: {severity: critical, instance: a}
            exp_annotations: {summary: "a has no peer, so its writes exist only there"}

  - name: lasting lag, but not a spike
    interval: 1m
    input_series:
      - series: twincached_lag_seconds{instance="a"}
        values: 0 3 0.002 1 1 1.5
    alert_rule_test:
      - {alertname: TwincachedLagging, eval_time: 1m}
      - {alertname: TwincachedLagging, eval_time: 4m}
      - alertname: TwincachedLagging
        eval_time: 5m
        exp_alerts:
          - exp_labels: {severity: warning, instance: a}
            exp_annotations: {summary: Replication at a is 1.5 s behind}

  - name: repeated catch-ups, but not a single one
    interval: 1m
    input_series:
      - series: twincached_catch_ups_total{instance="a"}
        values: 0+1x15 15x20
      - series: twincached_catch_ups_total{instance="b"}
        values: 0x7 1x28
    alert_rule_test:
      - alertname: TwincachedRepeatedCatchUps
        eval_time: 15m
        exp_alerts:
          - exp_labels: {severity: warning, instance: a}
            exp_annotations:
              summary: "a keeps catching up: check the link and --replication-buffer"
      - {alertname: TwincachedRepeatedCatchUps, eval_time: 35m}

  - name: a witness that is missing, not in force or behind, but not a pair without one
    interval: 1m
    input_series:
      - {series: 'twincached_witness_configured{instance="a"}', values: 1x8}
      - {series: 'twincached_witness_connected{instance="a"}', values: 1 0 0 1 1 1 1 1 1}
      - {series: 'twincached_witness_active{instance="a"}', values: 1 1 1 1 0 0 1 1 1}
      - {series: 'twincached_witness_recorded{instance="a"}', values: 1 1 1 1 1 1 1 0 0}
      - {series: 'twincached_witness_configured{instance="plain"}', values: 0x8}
      - {series: 'twincached_witness_connected{instance="plain"}', values: 0x8}
      - {series: 'twincached_witness_active{instance="plain"}', values: 0x8}
      - {series: 'twincached_witness_recorded{instance="plain"}', values: 0x8}
    alert_rule_test:
      - {alertname: TwincachedNoWitness, eval_time: 1m}
      - alertname: TwincachedNoWitness
        eval_time: 2m
        exp_alerts: &no_witness
          - exp_labels: {severity: warning, instance: a}
            exp_annotations:
              summary: The witness of a is missing, not in force, or has not recorded it
      - {alertname: TwincachedNoWitness, eval_time: 3m}
      - {alertname: TwincachedNoWitness, eval_time: 5m, exp_alerts: *no_witness}
      - {alertname: TwincachedNoWitness, eval_time: 8m, exp_alerts: *no_witness}

  - name: a node that stays without a quorum
    interval: 1m
    input_series:
      - series: twincached_state{instance="a", state="no_quorum"}
        values: 0 1 1
    alert_rule_test:
      - {alertname: TwincachedNoQuorum, eval_time: 1m}
      - alertname: TwincachedNoQuorum
        eval_time: 2m
        exp_alerts:
          - exp_labels: {severity: critical, instance: a, state: no_quorum}
            exp_annotations: {summary: "a has no quorum, and refuses commands"}
