# Run with: ezauthz test -c config.yaml cases.yaml
cases:
  - name: a header picks the canary
    request: {url: "http://localhost/orders", headers: {x-canary: always}}
    expect: {status: 200, upstream: "127.0.0.1:8081"}
  - name: of three other requests, the first goes to the route's upstream
    request: {url: "http://localhost/orders"}
    expect: {status: 200, upstream: "127.0.0.1:8080"}
  - name: the second goes to the canary
    request: {url: "http://localhost/orders"}
    expect: {status: 200, upstream: "127.0.0.1:8081"}
  - name: the third goes to the route's again
    request: {url: "http://localhost/orders"}
    expect: {status: 200, upstream: "127.0.0.1:8080"}
  - name: a path without a route goes nowhere
    request: {url: "http://localhost/other", headers: {x-canary: always}}
    expect: {status: 404}
