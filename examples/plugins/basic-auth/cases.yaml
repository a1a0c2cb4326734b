# Run with: ezauthz test -c config.yaml cases.yaml
cases:
  - &svc
    name: a password may have colons
    secrets: {$env://SVC_PASSWORD: "pa:ss:word"}
    request: {url: /, headers: {authorization: Basic c3ZjOnBhOnNzOndvcmQ=}} # svc:pa:ss:word
    expect: {status: 200, headers: {x-consumer-username: reporting, authorization: null}}

  - <<: *svc
    name: the part before a colon is not the password
    request: {url: /, headers: {authorization: Basic c3ZjOnBh}} # svc:pa
    expect: {status: 401, body: '{"message":"Invalid user authorization"}'}

  - name: another scheme
    request: {url: /, headers: {authorization: Bearer some-token}}
    expect: {status: 401, body: '{"message":"Invalid authorization in request"}'}

  - name: no credentials
    request: {url: /}
    expect:
      status: 401
      body: '{"message":"Missing authorization in request"}'
      headers: {www-authenticate: Basic realm="reports"}
