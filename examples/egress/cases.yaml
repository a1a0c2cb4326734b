# Run with: ezauthz test -c config.yaml cases.yaml
cases:
  - &checkout
    name: the payments API gets its key
    request: {url: "https://api.payments.example/charges"}
    claims: {iss: k8s, sub: "system:serviceaccount:shop:checkout"}
    values: {payments_key: pay, mail_key: mail}
    expect: {status: 200, headers: {authorization: Bearer pay, x-api-key: []}}

  - <<: *checkout
    name: the mail API gets its key
    request: {url: "https://api.mail.example/send"}
    expect: {status: 200, headers: {authorization: [], x-api-key: mail}}

  - <<: *checkout
    name: no other host is reached
    request: {url: "https://elsewhere.example/"}
    expect: {status: 403}

  - <<: *checkout
    name: another workload is refused
    claims: {iss: k8s, sub: "system:serviceaccount:shop:frontend"}
    expect: {status: 403}
