# In a Kubernetes cluster. A workload gives each SDK its own service-account token in place of an
# API key; the gateway (envoy.yaml) swaps it for the key of that API.
audience: egress

policy: |
  shop if {
    issuer == "k8s"
    subject == "system:serviceaccount:shop:checkout"
  }

  allow.inject("mail_key") if shop
  allow.inject("payments_key") if shop

variables:
  mail_key:
    value: {kubernetes.secret: third-parties/mail}
    header: x-api-key
    hosts: [api.mail.example]
    cache_ttl: 1m
  payments_key:
    value: {kubernetes.secret: third-parties/payments}
    as: bearer
    hosts: [api.payments.example]
    cache_ttl: 1m

routes:
  - uri: /*
    plugins:
      ezoidc:
        token_from: [bearer, basic, {header: x-api-key}]
