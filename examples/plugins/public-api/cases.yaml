# Run with: ezauthz test -c config.yaml cases.yaml
cases:
  - &login
    name: the login service gets a token for a consumer
    secrets:
      $env://LOGIN_KEY: login-key
      $env://SHOP_SECRET: a-stand-in-for-the-shops-secret
    request: {url: "/apisix/plugin/jwt/sign?key=shop", headers: {apikey: login-key}}
    expect: {status: 200, headers: {cache-control: no-store}}

  - <<: *login
    name: a stranger gets none
    request: {url: "/apisix/plugin/jwt/sign?key=shop"}
    expect: {status: 401, body: '{"message":"Missing API key in request"}'}

  - <<: *login
    name: an unknown key
    request: {url: "/apisix/plugin/jwt/sign?key=other", headers: {apikey: login-key}}
    expect: {status: 404}

  - <<: *login
    name: no key
    request: {url: /apisix/plugin/jwt/sign, headers: {apikey: login-key}}
    expect: {status: 400}
