# Run with: ezauthz test -c config.yaml cases.yaml
cases:
  - &shop
    name: an API key comes in, and its tenant's credential goes out
    values: {tenants/north: credential-of-north, tenants/south: credential-of-south}
    request: {url: "https://api.example.com/", headers: {apikey: shop-key}}
    expect:
      status: 200
      headers: {x-api-key: credential-of-north, apikey: null}
      variables: [tenants/north]

  - <<: *shop
    name: another tenant gets its own, whatever it sends
    request: {url: "https://api.example.com/?apikey=blog-key", headers: {x-api-key: forged}}
    expect: {status: 200, consumer: blog, headers: {x-api-key: credential-of-south}}

  - <<: *shop
    name: no other host gets a credential
    request: {url: "http://localhost/", headers: {apikey: shop-key}}
    expect: {status: 403, reason: denied:variables}

  - name: a consumer without a tenant
    request: {url: "https://api.example.com/", headers: {apikey: trial-key}}
    expect: {status: 403, reason: denied:variables}

  - name: the anonymous consumer is no identity
    request: {url: "https://api.example.com/"}
    expect: {status: 401, consumer: guest}
