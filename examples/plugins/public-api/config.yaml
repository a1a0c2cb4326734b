routes:
  - uri: /apisix/plugin/jwt/sign
    plugins:
      public-api: {}
      key-auth: {}
      consumer-restriction: {whitelist: [login]}
  - uri: /*
    plugins:
      jwt-auth: {}

consumers:
  - username: login
    plugins:
      key-auth: {key: "$env://LOGIN_KEY"}
  - username: shop
    plugins:
      jwt-auth: {key: shop, secret: "$env://SHOP_SECRET", exp: 600}
