envoy: {listen: "127.0.0.1:9080"}
routes:
  - uri: /api/*
    upstream: {nodes: {"127.0.0.1:8080": 1}}
    plugins:
      key-auth: {hide_credentials: true}
      proxy-rewrite:
        regex_uri: ["^/api/v(\\d+)/(.*)", "/internal/$2?version=$1"]
        host: orders.internal
        headers: {set: {X-Version: $1}}
  - uri: /files
    upstream: {nodes: {"127.0.0.1:8080": 1}}
    plugins:
      proxy-rewrite: {uri: /public/$arg_name, method: POST}

consumers:
  - {username: shop, plugins: {key-auth: {key: shop-key}}}
