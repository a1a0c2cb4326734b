# Prometheus rules. The chart's PrometheusRule holds this file.
groups:
  - name: ezauthz
    rules:
      - alert: EzauthzAbsent
        expr: absent(ezauthz_build_info)
        for: 5m
        labels: {severity: critical}
        annotations:
          summary: No ezauthz is being scraped. If none runs, the proxy refuses every request.

      - alert: EzauthzDown
        expr: up == 0 and on (job, instance) max_over_time(ezauthz_build_info[1d])
        for: 5m
        labels: {severity: warning}
        annotations:
          summary: "{{ $labels.instance }} does not answer."

      - alert: EzauthzFaults
        expr: |
          sum by (namespace, job) (rate(ezauthz_decisions_total{reason=~"(error|unavailable):.*"}[5m]))
            / sum by (namespace, job) (rate(ezauthz_decisions_total[5m])) > 0.01
        for: 5m
        labels: {severity: critical}
        annotations:
          summary: "{{ $value | humanizePercentage }} of decisions end in a fault. The log's `detail` has the cause."

      - alert: EzauthzSlow
        expr: |
          histogram_quantile(0.99,
            sum by (namespace, job, api, le) (rate(ezauthz_decision_duration_seconds_bucket[5m]))) > 0.5
        for: 15m
        labels: {severity: warning}
        annotations:
          summary: "One {{ $labels.api }} decision in a hundred takes over {{ $value | humanizeDuration }}."

      - alert: EzauthzIssuerHasNoKeys
        expr: ezauthz_key_set_keys == 0
        for: 5m
        labels: {severity: critical}
        annotations:
          summary: "{{ $labels.instance }} has no keys for {{ $labels.issuer }}, and refuses its tokens."

      # Six times the default `refresh_interval`. Raise it with that.
      - alert: EzauthzKeysStale
        expr: ezauthz_key_set_age_seconds > 1800
        for: 5m
        labels: {severity: warning}
        annotations:
          summary: "The keys of {{ $labels.issuer }} are {{ $value | humanizeDuration }} old, so a withdrawn one still passes."

      - alert: EzauthzProviderFailing
        expr: |
          sum by (namespace, job, provider) (rate(ezauthz_provider_calls_total{result="error"}[5m]))
            / sum by (namespace, job, provider) (rate(ezauthz_provider_calls_total[5m])) > 0.05
        for: 10m
        labels: {severity: warning}
        annotations:
          summary: "{{ $value | humanizePercentage }} of calls to {{ $labels.provider }} fail."

      - alert: EzauthzLimitStoreFailing
        expr: sum by (namespace, job, store) (rate(ezauthz_limit_requests_total{result="failed"}[2m])) > 0
        for: 5m
        labels: {severity: warning}
        annotations:
          summary: "Limits cannot count in {{ $labels.store }}, so requests fail or pass uncounted."

      - alert: EzauthzConfigStale
        expr: ezauthz_config_stale == 1
        for: 5m
        labels: {severity: warning}
        annotations:
          summary: "{{ $labels.instance }} does not use its latest configuration, and may not start again. Its log says why."

      - alert: EzauthzStoreDown
        expr: ezauthz_store_down == 1
        for: 5m
        labels: {severity: warning}
        annotations:
          summary: "{{ $labels.instance }} cannot follow its store, and misses revocations. New instances cannot start. Its log has the remedy."

      - alert: EzauthzStoreFull
        expr: max by (namespace, job) (ezauthz_store_full) == 1
        for: 1m
        labels: {severity: critical}
        annotations:
          summary: etcd is full, and takes only deletions. Compact it, defragment it and disarm its alarm.

      - alert: EzauthzStoredObjectUnfit
        expr: ezauthz_store_unfit_objects > 0
        for: 1m
        labels: {severity: critical}
        annotations:
          summary: "{{ $labels.instance }} refuses the requests of {{ $value }} stored objects that do not fit it. Its log names them."

      - alert: EzauthzEnvoyRejects
        expr: ezauthz_envoy_rejected > 0
        for: 5m
        labels: {severity: warning}
        annotations:
          summary: "Envoy rejects the {{ $labels.kind }} {{ $labels.name }} of {{ $labels.instance }}, whose /readyz says why."

      - alert: EzauthzShedding
        expr: sum by (namespace, job, listener) (rate(ezauthz_shed_total[2m])) > 0
        for: 5m
        labels: {severity: warning}
        annotations:
          summary: "Requests on {{ $labels.listener }} hold all of its memory, so further ones are refused."

      - alert: EzauthzLogDropping
        expr: sum by (namespace, job) (rate(ezauthz_dropped_total{queue="log"}[10m])) > 0
        labels: {severity: warning}
        annotations:
          summary: Lines are missing from the log, because standard error is not read in time.

      - alert: EzauthzDecisionLogDropping
        expr: sum by (namespace, job) (rate(ezauthz_dropped_total{queue="decision_log"}[10m])) > 0
        labels: {severity: warning}
        annotations:
          summary: Decisions are missing from the decision log.
