# A catalog API behind API keys, with a policy written for APISIX's opa plugin.
policy_files: [policy.rego]

routes:
  - id: catalog
    uri: /products*
    plugins:
      opa:
        policy: catalog
        send_headers_upstream: [X-Client]

  - id: health
    uri: /healthz
    plugins: {}
