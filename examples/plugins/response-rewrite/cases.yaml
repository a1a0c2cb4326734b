# Run with: ezauthz test -c config.yaml cases.yaml
cases:
  - name: the upstream's response is edited
    request: {url: "http://localhost/", headers: {apikey: shop-key}}
    expect: {status: 200, headers: {x-frame-options: DENY, x-served-to: shop, server: null}}
  - name: so is a refusal
    request: {url: "http://localhost/"}
    expect: {status: 401, headers: {x-frame-options: DENY, x-served-to: null, www-authenticate: null}}
