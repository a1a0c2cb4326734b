# A release job gets the signing key only with a code from a maintainer's authenticator:
#
#     ezauthz variables exec -p code=123456 -- ./release
#
# Ten wrong codes lock the job out for five minutes. A right one can be used again until it ends,
# so let only jobs that you trust try one.
audience: https://ezauthz.example.com
issuers:
  github: {issuer: https://token.actions.githubusercontent.com}

policy: |
  allow.internal("totp_secret")
  allow.internal("stored_key")
  allow.read("signing_key") if {
    claims.repository_id == "456789"  # acme/shop
    claims.environment == "release"
  }

  # In a definition, because an `allow` case cannot `read`.
  define.signing_key := {"value": read("stored_key"), "export": "SIGNING_KEY"} if {
    totp_verify({"secret": read("totp_secret"), "code": params.code, "skew": 1})
  }

variables:
  totp_secret: {value: {env: TOTP_SECRET}}
  stored_key: {value: {env: SIGNING_KEY}}
