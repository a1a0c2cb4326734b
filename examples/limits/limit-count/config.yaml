# A monthly quota by plan. The counter has a name, so a consumer who changes plan keeps its count.
routes:
  - {uri: /*, plugins: {key-auth: {}}}

consumer_groups:
  - id: free
    plugins:
      limit-count: &quota
        count: 100
        time_window: month
        key: consumer_name
        counter_id: monthly
        rejected_code: 429
  - id: paid
    plugins:
      limit-count: {<<: *quota, count: 10000}

consumers:
  - {username: shop, group_id: free, plugins: {key-auth: {key: key-of-shop}}}
  - {username: bank, group_id: paid, plugins: {key-auth: {key: key-of-bank}}}
