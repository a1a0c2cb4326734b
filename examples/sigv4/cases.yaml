# Run with: ezauthz test -c config.yaml cases.yaml
cases:
  - name: a read is signed again
    request: &read
      url: https://acme-reports.s3.eu-west-1.amazonaws.com/2030/q1.csv
      headers:
        authorization: AWS4-HMAC-SHA256 Credential=any/20300131/eu-west-1/s3/aws4_request, SignedHeaders=host, Signature=0
    claims: {repository_id: "456789"}
    now: 2030-01-31T12:00:00Z
    expect:
      status: 200
      headers: {x-amz-date: 20300131T120000Z, x-amz-security-token: <SessionToken>}
      variables: [reports]

  - name: a write is refused
    request: {<<: *read, method: PUT}
    claims: {repository_id: "456789"}
    expect: {status: 403}

  - name: another service is refused
    request:
      <<: *read
      headers:
        authorization: AWS4-HMAC-SHA256 Credential=any/20300131/eu-west-1/sts/aws4_request, SignedHeaders=host, Signature=0
    claims: {repository_id: "456789"}
    expect: {status: 403}

  - name: the caller cannot read the credentials
    claims: {repository_id: "456789"}
    expect: {status: 200, variables: []}
