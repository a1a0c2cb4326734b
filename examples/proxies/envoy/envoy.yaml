# Envoy asking ezauthz in plain HTTP. Where gRPC is possible, envoy/envoy.yaml in the repository's
# root does more.
#
# Change `api.example.com` and the `app` cluster to your own. docs/guides/forward-auth.md has the rest.
static_resources:
  listeners:
    - name: main
      address:
        socket_address: {address: 0.0.0.0, port_value: 10000}
      filter_chains:
        - filters:
            - name: envoy.filters.network.http_connection_manager
              typed_config:
                "@type": type.googleapis.com/envoy.extensions.filters.network.http_connection_manager.v3.HttpConnectionManager
                stat_prefix: main
                # Envoy must route on the same path that the policy sees.
                normalize_path: true
                merge_slashes: true
                path_with_escaped_slashes_action: REJECT_REQUEST
                # Clients cannot choose their own address, scheme or request id.
                use_remote_address: true
                # Room for a session's cookies, and the tokens in it.
                max_request_headers_kb: 256
                upgrade_configs:
                  - upgrade_type: websocket
                route_config:
                  ignore_port_in_host_matching: true
                  virtual_hosts:
                    # A secret's `hosts` protects it only if the host picks the upstream: no "*" here.
                    - name: api
                      domains: [api.example.com, localhost, 127.0.0.1]
                      routes:
                        # In place of body mode. The token is checked there.
                        - match: {path: /ezoidc/1.0/variables}
                          route: {cluster: ezauthz_variables}
                          typed_per_filter_config:
                            envoy.filters.http.ext_authz:
                              "@type": type.googleapis.com/envoy.extensions.filters.http.ext_authz.v3.ExtAuthzPerRoute
                              disabled: true
                        - match: {prefix: /}
                          route: {cluster: app, timeout: 0s}
                # To Envoy a 5xx is a failed call. So ezauthz sends 403, and the status in a header.
                local_reply_config:
                  mappers:
                    - status_code: 500
                      filter:
                        metadata_filter:
                          match_if_key_not_found: false
                          matcher:
                            filter: envoy.filters.http.ext_authz
                            path: [{key: x-ezauthz-status}]
                            value: {string_match: {exact: "500"}}
                    - status_code: 502
                      filter:
                        metadata_filter:
                          match_if_key_not_found: false
                          matcher:
                            filter: envoy.filters.http.ext_authz
                            path: [{key: x-ezauthz-status}]
                            value: {string_match: {exact: "502"}}
                    - status_code: 503
                      filter:
                        metadata_filter:
                          match_if_key_not_found: false
                          matcher:
                            filter: envoy.filters.http.ext_authz
                            path: [{key: x-ezauthz-status}]
                            value: {string_match: {exact: "503"}}
                http_filters:
                  - name: envoy.filters.http.ext_authz
                    typed_config:
                      "@type": type.googleapis.com/envoy.extensions.filters.http.ext_authz.v3.ExtAuthz
                      failure_mode_allow: false
                      status_on_error: {code: ServiceUnavailable}
                      # Repeated headers stay apart, so that a cookie is never taken for part of another.
                      encode_raw_headers: true
                      # ezauthz can remove only the headers that it is shown.
                      allowed_headers:
                        patterns: [{safe_regex: {regex: ".*"}}]
                      disallowed_headers:
                        patterns: [{exact: connection}, {exact: upgrade}, {exact: transfer-encoding}]
                      http_service:
                        server_uri: {uri: "http://ezauthz", cluster: ezauthz, timeout: 30s}
                        # `headers` must name exactly those in `allowed_upstream_headers`.
                        path_prefix: /forward-auth/envoy;headers=authorization,cookie,x-api-key,x-ezoidc-*,x-consumer-*,x-credential-identifier,x-access-token,x-id-token,x-raw-id-token,x-refresh-token,x-userinfo
                        authorization_request:
                          headers_to_add:
                            - {key: x-real-ip, value: "%DOWNSTREAM_REMOTE_ADDRESS_WITHOUT_PORT%"}
                        authorization_response:
                          allowed_upstream_headers:
                            patterns:
                              # The headers of your variables.
                              - exact: x-api-key
                              - prefix: x-ezoidc-

                              - exact: authorization
                              - exact: cookie
                              - prefix: x-consumer-
                              - exact: x-credential-identifier
                              - exact: x-access-token
                              - exact: x-id-token
                              - exact: x-raw-id-token
                              - exact: x-refresh-token
                              - exact: x-userinfo
                          # Never list a header that the upstream gets: it may hold a secret.
                          allowed_client_headers_on_success:
                            patterns: [{exact: set-cookie}, {exact: cache-control}, {prefix: x-ratelimit-}]
                          dynamic_metadata_from_headers:
                            patterns: [{exact: x-ezauthz-status}]
                  - name: envoy.filters.http.router
                    typed_config:
                      "@type": type.googleapis.com/envoy.extensions.filters.http.router.v3.Router

  clusters:
    - name: ezauthz
      type: STRICT_DNS
      connect_timeout: 1s
      load_assignment:
        cluster_name: ezauthz
        endpoints:
          - lb_endpoints:
              - endpoint:
                  address:
                    socket_address: {address: 127.0.0.1, port_value: 9191}
      typed_extension_protocol_options:
        envoy.extensions.upstreams.http.v3.HttpProtocolOptions:
          "@type": type.googleapis.com/envoy.extensions.upstreams.http.v3.HttpProtocolOptions
          common_http_protocol_options: {max_response_headers_kb: 256}
          explicit_http_config: {http_protocol_options: {}}

    - name: ezauthz_variables
      type: STRICT_DNS
      connect_timeout: 1s
      load_assignment:
        cluster_name: ezauthz_variables
        endpoints:
          - lb_endpoints:
              - endpoint:
                  address:
                    socket_address: {address: 127.0.0.1, port_value: 3501}

    - name: app
      type: STRICT_DNS
      connect_timeout: 1s
      load_assignment:
        cluster_name: app
        endpoints:
          - lb_endpoints:
              - endpoint:
                  address:
                    socket_address: {address: 127.0.0.1, port_value: 8080}
