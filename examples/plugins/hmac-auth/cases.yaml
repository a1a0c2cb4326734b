# Run with: ezauthz test -c config.yaml cases.yaml
cases:
  - &signed
    name: a signed request
    now: 2025-01-01T12:00:00Z
    secrets: {$env://SHOP_SECRET: a-stand-in-for-the-shops-secret}
    request:
      url: /orders?page=1
      headers: &page-one
        date: Wed, 01 Jan 2025 12:00:00 GMT
        authorization: Signature keyId="shop",algorithm="hmac-sha256",headers="@request-target date",signature="yXecVs8mnw5jo5K2cBYZ+Vq2KinP2zqUtFWoJpjLp6I="
    expect: {status: 200, consumer: shop}

  - &refused
    <<: *signed
    name: its signature on another request
    request: {url: "/orders?page=2", headers: *page-one}
    expect:
      status: 401
      body: '{"message":"client request can''t be validated"}'
      headers: {www-authenticate: hmac realm="hmac"}

  - <<: *refused
    name: a signature that leaves out the method and path
    request:
      url: /orders
      headers:
        date: Wed, 01 Jan 2025 12:00:00 GMT
        authorization: Signature keyId="shop",algorithm="hmac-sha256",headers="date",signature="/gPBph6uG6oTR3w1wyCehye6HjRJCMy4Zlp60jEfY6A="

  - <<: *refused
    name: a request that was signed two hours earlier
    request:
      url: /orders
      headers:
        date: Wed, 01 Jan 2025 10:00:00 GMT
        authorization: Signature keyId="shop",algorithm="hmac-sha256",headers="@request-target date",signature="WJ9S32utxyPod0JJqllk3Xtm3vU+JpqgWz7fGU5Wc0o="

  - <<: *signed
    name: a signed body
    request:
      url: /payments
      body: amount=5
      headers: &five
        date: Wed, 01 Jan 2025 12:00:00 GMT
        digest: SHA-256=wZRo7yG6tkj67WTvT1TzUm6Sd8zUI0e51aNHXodt+0I=
        authorization: Signature keyId="shop",algorithm="hmac-sha256",headers="@request-target date digest",signature="qqC95ZB3deFHf8AIRakfLUrYpptuCQhpyQZlXyaTJA0="

  - <<: *refused
    name: another body
    request: {url: /payments, body: amount=500, headers: *five}
