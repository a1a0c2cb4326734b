policy: |
  allow.inject("key")
  allow.inject(name) if input.request.path == concat("/", ["/as", name])
variables:
  key: {value: "hush!injected!", header: X-Key}
  basic: {value: "hush!as-basic!", as: {basic: me}}
  query: {value: "hush!as-query!", as: {query: plain}}
  aws:
    value: '{"AccessKeyId": "A", "SecretAccessKey": "hush!aws-secret-key!", "SessionToken": "hush!as-aws!"}'
    as: aws_sigv4
  not-json: {value: "hush!as-not-json!", as: aws_sigv4}

envoy: {listen: "127.0.0.1:0", tls_listen: "127.0.0.1:0"}
ssls:
  - {id: file, sni: file.example.com, cert: "$env://TLS_CERT", key: "$env://TLS_KEY"}
upstreams:
  - id: api
    scheme: https
    nodes: {closed.test: 1}
    type: chash
    hash_on: cookie
    key: id
    tls: {client_cert: "$env://TLS_CERT", client_key: "$env://TLS_KEY"}
    checks:
      active:
        http_path: /health?token=hush!probe-parameter!
        req_headers: ["Authorization: Bearer hush!probe-header!"]

routes:
  - {uri: /all, upstream_id: api, plugins: {ezoidc: {}, request-id: {}, cors: {}}}
  - {uri: /as/*, upstream_id: api, plugins: {ezoidc: {token_from: {header: x-token}}}}
  - {uri: /literal, upstream_id: api, plugins: {proxy-rewrite: {uri: "/v1?api_key=hush!rewritten-parameter!"}}}
  - {uri: /referred, upstream_id: api, plugins: {proxy-rewrite: {uri: "$env://WEBHOOK_PATH"}}}
  - uri: /mirror
    upstream_id: api
    plugins:
      proxy-rewrite: {headers: {set: {X-Api-Key: "hush!set-header!"}}}
      response-rewrite: {headers: {set: {X-Seen: $http_x_api_key}}}
      redirect: {regex_uri: ["^/mirror$", "/next?seen=$http_x_api_key"]}
