# The configuration behind docs/guides/on-call.md. Both nodes have this file.
policy: |
  allow.request if {
    claims.team == "shop"
    input.request.method in {"GET", "POST"}
  }
  allow.inject("payments") if claims.team == "shop"
  allow.internal("payments_key") if claims.team == "shop"
  allow.read("payments_key") if subject == "old-importer"
  define.payments.value := sprintf("Bearer %s", [read("payments_key")])

variables:
  payments: {header: authorization}
  payments_key: {value: {file: /run/secrets/payments_key}, cache_ttl: 1h}
  legacy_password: {value: {env: LEGACY_PASSWORD}}

audience: https://ezauthz.example.com
issuers:
  ci: {issuer: https://ci.example.com}

admin:
  operator_key: $env://OPERATOR_KEY
  store: {etcd: {endpoints: "http://etcd.example.com:2379"}}
