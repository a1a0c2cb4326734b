envoy: {listen: "127.0.0.1:9080"}
global_rules:
  - id: ids
    plugins:
      request-id: {}
  - id: traces
    plugins:
      request-id: {header_name: X-Trace, algorithm: nanoid}
routes:
  - uri: /orders
    upstream: {nodes: {"127.0.0.1:8080": 1}}
