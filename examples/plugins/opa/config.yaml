routes:
  - uri: /*
    plugins:
      key-auth: {}
      opa:
        policy: plans
        with_consumer: true
        rego: |
          package plans

          default allow := false
          allow if input.request.method == "GET"
          allow if input.consumer.labels.plan == "gold"

          status_code := 402
          reason := $"{input.consumer.username} may only read"

consumers:
  - {username: shop, labels: {plan: gold}, plugins: {key-auth: {key: shop-key}}}
  - {username: blog, labels: {plan: free}, plugins: {key-auth: {key: blog-key}}}
