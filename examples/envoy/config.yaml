# A shop's orders API, with a policy written for opa-envoy-plugin.
# Set SESSION_KEY, and `with_request_body` on Envoy's ext_authz filter.
policy_files: [policy.rego]

routes:
  - id: orders
    uri: /*
    plugins:
      opa:
        policy: envoy/authz/allow
        input: envoy
