routes:
  - uri: /*
    plugins:
      jwt-auth: {claims_to_verify: [exp], hide_credentials: true}

consumers:
  - username: shop
    plugins:
      jwt-auth: {key: shop, secret: "$env://SHOP_SECRET"}
  - username: billing
    plugins:
      jwt-auth:
        key: billing
        algorithm: EdDSA
        public_key: |
          -----BEGIN PUBLIC KEY-----
          MCowBQYDK2VwAyEAgowxZN1R4+YbFb/cwQjEDgLugrawwEY03V91fCIjjWs=
          -----END PUBLIC KEY-----
