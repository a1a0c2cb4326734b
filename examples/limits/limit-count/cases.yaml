# Run with: ezauthz test -c config.yaml cases.yaml
cases:
  - name: the free plan has a hundred requests
    request: &shop {url: /orders, headers: {apikey: key-of-shop}}
    now: 2030-01-31T23:59:00Z
    repeat: 100
    expect: {status: 200}

  - name: and no more
    request: *shop
    after: 10s
    expect: {status: 429, headers: {x-ratelimit-remaining: 0, x-ratelimit-reset: 50}}

  - name: which is nothing to another consumer
    request: {url: /orders, headers: {apikey: key-of-bank}}
    after: 0s
    expect: {status: 200, headers: {x-ratelimit-remaining: 9999}}

  - name: until the month ends
    request: *shop
    after: 50s
    expect: {status: 200, headers: {x-ratelimit-remaining: 99}}
