# A workload uses an S3 bucket through Envoy, and never holds an AWS credential: ezauthz assumes a
# role and signs each request again. The workload's SDK gets any key id and secret key, and the
# workload's own token as AWS_SESSION_TOKEN. Envoy must send the host and the path on unchanged.
audience: https://ezauthz.example.com
issuers:
  github: {issuer: https://token.actions.githubusercontent.com}

policy: |
  allow.inject("reports") if {
    claims.repository_id == "456789"  # acme/shop
    input.request.aws.service == "s3"
    input.request.method in {"GET", "HEAD"}
  }

  define.reports := {
    "value": json.marshal(aws_assume_role({
      "role_arn": "arn:aws:iam::123456789012:role/reports-reader",
      "cache_ttl": 3600,
    })),
    "as": "aws_sigv4",
    "hosts": ["acme-reports.s3.eu-west-1.amazonaws.com"],
  }

routes:
  - uri: /*
    plugins:
      ezoidc:
        token_from: {header: x-amz-security-token}
