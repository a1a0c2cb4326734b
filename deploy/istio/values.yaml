# Values for deploy/helm, as the release `ezauthz` in the namespace `ezauthz`.
config:
  # The sidecar ends mutual TLS, and ezauthz.yaml lets only the gateways through it.
  authz: {allow_any_client: true}
  audience: https://ezauthz.example.com
  issuers:
    github: {issuer: "https://token.actions.githubusercontent.com"}
  policy: |
    allow.inject("api_key") if {
      issuer == "github"
      claims.repository_id == "456789"  # acme/shop
      claims.ref == "refs/heads/main"
      claims.event_name == "push"
    }

    allow.inject("payments_key") if {
      issuer == "mtls:"
      subject == "spiffe://cluster.local/ns/shop/sa/checkout"
    }
  variables:
    api_key:
      value: {kubernetes.secret: upstream-keys/api}
      header: x-api-key
      hosts: [api.example.com]
      cache_ttl: 1m
    payments_key:
      value: {kubernetes.secret: upstream-keys/payments}
      header: x-api-key
      hosts: [api.payments.example]
      cache_ttl: 1m
  # Istio sends no context extensions, so the host picks the route.
  routes:
    - id: ingress
      host: api.example.com
      uri: /*
      plugins:
        ezoidc: {identity: token}
    - id: egress
      host: api.payments.example
      uri: /*
      plugins:
        ezoidc: {identity: mtls}

serviceAccount:
  readSecrets: [upstream-keys]

podLabels:
  sidecar.istio.io/inject: "true"

networkPolicy:
  proxy:
    - namespaceSelector:
        matchLabels: {kubernetes.io/metadata.name: istio-ingress}
      podSelector:
        matchLabels: {istio: ingress}
    - namespaceSelector:
        matchLabels: {kubernetes.io/metadata.name: istio-egress}
      podSelector:
        matchLabels: {istio: egress}
