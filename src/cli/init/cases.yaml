# Run these with `ezauthz test -c config.yaml cases.yaml`. They need no server and no token.
cases:
  - name: the shop team's request goes upstream with the key
    claims: {sub: checkout, team: shop}
    request: {url: "http://localhost/orders"}
    expect:
      status: 200
      variables: [api_key]
      upstream: 127.0.0.1:8080

  - name: another team is refused
    claims: {sub: newsletter, team: marketing}
    request: {url: "http://localhost/orders"}
    expect: {status: 403, reason: "denied:request"}

  - name: a request without a token is refused
    request: {url: "http://localhost/orders"}
    expect: {status: 401}
