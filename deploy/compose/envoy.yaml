# The core of envoy/envoy.yaml, with ezauthz on a socket. That file has body mode, limit-conn's
# filter and an access log to add.
admin:
  address:
    socket_address: {address: 127.0.0.1, port_value: 9901}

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
                normalize_path: true
                merge_slashes: true
                path_with_escaped_slashes_action: REJECT_REQUEST
                use_remote_address: true
                request_headers_timeout: 10s
                common_http_protocol_options: {headers_with_underscores_action: DROP_HEADER}
                # Tells ezauthz whether a body is still to come: the duration is empty until the
                # request's last byte has arrived. Envoy describes a streamed body as none.
                early_header_mutation_extensions:
                  - name: envoy.http.early_header_mutation.header_mutation
                    typed_config:
                      "@type": type.googleapis.com/envoy.extensions.http.early_header_mutation.header_mutation.v3.HeaderMutation
                      mutations:
                        - append:
                            header: {key: x-ezauthz-received, value: "ms=%REQUEST_DURATION%"}
                            append_action: OVERWRITE_IF_EXISTS_OR_ADD
                route_config:
                  request_headers_to_remove: [x-ezauthz-received]
                  ignore_port_in_host_matching: true
                  virtual_hosts:
                    # A secret's `hosts` protects it only if the host picks the upstream: no "*" here.
                    - name: api
                      domains: [api.example.com]
                      routes:
                        - {match: {prefix: /}, route: {cluster: upstream, timeout: 0s}}
                http_filters:
                  - name: envoy.filters.http.ext_authz
                    typed_config:
                      "@type": type.googleapis.com/envoy.extensions.filters.http.ext_authz.v3.ExtAuthz
                      transport_api_version: V3
                      grpc_service:
                        envoy_grpc: {cluster_name: ezauthz}
                        timeout: 5s
                      failure_mode_allow: false
                      status_on_error: {code: ServiceUnavailable}
                      validate_mutations: true
                      encode_raw_headers: true
                  # Overwrites an injected secret that comes back in the response. Keep it straight
                  # after ext_authz. The wrapper skips it on requests that carry no secret.
                  - name: ezauthz.scrubber
                    typed_config:
                      "@type": type.googleapis.com/envoy.extensions.common.matching.v3.ExtensionWithMatcher
                      xds_matcher:
                        matcher_list:
                          matchers:
                            - predicate:
                                single_predicate:
                                  input:
                                    name: ezauthz_scrub
                                    typed_config:
                                      "@type": type.googleapis.com/envoy.extensions.matching.common_inputs.network.v3.DynamicMetadataInput
                                      filter: envoy.filters.http.ext_authz
                                      path: [{key: ezauthz_scrub}]
                                  custom_match:
                                    name: absent
                                    typed_config:
                                      "@type": type.googleapis.com/envoy.extensions.matching.input_matchers.metadata.v3.Metadata
                                      value: {present_match: true}
                                      invert: true
                              on_match:
                                action:
                                  name: skip
                                  typed_config:
                                    "@type": type.googleapis.com/envoy.extensions.filters.common.matcher.action.v3.SkipFilter
                      extension_config:
                        name: ezauthz.scrubber
                        typed_config:
                          "@type": type.googleapis.com/envoy.extensions.filters.http.ext_proc.v3.ExternalProcessor
                          grpc_service:
                            envoy_grpc: {cluster_name: ezauthz}
                            initial_metadata: [{key: x-ezauthz-processor, value: scrubber}]
                          message_timeout: 5s
                          stat_prefix: scrubber
                          # Failing open would pass the response unread.
                          failure_mode_allow: false
                          status_on_error: {code: BadGateway}
                          processing_mode:
                            request_header_mode: SEND
                            response_header_mode: SEND
                            response_body_mode: FULL_DUPLEX_STREAMED
                            response_trailer_mode: SEND
                          allow_content_length_header: true
                          mutation_rules: {allow_envoy: true, disallow_is_error: true}
                          metadata_options:
                            forwarding_namespaces: {untyped: [envoy.filters.http.ext_authz]}
                  - name: envoy.filters.http.router
                    typed_config:
                      "@type": type.googleapis.com/envoy.extensions.filters.http.router.v3.Router

  clusters:
    - name: ezauthz
      type: STATIC
      connect_timeout: 1s
      load_assignment:
        cluster_name: ezauthz
        endpoints:
          - lb_endpoints:
              - endpoint:
                  address:
                    pipe: {path: /run/ezauthz/authz.sock}
      circuit_breakers:
        thresholds:
          - {max_requests: 65536, max_pending_requests: 65536}
      typed_extension_protocol_options:
        envoy.extensions.upstreams.http.v3.HttpProtocolOptions:
          "@type": type.googleapis.com/envoy.extensions.upstreams.http.v3.HttpProtocolOptions
          explicit_http_config: {http2_protocol_options: {}}

    - name: upstream
      type: STRICT_DNS
      dns_lookup_family: V4_PREFERRED
      connect_timeout: 5s
      load_assignment:
        cluster_name: upstream
        endpoints:
          - lb_endpoints:
              - endpoint:
                  address:
                    socket_address: {address: upstream, port_value: 8080}
