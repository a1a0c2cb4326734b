# A wiki, with a policy written for GoGatekeeper. Set WIKI_KEY.
#
# GoGatekeeper verifies the token before it asks OPA, so its policies only decode it. Here the
# `ezoidc` plugin verifies it, and attaches the wiki's key once the `opa` plugin has allowed.
policy_files: [policy.rego]

policy: |
  allow.request if claims.azp == "wiki"
  allow.inject("wiki_key") if claims.azp == "wiki"

routes:
  - id: wiki
    uri: /spaces/*
    plugins:
      opa:
        policy: wiki/allow
        input: gatekeeper
      ezoidc:
        variables: [wiki_key]

variables:
  wiki_key:
    value: {env: WIKI_KEY}
    header: x-api-key
    hosts: [api.example.com]

audience: https://ezauthz.example.com

issuers:
  staff:
    issuer: https://login.example.com/realms/staff
