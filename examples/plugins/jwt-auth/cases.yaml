# Run with: ezauthz test -c config.yaml cases.yaml
cases:
  - &shop
    name: a token in the header
    secrets: {$env://SHOP_SECRET: a-stand-in-for-the-shops-secret}
    request:
      url: /orders
      headers:
        authorization: Bearer eyJhbGciOiJIUzI1NiJ9.eyJrZXkiOiJzaG9wIiwiZXhwIjo0MTAyNDQ0ODAwfQ.N4Jjrsa007Gc4VjmOsSC8qwfw1OCkW2vY3TpdynCZmY
    expect: {status: 200, consumer: shop, headers: {authorization: null}}

  - <<: *shop
    name: a token in the query
    request:
      url: /orders?jwt=eyJhbGciOiJIUzI1NiJ9.eyJrZXkiOiJzaG9wIiwiZXhwIjo0MTAyNDQ0ODAwfQ.N4Jjrsa007Gc4VjmOsSC8qwfw1OCkW2vY3TpdynCZmY

  - name: a token in a cookie, signed with a private key
    request:
      url: /orders
      headers:
        cookie: theme=dark; jwt=eyJhbGciOiJFZERTQSJ9.eyJrZXkiOiJiaWxsaW5nIiwiZXhwIjo0MTAyNDQ0ODAwfQ.KoikDMBe9PwB4z8ohR0JaKp1xdRLzBNGs3tNPMOqbsnx8dYOPcpL1sDCLhFrmjZ7fkWT6Kb_CrRpOiUybBqqDg
    expect: {status: 200, consumer: billing, headers: {cookie: theme=dark}}

  - name: no token
    request: {url: /orders}
    expect:
      status: 401
      body: '{"message":"Missing JWT token in request"}'
      headers: {www-authenticate: Bearer realm="jwt"}

  - <<: *shop
    name: an expired token
    request:
      url: /orders?jwt=eyJhbGciOiJIUzI1NiJ9.eyJrZXkiOiJzaG9wIiwiZXhwIjoxNzAwMDAwMDAwfQ.V5nIDSJ6RswEow93K1W6c6nesk9IIw8RUXCTixMSgEk
    expect: {status: 401, body: '{"message":"failed to verify jwt"}'}

  - <<: *shop
    name: a token that never expires
    request:
      url: /orders?jwt=eyJhbGciOiJIUzI1NiJ9.eyJrZXkiOiJzaG9wIn0.TrrG54694EjN35Z4MjEvMZoh4KeT3F2-ptK_s-sEDMw
    expect: {status: 401, body: '{"message":"failed to verify jwt"}'}

  - <<: *shop
    name: a token signed with another secret
    request:
      url: /orders?jwt=eyJhbGciOiJIUzI1NiJ9.eyJrZXkiOiJzaG9wIiwiZXhwIjo0MTAyNDQ0ODAwfQ.dLDlFJpKio9jsLo0UttzUBWjgtu7HgV8jfW0sn3du8U
    expect: {status: 401, body: '{"message":"failed to verify jwt"}'}

  - <<: *shop
    name: a public key taken as a shared secret
    request:
      url: /orders?jwt=eyJhbGciOiJIUzI1NiJ9.eyJrZXkiOiJiaWxsaW5nIiwiZXhwIjo0MTAyNDQ0ODAwfQ.IzGyyBJSKU-x2AKVKaoZY9WE2n9Q5jW-Xj6DUg7SCdI
    expect: {status: 401, body: '{"message":"failed to verify jwt"}'}

  - <<: *shop
    name: an unknown key
    request:
      url: /orders?jwt=eyJhbGciOiJIUzI1NiJ9.eyJrZXkiOiJvdGhlciIsImV4cCI6NDEwMjQ0NDgwMH0.XEA0MD_--VUQ8nGBamLOeASRQ70ShTwceUTw87FcNa4
    expect: {status: 401, body: '{"message":"Invalid user key in JWT token"}'}
