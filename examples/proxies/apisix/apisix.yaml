# APISIX, in standalone mode, in front of one upstream, asking ezauthz about every request.
#
# Change `api.example.com` and the `app` route's upstream to your own. docs/guides/forward-auth.md has the
# rest. This file is written from the source of APISIX 3.18, and no test runs it.
plugin_configs:
  - id: ezauthz
    plugins:
      # forward-auth sends only the headers that it is told to. ezauthz must see them all, to refuse
      # those that a client may not send.
      serverless-pre-function:
        phase: access
        functions:
          - |
            return function(_, ctx)
              ctx.var.ezauthz_headers = require("apisix.core").json.encode((ngx.req.get_headers(0)))
            end
      forward-auth:
        # `headers` must name exactly those in `upstream_headers`.
        uri: http://127.0.0.1:9191/forward-auth/apisix;headers=authorization,cookie,x-api-key,x-ezoidc-region,x-consumer-username,x-consumer-custom-id,x-credential-identifier,x-access-token,x-id-token,x-raw-id-token,x-refresh-token,x-userinfo
        extra_headers:
          X-Ezauthz-Headers: $ezauthz_headers
          # APISIX's own is decoded already, and would be decoded twice.
          X-Forwarded-Uri: $real_request_uri
        upstream_headers:
          # The headers of your variables.
          - x-api-key
          - x-ezoidc-region

          - authorization
          - cookie
          - x-consumer-username
          - x-consumer-custom-id
          - x-credential-identifier
          - x-access-token
          - x-id-token
          - x-raw-id-token
          - x-refresh-token
          - x-userinfo
        client_headers:
          - cache-control
          - content-security-policy
          - content-type
          - location
          - referrer-policy
          - retry-after
          - set-cookie
          - www-authenticate
          - x-ratelimit-limit
          - x-ratelimit-remaining
          - x-ratelimit-reset
          - x-request-id
        status_on_error: 503
        timeout: 30000

routes:
  # A secret's `hosts` protects it only if the host picks the upstream.
  - id: app
    hosts: [api.example.com, localhost, 127.0.0.1]
    uri: /*
    plugin_config_id: ezauthz
    upstream: {type: roundrobin, nodes: {"127.0.0.1:8080": 1}}
  # In place of body mode. The token is checked there.
  - id: variables
    hosts: [api.example.com, localhost, 127.0.0.1]
    uri: /ezoidc/1.0/variables
    upstream: {type: roundrobin, nodes: {"127.0.0.1:3501": 1}}
#END
