# Run with: ezauthz test -c config.yaml cases.yaml
cases:
  - name: a read is signed
    request: {url: "https://acme-reports.s3.eu-west-1.amazonaws.com/2030/q1.csv"}
    claims: {repository_id: "456789"}
    now: 2030-01-31T12:00:00Z
    expect:
      status: 200
      headers: {x-amz-date: 20300131T120000Z, x-amz-security-token: <SessionToken>}
      variables: [s3/date, s3/payload, s3/session, s3/signature]

  - name: a write is refused
    request: {method: PUT, url: "https://acme-reports.s3.eu-west-1.amazonaws.com/2030/q1.csv"}
    claims: {repository_id: "456789"}
    expect: {status: 403}

  - name: the caller cannot read a signature
    claims: {repository_id: "456789"}
    expect: {status: 200, variables: []}
