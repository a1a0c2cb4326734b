# Jobs of acme/shop deploy through Envoy with a key that they never see.
policy: |
  # Ids, unlike names, cannot be taken over after a rename.
  is_shop if {
    issuer == "github"
    claims.repository_id == "456789"
  }

  allow.request if {
    is_shop
    claims.ref == "refs/heads/main"
    claims.event_name == "push"
    input.request.method == "POST"
    input.request.path == "/deployments"
  }

  allow.internal("deploy_key")
  allow.inject("deploy_auth")
  define.deploy_auth := {
    "value": $"Bearer {read("deploy_key")}",
    "header": "authorization",
    "hosts": ["api.example.com"],
  }

  # Any branch may read these.
  allow.read(name) if {
    startswith(name, "build/")
    is_shop
  }

variables:
  deploy_key:
    value: {env: DEPLOY_KEY}
  build/region:
    value: eu-west-1
    export: REGION
    redact: false
    header: false

audience: https://ezauthz.example.com

issuers:
  github:
    issuer: https://token.actions.githubusercontent.com
