# The caller `shop` sends its own key, and the upstream gets another.
listen: false
authz:
  listen: unix:/run/ezauthz/authz.sock

policy: |
  allow.inject("api_key") if input.consumer.username == "shop"

variables:
  api_key: {value: {env: API_KEY}, header: x-api-key, hosts: [api.example.com]}

routes:
  - uri: /*
    plugins:
      key-auth: {}
      ezoidc: {identity: consumer}

consumers:
  - username: shop
    plugins:
      key-auth: {key: "$env://CLIENT_KEY"}
