# An invoices service, with policies written for Dapr's OPA middleware. Set TOKEN_KEY.
policy_files: [policy.rego]

routes:
  - id: invoices
    uri: /*
    plugins:
      opa:
        input: dapr
        includedHeaders: Authorization
        defaultStatus: 403
        readBody: "false"

  # This module belongs to its route, so it does not clash with policy.rego's package `http`.
  - id: moved
    uri: /bills/*
    plugins:
      opa:
        input: dapr
        rego: |
          package http

          allow = {"status_code": 301, "additional_headers": {"Location": location}} {
            location := concat("/", ["/invoices", urlquery.encode(input.request.path_parts[1])])
          }
