# A workload reads an S3 bucket through Envoy, and never holds an AWS credential: ezauthz assumes a
# role and signs each request. Envoy must send the host and the path on unchanged.
audience: https://ezauthz.example.com
issuers:
  github: {issuer: https://token.actions.githubusercontent.com}

policy: |
  bucket := "acme-reports.s3.eu-west-1.amazonaws.com"

  # Only what is signed below: no body, and no query.
  allow.request if {
    claims.repository_id == "456789"  # acme/shop
    input.request.host == bucket
    input.request.method in {"GET", "HEAD"}
    not contains(input.request.target, "?")
  }

  allow.inject(name) if {
    startswith(name, "s3/")
    claims.repository_id == "456789"  # acme/shop
    input.request.host == bucket
  }

  role := aws_assume_role({
    "role_arn": "arn:aws:iam::123456789012:role/reports-reader",
    "cache_ttl": 3600,
  }).Credentials

  signed := providers.aws.sign_req(
    {"method": input.request.method, "url": $"https://{bucket}{input.request.target}"},
    {
      "aws_service": "s3",
      "aws_region": "eu-west-1",
      "aws_access_key": role.AccessKeyId,
      "aws_secret_access_key": role.SecretAccessKey,
      "aws_session_token": role.SessionToken,
    },
    time.now_ns(),
  ).headers

  define["s3/signature"] := {"header": "authorization", "value": signed.Authorization}
  define["s3/date"] := {"header": "x-amz-date", "value": signed["x-amz-date"]}
  define["s3/payload"] := {"header": "x-amz-content-sha256", "value": signed["x-amz-content-sha256"]}
  define["s3/session"] := {"header": "x-amz-security-token", "value": signed["x-amz-security-token"]}
