# Run with: ezauthz test -c config.yaml cases.yaml
# Slots are taken only behind Envoy, so here a request ends as soon as it passes.
cases:
  - {name: a consumer passes, request: {url: "/?apikey=key-of-shop"}, repeat: 5, expect: {status: 200}}
  - {name: a stranger does not, request: {url: /}, expect: {status: 401}}
