# yaml-language-server: $schema=config.schema.json
# The line above lets an editor check and complete this file. `ezauthz schema` prints a newer schema.

# Who passes, and which secrets go upstream with the request. Whatever no rule allows is refused.
policy: |
  allow.request if claims.team == "shop"

  allow.inject("api_key") if claims.team == "shop"

# The secrets. A real one comes from `{env: NAME}`, `{file: PATH}` or `{vault: PATH}`.
variables:
  api_key:
    value: {string: only-the-upstream-sees-this}
    header: x-api-key

# Whose tokens count. `ezauthz token` signs with this issuer's key, and so can anyone who has the file.
# Before others can connect, replace it with a real one, such as `github: {issuer: URL}`.
audience: ezauthz
issuers:
  development:
    issuer: ezauthz-development
    development_key: development-key.pem

# Where requests go. A route takes APISIX's fields and plugins; `ezoidc` runs the policy above.
routes:
  - id: api
    uri: /*
    upstream:
      nodes: {"127.0.0.1:8080": 1}
    plugins:
      ezoidc: {variables: [api_key]}

# Clients connect here, to the Envoy that `ezauthz serve --with-envoy` runs.
envoy:
  listen: 127.0.0.1:9080

# A workload asks here for the variables that `allow.read` grants it.
listen: 127.0.0.1:3501

# Health checks and metrics.
admin:
  listen: 127.0.0.1:9180
