# Run with: ezauthz test -c config.yaml cases.yaml
cases:
  - &shop
    name: a key in the header names its consumer, and is hidden
    secrets: {$env://SHOP_KEY: shop-key}
    request: {url: /orders/1, headers: {apikey: shop-key}}
    expect:
      status: 200
      headers:
        x-consumer-username: shop
        x-credential-identifier: current
        x-consumer-custom-id: "42"
        apikey: null

  - name: a key in the query is found by its digest
    request: {url: "/orders/1?apikey=billing-key", headers: {x-consumer-custom-id: "42"}}
    expect: {status: 200, consumer: billing, headers: {x-consumer-custom-id: null}}

  - name: no key
    request: {url: /orders/1}
    expect:
      status: 401
      reason: invalid:credential
      body: '{"message":"Missing API key in request"}'
      headers: {www-authenticate: apikey realm="key"}

  - name: a wrong header beats a right query
    request: {url: "/orders/1?apikey=billing-key", headers: {apikey: wrong-key}}
    expect: {status: 401, body: '{"message":"Invalid API key in request"}'}

  - name: an expired key
    request: {url: /orders/1, headers: {apikey: retired-key}}
    expect: {status: 401, body: '{"message":"Invalid API key in request"}'}

  - <<: *shop
    name: a key after the prefix
    request: {url: /catalog/1, headers: {authorization: Bearer shop-key}}
    expect: {status: 200, consumer: shop}

  - name: a stranger is the anonymous consumer, whoever it claims to be
    request: {url: /catalog/1, headers: {x-consumer-username: shop}}
    expect: {status: 200, headers: {x-consumer-username: guest}}
