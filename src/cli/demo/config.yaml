policy: |
  allow.request if claims.repository_owner == "acme"

  allow.inject("api_key") if subject == "repo:acme/shop:ref:refs/heads/main"

  allow.read("region") if claims.repository_owner == "acme"

variables:
  api_key:
    value: demo-secret-for-the-upstream
    header: x-api-key
    hosts: [api.example.com]
  region:
    value: eu-west-1
    export: REGION

audience: https://ezauthz.example.com
issuers:
  demo:
    issuer: ISSUER

log_level: warn
listen: 127.0.0.1:0
authz: {listen: "127.0.0.1:0"}
admin: {listen: "127.0.0.1:0"}
