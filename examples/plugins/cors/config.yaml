envoy: {listen: "127.0.0.1:9080"}
routes:
  - uri: /*
    upstream: {nodes: {"127.0.0.1:8080": 1}}
    plugins:
      key-auth: {}
      cors:
        allow_origins: https://app.example.com,https://admin.example.com
        allow_methods: GET,POST
        allow_headers: apikey,content-type

consumers:
  - {username: shop, plugins: {key-auth: {key: shop-key}}}
