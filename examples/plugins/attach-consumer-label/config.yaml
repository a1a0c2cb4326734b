routes:
  - uri: /*
    plugins:
      key-auth: {}
      attach-consumer-label:
        headers: {X-Plan: $plan, X-Team: $team}

consumers:
  - username: shop
    labels: {plan: free}
    plugins:
      key-auth: {key: shop-key}
