routes:
  - uri: /orders
    plugins:
      hmac-auth: {allowed_algorithms: [hmac-sha256], clock_skew: 300}
  # An Envoy of your own needs `with_request_body` on this route.
  - uri: /payments
    plugins:
      hmac-auth: {validate_request_body: true, clock_skew: 300}

consumers:
  - username: shop
    plugins:
      hmac-auth: {key_id: shop, secret_key: "$env://SHOP_SECRET"}
