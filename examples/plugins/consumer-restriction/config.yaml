routes:
  - uri: /orders
    plugins:
      key-auth: {anonymous_consumer: guest}
      consumer-restriction:
        allowed_by_methods:
          - {user: guest, methods: [GET]}
          - {user: shop, methods: [GET, DELETE]}
  - uri: /invoices
    plugins:
      key-auth: {}
      consumer-restriction: {type: consumer_group_id, whitelist: [finance]}

consumer_groups:
  - {id: finance, plugins: {}}
  - {id: sales, plugins: {}}

consumers:
  - username: guest
  - {username: shop, group_id: sales, plugins: {key-auth: {key: shop-key}}}
  - {username: billing, group_id: finance, plugins: {key-auth: {key: billing-key}}}
