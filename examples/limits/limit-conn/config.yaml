# Each consumer may have two WebSockets or requests open, and a third after a short wait.
routes:
  - uri: /*
    plugins:
      key-auth: {}
      limit-conn: {conn: 2, burst: 1, default_conn_delay: 0.1, key: consumer_name, rejected_code: 429}

consumers:
  - {username: shop, plugins: {key-auth: {key: key-of-shop}}}
