envoy: {listen: "127.0.0.1:9080"}
routes:
  - uri: /*
    upstream: {nodes: {"127.0.0.1:8080": 1}}
    plugins:
      key-auth: {}
      response-rewrite:
        headers:
          set: {X-Frame-Options: DENY, X-Served-To: $consumer_name}
          remove: [Server, WWW-Authenticate]

consumers:
  - {username: shop, plugins: {key-auth: {key: shop-key}}}
