# Traefik in front of one upstream, asking ezauthz about every request.
#
# Change `api.example.com` and the `app` service to your own. docs/guides/forward-auth.md has the rest.

# The headers that the upstream gets from ezauthz alone. Add those of your variables.
# {{ $headers := "authorization,cookie,x-api-key,x-ezoidc-*,x-consumer-*,x-credential-identifier,x-access-token,x-id-token,x-raw-id-token,x-refresh-token,x-userinfo" }}

# The `session.cookie_name` of openid-connect.
# {{ $session := "session" }}

http:
  routers:
    # A secret's `hosts` protects it only if the host picks the upstream.
    app:
      rule: Host(`api.example.com`) || Host(`localhost`) || Host(`127.0.0.1`)
      middlewares: [ezauthz]
      service: app
    # In place of body mode. The token is checked there.
    variables:
      rule: Path(`/ezoidc/1.0/variables`)
      priority: 1000
      service: ezauthz-variables

  middlewares:
    ezauthz:
      forwardAuth:
        address: http://127.0.0.1:9191/forward-auth/traefik;headers={{ $headers }}
        authResponseHeadersRegex: '(?i)^({{ $headers | replace "," "|" | replace "*" ".*" }})$'
        # With `true`, a client behind a trusted load balancer could describe another request.
        trustForwardHeader: false
        # Otherwise a redirect to a path leads to ezauthz's address.
        preserveLocationHeader: true
        maxResponseBodySize: 65536
        # On an allow, Traefik passes on only the cookies that are named here.
        addAuthCookiesToResponse:
          - '{{ $session }}'
          - '{{ $session }}_seen'
          # {{ range $piece := untilStep 1 8 1 }}
          - '{{ $session }}_{{ $piece }}'
          # {{ end }}

  services:
    app:
      loadBalancer:
        servers: [{url: "http://127.0.0.1:8080"}]
    ezauthz-variables:
      loadBalancer:
        servers: [{url: "http://127.0.0.1:3501"}]
