# For `promtool test rules`. Each case lists every alert that fires.
rule_files: [../../../deploy/helm/monitoring/alerts.yaml]
evaluation_interval: 1m

tests:
  - name: refusals, a rare fault and another job's outage are no alarm
    interval: 1m
    input_series:
      - {series: 'ezauthz_build_info{job="z",instance="a"}', values: 1x30}
      - {series: 'up{job="z",instance="a"}', values: 1x30}
      - {series: 'up{job="other",instance="b"}', values: 0x30}
      - {series: 'ezauthz_decisions_total{reason="invalid:jwt"}', values: 0+1000x30}
      - {series: 'ezauthz_decisions_total{reason="error:policy"}', values: 0+1x30}
      - {series: 'ezauthz_decision_duration_seconds_bucket{api="check",le="0.01"}', values: 0+1000x30}
      - {series: 'ezauthz_decision_duration_seconds_bucket{api="check",le="1"}', values: 0+1001x30}
      - {series: 'ezauthz_decision_duration_seconds_bucket{api="check",le="+Inf"}', values: 0+1001x30}
      - {series: 'ezauthz_key_set_keys{issuer="ci"}', values: 2x30}
      - {series: 'ezauthz_key_set_age_seconds{issuer="ci"}', values: 299x30}
      - {series: 'ezauthz_provider_calls_total{provider="vault",result="ok"}', values: 0+100x30}
      - {series: 'ezauthz_provider_calls_total{provider="vault",result="error"}', values: 0+1x30}
      - {series: 'ezauthz_limit_requests_total{store="redis",result="refused"}', values: 0+100x30}
      - {series: 'ezauthz_dropped_total{queue="traces"}', values: 0+100x30}
      - {series: ezauthz_config_stale, values: 0x27 1 1 1}
      - {series: ezauthz_store_down, values: 0x30}
      - {series: ezauthz_store_full, values: 0x30}
      - {series: ezauthz_store_unfit_objects, values: 0x29 1}
      - {series: 'ezauthz_envoy_rejected{kind="listener",name="envoy.listen"}', values: 0x27 1 1 1}
      - {series: 'ezauthz_shed_total{listener="listen"}', values: 0x28 50 50}
    promql_expr_test:
      - {expr: &firing 'count by (alertname) (ALERTS{alertstate="firing"})', eval_time: 30m, exp_samples: []}

  - name: the only instance stops answering
    interval: 1m
    input_series:
      - {series: 'ezauthz_build_info{job="z",instance="a"}', values: 1x5 stale}
      - {series: 'up{job="z",instance="a"}', values: 1x5 0x25}
    promql_expr_test:
      - expr: *firing
        eval_time: 30m
        exp_samples:
          - {labels: '{alertname="EzauthzAbsent"}', value: 1}
          - {labels: '{alertname="EzauthzDown"}', value: 1}

  - name: everything that it depends on fails
    interval: 1m
    input_series:
      - {series: ezauthz_build_info, values: 1x30}
      - {series: 'ezauthz_decisions_total{reason="allowed"}', values: 0+90x30}
      - {series: 'ezauthz_decisions_total{reason="unavailable:variable"}', values: 0+10x30}
      - {series: 'ezauthz_decision_duration_seconds_bucket{api="check",le="0.01"}', values: 0+90x30}
      - {series: 'ezauthz_decision_duration_seconds_bucket{api="check",le="1"}', values: 0+100x30}
      - {series: 'ezauthz_decision_duration_seconds_bucket{api="check",le="+Inf"}', values: 0+100x30}
      - {series: 'ezauthz_key_set_keys{issuer="new"}', values: 0x30}
      - {series: 'ezauthz_key_set_age_seconds{issuer="ci"}', values: 600+60x30}
      - {series: 'ezauthz_provider_calls_total{provider="vault",result="error"}', values: 0+10x30}
      - {series: 'ezauthz_limit_requests_total{store="redis",result="failed"}', values: 0+1x30}
      - {series: 'ezauthz_dropped_total{queue="decision_log"}', values: 0+1x30}
      - {series: ezauthz_config_stale, values: 1x30}
      - {series: ezauthz_store_down, values: 1x30}
      - {series: ezauthz_store_full, values: 1x30}
      - {series: ezauthz_store_unfit_objects, values: 2x30}
      - {series: 'ezauthz_envoy_rejected{kind="listener",name="envoy.listen"}', values: 1x30}
      - {series: 'ezauthz_shed_total{listener="listen"}', values: 0+50x30}
      - {series: 'ezauthz_dropped_total{queue="log"}', values: 0+1x30}
    promql_expr_test:
      - expr: *firing
        eval_time: 30m
        exp_samples:
          - {labels: '{alertname="EzauthzFaults"}', value: 1}
          - {labels: '{alertname="EzauthzSlow"}', value: 1}
          - {labels: '{alertname="EzauthzIssuerHasNoKeys"}', value: 1}
          - {labels: '{alertname="EzauthzKeysStale"}', value: 1}
          - {labels: '{alertname="EzauthzProviderFailing"}', value: 1}
          - {labels: '{alertname="EzauthzLimitStoreFailing"}', value: 1}
          - {labels: '{alertname="EzauthzConfigStale"}', value: 1}
          - {labels: '{alertname="EzauthzStoreDown"}', value: 1}
          - {labels: '{alertname="EzauthzStoreFull"}', value: 1}
          - {labels: '{alertname="EzauthzStoredObjectUnfit"}', value: 1}
          - {labels: '{alertname="EzauthzEnvoyRejects"}', value: 1}
          - {labels: '{alertname="EzauthzShedding"}', value: 1}
          - {labels: '{alertname="EzauthzLogDropping"}', value: 1}
          - {labels: '{alertname="EzauthzDecisionLogDropping"}', value: 1}
    alert_rule_test:
      - alertname: EzauthzFaults
        eval_time: 30m
        exp_alerts:
          - exp_labels: {severity: critical}
            exp_annotations:
              summary: "10% of decisions end in a fault. The log's `detail` has the cause."
