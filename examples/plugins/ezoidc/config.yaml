policy: |
  allow.inject(name) if name == $"tenants/{input.consumer.labels.tenant}"

variables:
  tenants/north: {value: {env: NORTH_KEY}, header: x-api-key, hosts: [api.example.com]}
  tenants/south: {value: {env: SOUTH_KEY}, header: x-api-key, hosts: [api.example.com]}

routes:
  - uri: /*
    plugins:
      key-auth: {anonymous_consumer: guest}
      ezoidc: {identity: consumer}

consumers:
  - username: guest
  - {username: shop, labels: {tenant: north}, plugins: {key-auth: {key: shop-key}}}
  - {username: blog, labels: {tenant: south}, plugins: {key-auth: {key: blog-key}}}
  - {username: trial, plugins: {key-auth: {key: trial-key}}}
