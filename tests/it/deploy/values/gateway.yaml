envoy:
  enabled: true
  service: {type: LoadBalancer}
config:
  routes:
    - {uri: /*, upstream: {nodes: {"127.0.0.1:8080": 1}}}
