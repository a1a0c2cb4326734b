# The caller `shop` sends its own key, and the upstream gets another.
listen: false
envoy:
  listen: 0.0.0.0:9080

policy: |
  allow.inject("api_key") if input.consumer.username == "shop"

variables:
  api_key: {value: {env: API_KEY}, header: x-api-key}

routes:
  - uri: /*
    upstream:
      nodes: {"upstream:8080": 1}
    plugins:
      key-auth: {}
      ezoidc: {identity: consumer, variables: [api_key]}

consumers:
  - username: shop
    plugins:
      key-auth: {key: "$env://CLIENT_KEY"}
