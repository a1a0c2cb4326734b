# Run with: ezauthz test -c config.yaml cases.yaml
cases:
  - name: a client's ids are kept
    request: {url: "http://localhost/orders", headers: {x-request-id: order-7, x-trace: abc}}
    expect: {status: 200, headers: {x-request-id: order-7, x-trace: abc}}
  - name: a refusal returns the id too
    request: {url: "http://localhost/other", headers: {x-trace: abc}}
    expect: {status: 404, headers: {x-trace: abc}}
