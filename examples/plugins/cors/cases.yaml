# Run with: ezauthz test -c config.yaml cases.yaml
cases:
  - name: a preflight needs no credential
    request:
      method: OPTIONS
      url: http://localhost/orders
      headers: {origin: "https://app.example.com", access-control-request-method: POST}
    expect:
      status: 200
      headers:
        access-control-allow-origin: https://app.example.com
        access-control-allow-methods: GET,POST
        access-control-max-age: "5"
  - name: a listed origin may read the response
    request: {url: "http://localhost/orders", headers: {origin: "https://admin.example.com", apikey: shop-key}}
    expect: {status: 200, headers: {access-control-allow-origin: "https://admin.example.com"}}
  - name: it may read a refusal too
    request: {url: "http://localhost/orders", headers: {origin: "https://app.example.com"}}
    expect: {status: 401, headers: {access-control-allow-origin: "https://app.example.com", vary: Origin}}
  - name: another origin may not
    request: {url: "http://localhost/orders", headers: {origin: "https://app.example.com.evil.example", apikey: shop-key}}
    expect: {status: 200, headers: {access-control-allow-origin: null}}
