# An egress gateway. Workloads send plain HTTP to it, as their proxy or by DNS, and it opens TLS to
# the API that the host names. envoy/envoy.yaml has the limits and health checks to add.
admin:
  address:
    socket_address: {address: 127.0.0.1, port_value: 9901}

static_resources:
  listeners:
    - name: egress
      address:
        socket_address: {address: 0.0.0.0, port_value: 10000}
      filter_chains:
        - filters:
            - name: envoy.filters.network.http_connection_manager
              typed_config:
                "@type": type.googleapis.com/envoy.extensions.filters.network.http_connection_manager.v3.HttpConnectionManager
                stat_prefix: egress
                normalize_path: true
                merge_slashes: true
                strip_any_host_port: true
                # A route's `timeout` would cut a streamed response, by default after 15 s. This ends
                # only a request on which nothing moves.
                stream_idle_timeout: 300s
                use_remote_address: true
                skip_xff_append: true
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
                  # The host picks the upstream, so a key that is bound to a host goes nowhere else.
                  virtual_hosts:
                    - name: payments
                      domains: [api.payments.example]
                      routes:
                        - {match: {prefix: /}, route: {cluster: payments, timeout: 0s}}
                    - name: mail
                      domains: [api.mail.example]
                      routes:
                        - {match: {prefix: /}, route: {cluster: mail, timeout: 0s}}
                http_filters:
                  - name: envoy.filters.http.ext_authz
                    typed_config:
                      "@type": type.googleapis.com/envoy.extensions.filters.http.ext_authz.v3.ExtAuthz
                      transport_api_version: V3
                      grpc_service:
                        envoy_grpc: {cluster_name: ezauthz}
                        timeout: 5s
                      status_on_error: {code: ServiceUnavailable}
                      validate_mutations: true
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
      connect_timeout: 1s
      load_assignment:
        cluster_name: ezauthz
        endpoints:
          - lb_endpoints:
              - endpoint:
                  address:
                    socket_address: {address: 127.0.0.1, port_value: 9191}
      circuit_breakers:
        thresholds:
          - {max_requests: 65536, max_pending_requests: 65536}
      typed_extension_protocol_options:
        envoy.extensions.upstreams.http.v3.HttpProtocolOptions:
          "@type": type.googleapis.com/envoy.extensions.upstreams.http.v3.HttpProtocolOptions
          explicit_http_config: {http2_protocol_options: {}}

    - name: payments
      type: LOGICAL_DNS
      dns_lookup_family: V4_PREFERRED
      connect_timeout: 5s
      load_assignment:
        cluster_name: payments
        endpoints:
          - lb_endpoints:
              - endpoint:
                  address:
                    socket_address: {address: api.payments.example, port_value: 443}
      transport_socket:
        name: envoy.transport_sockets.tls
        typed_config:
          "@type": type.googleapis.com/envoy.extensions.transport_sockets.tls.v3.UpstreamTlsContext
          sni: api.payments.example
          auto_sni_san_validation: true
          common_tls_context:
            validation_context:
              trusted_ca: {filename: /etc/ssl/certs/ca-certificates.crt}

    - name: mail
      type: LOGICAL_DNS
      dns_lookup_family: V4_PREFERRED
      connect_timeout: 5s
      load_assignment:
        cluster_name: mail
        endpoints:
          - lb_endpoints:
              - endpoint:
                  address:
                    socket_address: {address: api.mail.example, port_value: 443}
      transport_socket:
        name: envoy.transport_sockets.tls
        typed_config:
          "@type": type.googleapis.com/envoy.extensions.transport_sockets.tls.v3.UpstreamTlsContext
          sni: api.mail.example
          auto_sni_san_validation: true
          common_tls_context:
            validation_context:
              trusted_ca: {filename: /etc/ssl/certs/ca-certificates.crt}
