policy: |
  allow.request if claims.repository_owner_id == "1234567"

  allow.inject("api_key") if {
    claims.repository_id == "456789"  # acme/shop
    claims.ref == "refs/heads/main"
    claims.event_name == "push"
  }

  allow.read("region") if claims.repository_owner_id == "1234567"

variables:
  api_key:
    value: demo-secret-for-the-upstream
    header: x-api-key
    hosts: [api.example.com, localhost]
    export: API_KEY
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
envoy:
  egress: {listen: "PROXY", ports: [API_PORT], trusted_ca: api-ca.crt}
