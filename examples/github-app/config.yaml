# A GitHub Actions job of acme gets a token that reads acme/shared, in place of a personal one:
#
#     ezauthz variables exec --host https://ezauthz.example.com -- gh repo clone acme/shared
audience: https://ezauthz.example.com
issuers:
  github: {issuer: https://token.actions.githubusercontent.com}

policy: |
  allow.internal("app_key")
  allow.read("github_token") if claims.repository_owner_id == "1234567"

  define.github_token.export := "GH_TOKEN"
  define.github_token.value := github_app_installation_token({
    "app_id": 4242,
    "installation_id": 777,
    "private_key": read("app_key"),
    "body": {"repositories": ["shared"], "permissions": {"contents": "read"}},
    "cache_ttl": 1800,
  })

variables:
  app_key: {value: {file: app-key.pem}}
