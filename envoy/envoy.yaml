# Envoy in front of one upstream, asking ezauthz about every request.
#
# Change `api.example.com` and the `upstream` cluster to your own, and add a virtual host and a
# cluster for each further upstream. docs/guides/envoy.md gives the reason for each setting.
admin:
  address:
    socket_address: {address: 127.0.0.1, port_value: 9901}

overload_manager:
  resource_monitors:
    - name: envoy.resource_monitors.global_downstream_max_connections
      typed_config:
        "@type": type.googleapis.com/envoy.extensions.resource_monitors.downstream_connections.v3.DownstreamConnectionsConfig
        max_active_downstream_connections: 50000

static_resources:
  listeners:
    - name: main
      address:
        socket_address: {address: 0.0.0.0, port_value: 10000}
      per_connection_buffer_limit_bytes: 32768
      filter_chains:
        - filters:
            - name: envoy.filters.network.http_connection_manager
              typed_config:
                "@type": type.googleapis.com/envoy.extensions.filters.network.http_connection_manager.v3.HttpConnectionManager
                stat_prefix: main
                # Envoy must route on the same host and path that the policy sees.
                normalize_path: true
                merge_slashes: true
                path_with_escaped_slashes_action: REJECT_REQUEST
                # Clients cannot choose their own address or request id.
                use_remote_address: true
                request_headers_timeout: 10s
                # In place of a route's `timeout`, which would cut a streamed response.
                stream_idle_timeout: 300s
                common_http_protocol_options:
                  idle_timeout: 3600s
                  headers_with_underscores_action: DROP_HEADER
                http2_protocol_options:
                  max_concurrent_streams: 100
                upgrade_configs:
                  - upgrade_type: websocket
                access_log:
                  - name: envoy.access_loggers.stdout
                    typed_config:
                      "@type": type.googleapis.com/envoy.extensions.access_loggers.stream.v3.StdoutAccessLog
                      log_format:
                        json_format:
                          time: "%START_TIME%"
                          request_id: "%REQ(X-REQUEST-ID)%"
                          client: "%DOWNSTREAM_REMOTE_ADDRESS_WITHOUT_PORT%"
                          method: "%REQ(:METHOD)%"
                          host: "%REQ(:AUTHORITY)%"
                          path: "%PATH(NQ)%"
                          status: "%RESPONSE_CODE%"
                          details: "%RESPONSE_CODE_DETAILS%"
                          duration_ms: "%DURATION%"
                          decision_id: "%DYNAMIC_METADATA(envoy.filters.http.ext_authz:decision_id)%"
                          subject: "%DYNAMIC_METADATA(envoy.filters.http.ext_authz:subject)%"
                          reason: "%DYNAMIC_METADATA(envoy.filters.http.ext_authz:reason)%"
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
                      domains: [api.example.com, localhost, 127.0.0.1]
                      routes:
                        # Body mode: ezauthz answers with the variables that the caller may read.
                        - match: {path: /ezoidc/1.0/variables}
                          direct_response: {status: 503}
                          request_body_buffer_limit: 1048576
                          typed_per_filter_config:
                            envoy.filters.http.ext_authz:
                              "@type": type.googleapis.com/envoy.extensions.filters.http.ext_authz.v3.ExtAuthzPerRoute
                              check_settings:
                                context_extensions: {mode: body}
                                with_request_body: {max_request_bytes: 1048576, pack_as_bytes: true}
                        # Headers mode: the request goes upstream with its variables.
                        - match: {prefix: /}
                          route: {cluster: upstream, timeout: 0s}
                http_filters:
                  - name: envoy.filters.http.ext_authz
                    typed_config:
                      "@type": type.googleapis.com/envoy.extensions.filters.http.ext_authz.v3.ExtAuthz
                      transport_api_version: V3
                      grpc_service:
                        envoy_grpc: {cluster_name: ezauthz}
                        timeout: 5s
                        # Health checks take seconds to notice that a node has stopped. Until then, its
                        # Checks go to another. Keep `max_interval` above `timeout`: it also ends each try.
                        retry_policy:
                          retry_on: connect-failure,refused-stream,reset
                          num_retries: 2
                          retry_back_off: {base_interval: 0.01s, max_interval: 10s}
                          host_selection_retry_max_attempts: 5
                          retry_host_predicate:
                            - name: envoy.retry_host_predicates.previous_hosts
                              typed_config:
                                "@type": type.googleapis.com/envoy.extensions.retry.host.previous_hosts.v3.PreviousHostsPredicate
                      # Failing open would forward a client's forged headers.
                      failure_mode_allow: false
                      status_on_error: {code: ServiceUnavailable}
                      validate_mutations: true
                      # Repeated headers stay apart, so that a cookie is never taken for part of another.
                      encode_raw_headers: true
                      route_metadata_context_namespaces: [ezauthz, envoy.filters.http.lua]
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
                            envoy_grpc: {cluster_name: ezauthz_slots}
                            initial_metadata: [{key: x-ezauthz-processor, value: scrubber}]
                            retry_policy:
                              retry_on: connect-failure,refused-stream,reset
                              num_retries: 2
                              retry_back_off: {base_interval: 0.01s, max_interval: 10s}
                              host_selection_retry_max_attempts: 5
                              retry_host_predicate:
                                - name: envoy.retry_host_predicates.previous_hosts
                                  typed_config:
                                    "@type": type.googleapis.com/envoy.extensions.retry.host.previous_hosts.v3.PreviousHostsPredicate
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
                  # For limit-conn: a stream that ends when the request does. The wrapper skips it on
                  # requests whose Check names no such limit.
                  - name: envoy.filters.http.ext_proc
                    typed_config:
                      "@type": type.googleapis.com/envoy.extensions.common.matching.v3.ExtensionWithMatcher
                      xds_matcher:
                        matcher_list:
                          matchers:
                            - predicate:
                                single_predicate:
                                  input:
                                    name: limit_conn
                                    typed_config:
                                      "@type": type.googleapis.com/envoy.extensions.matching.common_inputs.network.v3.DynamicMetadataInput
                                      filter: envoy.filters.http.ext_authz
                                      path: [{key: limit_conn}]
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
                        name: envoy.filters.http.ext_proc
                        typed_config:
                          "@type": type.googleapis.com/envoy.extensions.filters.http.ext_proc.v3.ExternalProcessor
                          grpc_service:
                            envoy_grpc: {cluster_name: ezauthz_slots}
                            # Otherwise a stopped node's share of the requests would pass uncounted.
                            retry_policy:
                              retry_on: connect-failure,refused-stream,reset
                              num_retries: 2
                              retry_back_off: {base_interval: 0.01s, max_interval: 10s}
                              host_selection_retry_max_attempts: 5
                              retry_host_predicate:
                                - name: envoy.retry_host_predicates.previous_hosts
                                  typed_config:
                                    "@type": type.googleapis.com/envoy.extensions.retry.host.previous_hosts.v3.PreviousHostsPredicate
                          message_timeout: 5s
                          # ezauthz asks for more time when it delays a request.
                          max_message_timeout: 3600s
                          # Otherwise a node that stops would cut off the requests that it counts.
                          failure_mode_allow: true
                          processing_mode:
                            request_header_mode: SEND
                            response_header_mode: SKIP
                            response_trailer_mode: SEND
                          forward_rules:
                            allowed_headers: {patterns: [{exact: x-request-id}]}
                          metadata_options:
                            forwarding_namespaces: {untyped: [envoy.filters.http.ext_authz]}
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
      # At the default of 1024, further Checks fail at once.
      circuit_breakers:
        thresholds:
          - {max_connections: 1024, max_requests: 65536, max_pending_requests: 65536, max_retries: 65536}
      health_checks:
        - grpc_health_check: {service_name: envoy.service.auth.v3.Authorization}
          timeout: 2s
          interval: 2s
          no_traffic_interval: 2s
          unhealthy_threshold: 2
          healthy_threshold: 1
      typed_extension_protocol_options:
        envoy.extensions.upstreams.http.v3.HttpProtocolOptions:
          "@type": type.googleapis.com/envoy.extensions.upstreams.http.v3.HttpProtocolOptions
          explicit_http_config:
            http2_protocol_options:
              connection_keepalive: {interval: 30s, timeout: 5s}

    # The same ezauthz. In one cluster, open streams would use up the room for Checks.
    - name: ezauthz_slots
      type: STRICT_DNS
      connect_timeout: 1s
      load_assignment:
        cluster_name: ezauthz_slots
        endpoints:
          - lb_endpoints:
              - endpoint:
                  address:
                    socket_address: {address: 127.0.0.1, port_value: 9191}
      # Each counted or scrubbed request holds one. Beyond the limit, requests pass uncounted, and
      # those with a secret fail.
      circuit_breakers:
        thresholds:
          - {max_connections: 1024, max_requests: 65536, max_pending_requests: 65536, max_retries: 65536}
      health_checks:
        - grpc_health_check: {service_name: envoy.service.ext_proc.v3.ExternalProcessor}
          timeout: 2s
          interval: 2s
          no_traffic_interval: 2s
          unhealthy_threshold: 2
          healthy_threshold: 1
      typed_extension_protocol_options:
        envoy.extensions.upstreams.http.v3.HttpProtocolOptions:
          "@type": type.googleapis.com/envoy.extensions.upstreams.http.v3.HttpProtocolOptions
          explicit_http_config:
            http2_protocol_options:
              connection_keepalive: {interval: 30s, timeout: 5s}

    - name: upstream
      type: STRICT_DNS
      connect_timeout: 5s
      load_assignment:
        cluster_name: upstream
        endpoints:
          - lb_endpoints:
              - endpoint:
                  address:
                    socket_address: {address: 127.0.0.1, port_value: 8080}
