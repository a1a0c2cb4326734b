# Each repository of acme gets R2 credentials for its own prefix of one bucket.
audience: https://ezauthz.example.com
issuers:
  github: {issuer: https://token.actions.githubusercontent.com}

policy: |
  allow.internal("cloudflare_token")
  allow.read(name) if {
    startswith(name, "r2/")
    claims.repository_owner_id == "1234567"
  }

  # The three definitions share one call, and so get parts of one credential.
  r2(field) := cloudflare_r2_temporary_credentials({
    "token": read("cloudflare_token"),
    "account_id": "0123456789abcdef0123456789abcdef",
    "parent_access_key_id": "fedcba9876543210fedcba9876543210",
    "bucket": "artifacts",
    "permission": "object-read-write",
    "prefixes": [concat("", [claims.repository_id, "/"])],
  }).result[field]

  define["r2/id"] := {"value": r2("accessKeyId"), "export": "AWS_ACCESS_KEY_ID"}
  define["r2/secret"] := {"value": r2("secretAccessKey"), "export": "AWS_SECRET_ACCESS_KEY"}
  define["r2/session"] := {"value": r2("sessionToken"), "export": "AWS_SESSION_TOKEN"}

variables:
  cloudflare_token: {value: {env: CLOUDFLARE_API_TOKEN}}
