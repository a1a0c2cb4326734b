routes:
  - uri: /*
    plugins:
      key-auth: {anonymous_consumer: guest}
      acl:
        allow_labels: {teams: [sales, finance]}
        deny_labels: {state: [suspended]}

consumers:
  - username: guest
  - username: shop
    labels: {teams: "web, sales"}
    plugins:
      key-auth: {key: shop-key}
  - username: billing
    labels: {teams: '["finance"]', state: suspended}
    plugins:
      key-auth: {key: billing-key}
