# Run with: ezauthz test -c config.yaml cases.yaml
cases:
  - name: one allowed value is enough
    request: {url: /, headers: {apikey: shop-key}}
    expect: {status: 200, consumer: shop}

  - name: a denied value beats an allowed one
    request: {url: /, headers: {apikey: billing-key}}
    expect: {status: 403, reason: denied:consumer, body: '{"message":"The consumer is forbidden."}'}

  - name: the anonymous consumer has no allowed label
    request: {url: /}
    expect: {status: 403, consumer: guest}
