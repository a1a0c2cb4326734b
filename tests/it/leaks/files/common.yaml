
audience: https://ezauthz.example.com
issuers:
  ci: {issuer: "http://issuer.test"}
  keyless:
    issuer: https://keyless.example.com
    jwks_uri: "http://me:hush!jwks-url-password!@services.test/refuse?key=hush!jwks-url-parameter!"
  k8s: false

log_level: trace
decision_log: {path: decisions.jsonl, include_input: true}
shadow: {config: candidate.yaml}
tracing:
  endpoint: http://collector.test
  protocol: http
  sample_ratio: 1
  headers: {x-collector: "$env://OTLP", authorization: "Bearer hush!tracing-literal!"}

listen: 127.0.0.1:0
authz: {listen: "127.0.0.1:0"}
admin: {listen: "127.0.0.1:0", key: "$env://ADMIN_KEY", operator_key: "hush!operator-key!", viewer_key: "hush!viewer-key!"}
