# Values for deploy/helm, as the release `ezauthz` in the namespace `ezauthz`.
config:
  # Only the network policy below guards the port, so the cluster must enforce it.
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
  variables:
    api_key:
      value: {kubernetes.secret: upstream-keys/api}
      header: x-api-key
      hosts: [api.example.com]
      cache_ttl: 1m

serviceAccount:
  readSecrets: [upstream-keys]

networkPolicy:
  proxy:
    # The pods of this one Gateway. Another's routes could send a secret elsewhere.
    - namespaceSelector:
        matchLabels: {kubernetes.io/metadata.name: envoy-gateway-system}
      podSelector:
        matchLabels:
          gateway.envoyproxy.io/owning-gateway-namespace: shop
          gateway.envoyproxy.io/owning-gateway-name: api
