routes:
  - uri: /*
    plugins:
      multi-auth:
        auth_plugins:
          - basic-auth: {}
          - key-auth: {header: x-api-key, hide_credentials: true}

consumers:
  - username: reporting
    plugins:
      basic-auth: {username: svc, password: svc-password}
  - username: shop
    plugins:
      key-auth: {key: shop-key}
