# Run with: ezauthz test -c config.yaml cases.yaml
cases:
  - name: every plan reads
    request: {url: /posts, headers: {apikey: blog-key}}
    expect: {status: 200, consumer: blog}

  - name: the gold plan deletes
    request: {method: DELETE, url: /posts, headers: {apikey: shop-key}}
    expect: {status: 200, consumer: shop}

  - name: the free plan does not
    request: {method: DELETE, url: /posts, headers: {apikey: blog-key}}
    expect: {status: 402, reason: denied:opa, body: blog may only read}
