# Run with: ezauthz test -c config.yaml cases.yaml
cases:
  - {name: the old API is closed, request: {url: /v1/orders}, expect: {status: 410}}
  - {name: two searches pass, request: {url: /search}, repeat: 2, expect: {status: 200}}
  - {name: a third does not, request: {url: /search}, after: 59s, expect: {status: 503}}
  - name: searches have not used the other quota
    request: {url: /orders}
    after: 0s
    expect: {status: 200, headers: {x-ratelimit-remaining: 99}}
  - {name: a minute later one passes again, request: {url: /search}, after: 1s, expect: {status: 200}}
