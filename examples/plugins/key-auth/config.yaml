routes:
  - uri: /orders/*
    plugins:
      key-auth: {hide_credentials: true}
  - uri: /catalog/*
    plugins:
      key-auth: {header: authorization, prefix: "Bearer ", anonymous_consumer: guest}

consumers:
  - username: guest
  - username: shop
    labels: {custom_id: "42"}
  - id: shop/credentials/current
    plugins:
      key-auth: {key: "$env://SHOP_KEY"}
  - id: shop/credentials/retired
    plugins:
      key-auth: {key: retired-key, expires_at: 2024-01-31}
  - username: billing
    plugins:
      # printf %s billing-key | sha256sum
      key-auth: {key_sha256: 1360cf85a9cad115d1274ab6188bd172ec443505e7be006c723e74bcacd284a0}
