envoy: {listen: "127.0.0.1:9080"}
routes:
  - uri: /orders
    upstream: {nodes: {"127.0.0.1:8080": 1}}
    plugins:
      traffic-split:
        rules:
          - match: [{vars: [[http_x_canary, ==, always]]}]
            weighted_upstreams:
              - upstream: {nodes: {"127.0.0.1:8081": 1}}
          - weighted_upstreams:
              - weight: 2
              - {upstream: {nodes: {"127.0.0.1:8081": 1}}, weight: 1}
