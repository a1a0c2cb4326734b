policy: |
  allow.inject("key") if subject == "job"
  allow.read("readable") if subject == "job"
variables:
  key: {value: "hush!injected!", as: bearer, hosts: [api.example.com], export: API_KEY}
  readable: {value: "hush!readable!", export: READABLE}

# The proxy at `url` refuses every CONNECT, and quotes it.
envoy:
  listen: "127.0.0.1:0"
  egress: {listen: "127.0.0.1:0", url: "http://services.test"}
upstreams:
  - {id: api, nodes: {closed.test: 1}}

routes:
  - {uri: /*, plugins: {ezoidc: {}}}
