//! Envoy's listeners. Envoy drains the connections of a filter chain that changes, so these depend
//! only on the `envoy` and `authz` settings and on `ssls`.

use super::filters::http_filters;
use super::proto::{extension, flag, number, seconds, socket_address, starting_with, text_fields};
use super::routes::ROUTES_NAME;
use super::tls;
use crate::config::ManagedEnvoy;
use crate::model::request::managed::CLIENT_REQUEST_ID;
use crate::server::envoy::headers::{header, replacing};
use crate::server::envoy::names::{CLUSTER_HEADER, RECEIVED_HEADER};
use crate::server::transport::address::usable;
use envoy_types::pb::envoy::config::accesslog::v3::{AccessLog, access_log};
use envoy_types::pb::envoy::config::common::mutation_rules::v3::{HeaderMutation, header_mutation};
use envoy_types::pb::envoy::config::core::v3 as core;
use envoy_types::pb::envoy::config::listener::v3 as listener;
use envoy_types::pb::envoy::config::route::v3::RouteConfiguration;
use envoy_types::pb::envoy::extensions::access_loggers::stream::v3::{
    StdoutAccessLog, stdout_access_log,
};
use envoy_types::pb::envoy::extensions::filters::listener::tls_inspector::v3::TlsInspector;
use envoy_types::pb::envoy::extensions::filters::network::http_connection_manager::v3::{
    HttpConnectionManager, Rds, http_connection_manager as manager,
};
use envoy_types::pb::envoy::extensions::http::early_header_mutation::header_mutation::v3 as early;
use envoy_types::util::pack_any;
use std::net::SocketAddr;
use std::sync::LazyLock;

/// Envoy's statistics of requests start with `http.` and this.
pub const STATISTICS_PREFIX: &str = "ezauthz";

/// The listeners, each named as its setting. Their routes are `routes`, or else come over ADS.
pub fn listeners(
    envoy: &ManagedEnvoy,
    routes: Option<&RouteConfiguration>,
) -> Vec<listener::Listener> {
    let chain = |scheme, client_ca| {
        let config = pack_any(connection_manager(envoy, routes, scheme, client_ca));
        let filters = vec![listener::Filter {
            name: "envoy.filters.network.http_connection_manager".to_owned(),
            config_type: Some(listener::filter::ConfigType::TypedConfig(config)),
        }];
        listener::FilterChain { filters, ..<_>::default() }
    };
    let plain = envoy
        .settings
        .listen
        .map(|address| bound("envoy.listen", address, vec![chain("http", None)]));

    let chains = envoy.ssls.servers().filter_map(|ssl| {
        let socket = ssl.certificates.current().map(|pairs| tls::downstream(ssl, &pairs));
        let hosts = ssl.hosts.iter().map(|host| host.text().to_owned());
        let named: std::collections::BTreeSet<String> = hosts.collect();
        // A chain without names takes every other SNI, and none.
        let server_names =
            if named.contains("*") { Vec::new() } else { named.into_iter().collect() };
        socket.map(|socket| listener::FilterChain {
            name: ssl.id.to_string(),
            filter_chain_match: Some(listener::FilterChainMatch { server_names, ..<_>::default() }),
            transport_socket: Some(socket),
            transport_socket_connect_timeout: seconds(10),
            ..chain("https", ssl.client_ca.as_ref().map(|ca| &*ca.mark))
        })
    });
    // Envoy refuses a listener without filter chains.
    let chains = Some(chains.collect::<Vec<_>>()).filter(|chains| !chains.is_empty());
    let secure =
        envoy.settings.tls_listen.zip(chains).map(|(address, chains)| listener::Listener {
            listener_filters: vec![listener::ListenerFilter {
                name: "envoy.filters.listener.tls_inspector".to_owned(),
                config_type: Some(listener::listener_filter::ConfigType::TypedConfig(pack_any(
                    TlsInspector::default(),
                ))),
                ..<_>::default()
            }],
            ..bound("envoy.tls_listen", address, chains)
        });
    plain.into_iter().chain(secure).collect()
}

fn bound(
    name: &str,
    address: SocketAddr,
    filter_chains: Vec<listener::FilterChain>,
) -> listener::Listener {
    listener::Listener {
        name: name.to_owned(),
        address: Some(socket_address(usable(address).ip().to_string(), address.port())),
        // Otherwise a second Envoy on this port would start, and take a share of the connections.
        enable_reuse_port: flag(false),
        per_connection_buffer_limit_bytes: number(32 << 10),
        filter_chains,
        ..<_>::default()
    }
}

/// The source of every resource that comes over ADS.
pub fn over_ads() -> core::ConfigSource {
    core::ConfigSource {
        resource_api_version: core::ApiVersion::V3.into(),
        config_source_specifier: Some(core::config_source::ConfigSourceSpecifier::Ads(
            <_>::default(),
        )),
        ..<_>::default()
    }
}

fn connection_manager(
    envoy: &ManagedEnvoy,
    routes: Option<&RouteConfiguration>,
    scheme: &str,
    client_ca: Option<&str>,
) -> HttpConnectionManager {
    use manager::PathWithEscapedSlashesAction::{KeepUnchanged, RejectRequest};
    let rds = || Rds { config_source: Some(over_ads()), route_config_name: ROUTES_NAME.to_owned() };
    let hops = u32::try_from(envoy.validation.trusted_hops).unwrap_or(0);
    let is_behind_proxy = envoy.validation.is_behind_proxy();
    let own_scheme =
        core::scheme_header_transformation::Transformation::SchemeToOverwrite(scheme.to_owned());
    HttpConnectionManager {
        stat_prefix: STATISTICS_PREFIX.to_owned(),
        route_specifier: Some(routes.map_or_else(
            || manager::RouteSpecifier::Rds(rds()),
            |routes| manager::RouteSpecifier::RouteConfig(routes.clone()),
        )),
        http_filters: http_filters(client_ca),
        // The upstream must get the same path that the policy has seen.
        normalize_path: flag(true),
        merge_slashes: true,
        path_with_escaped_slashes_action: if envoy.validation.allow_encoded_slashes {
            KeepUnchanged
        } else {
            RejectRequest
        }
        .into(),
        // Clients cannot choose their own address, scheme or request id.
        use_remote_address: flag(true),
        xff_num_trusted_hops: if is_behind_proxy { hops } else { 0 },
        // For a client on loopback, Envoy would append the machine's own address.
        skip_xff_append: true,
        scheme_header_transformation: (!is_behind_proxy).then_some(
            core::SchemeHeaderTransformation {
                transformation: Some(own_scheme),
                match_upstream: false,
            },
        ),
        server_header_transformation: manager::ServerHeaderTransformation::PassThrough.into(),
        request_headers_timeout: seconds(10),
        stream_idle_timeout: seconds(300),
        common_http_protocol_options: Some(core::HttpProtocolOptions {
            idle_timeout: seconds(3600),
            headers_with_underscores_action:
                core::http_protocol_options::HeadersWithUnderscoresAction::DropHeader.into(),
            ..<_>::default()
        }),
        http_protocol_options: Some(core::Http1ProtocolOptions {
            accept_http_10: true,
            // Apache's HTTP client offers this upgrade on every plain request.
            ignore_http_11_upgrade: vec![starting_with("TLS/")],
            ..<_>::default()
        }),
        http2_protocol_options: Some(core::Http2ProtocolOptions {
            max_concurrent_streams: number(100),
            ..<_>::default()
        }),
        // Envoy decides on an upgrade before the Check, which refuses one that its route does not allow.
        upgrade_configs: vec![manager::UpgradeConfig {
            upgrade_type: "websocket".to_owned(),
            ..<_>::default()
        }],
        early_header_mutation_extensions: vec![early_mutations()],
        access_log: vec![ACCESS_LOG.clone()],
        ..<_>::default()
    }
}

fn early_mutations() -> core::TypedExtensionConfig {
    let set = |name, format: &str| {
        header_mutation::Action::Append(replacing(header(name, format.to_owned())))
    };
    let actions = [
        // The duration is empty until the request's last byte has arrived.
        set(RECEIVED_HEADER, "ms=%REQUEST_DURATION%"),
        set(CLIENT_REQUEST_ID, "%REQ(X-REQUEST-ID)%"),
        header_mutation::Action::Append(header(
            "x-forwarded-for",
            "%DOWNSTREAM_DIRECT_REMOTE_ADDRESS_WITHOUT_PORT%".to_owned(),
        )),
        header_mutation::Action::Remove(CLUSTER_HEADER.to_owned()),
    ];
    let mutations = actions.map(|action| HeaderMutation { action: Some(action) }).into();
    extension(
        "envoy.http.early_header_mutation.header_mutation",
        pack_any(early::HeaderMutation { mutations }),
    )
}

/// Built once, because a map's encoding varies, and a listener's version is a digest of its bytes.
static ACCESS_LOG: LazyLock<AccessLog> = LazyLock::new(access_log);

fn access_log() -> AccessLog {
    let fields = text_fields([
        ("time", "%START_TIME%"),
        ("message", "access"),
        ("request_id", "%REQ(X-REQUEST-ID)%"),
        ("client", "%DOWNSTREAM_REMOTE_ADDRESS_WITHOUT_PORT%"),
        ("method", "%REQ(:METHOD)%"),
        ("host", "%REQ(:AUTHORITY)%"),
        // The client's path: a query often holds credentials, and a rewritten path may too.
        ("path", "%DYNAMIC_METADATA(envoy.filters.http.ext_authz:ezauthz_path)%"),
        ("upstream", "%UPSTREAM_HOST%"),
        ("status", "%RESPONSE_CODE%"),
        ("details", "%RESPONSE_CODE_DETAILS%"),
        ("duration_ms", "%DURATION%"),
        ("decision_id", "%DYNAMIC_METADATA(envoy.filters.http.ext_authz:decision_id)%"),
        ("subject", "%DYNAMIC_METADATA(envoy.filters.http.ext_authz:subject)%"),
        ("reason", "%DYNAMIC_METADATA(envoy.filters.http.ext_authz:reason)%"),
    ]);
    let format = Some(core::substitution_format_string::Format::JsonFormat(fields));
    let format = core::SubstitutionFormatString { format, ..<_>::default() };
    let config = StdoutAccessLog {
        access_log_format: Some(stdout_access_log::AccessLogFormat::LogFormat(format)),
    };
    AccessLog {
        name: "envoy.access_loggers.stdout".to_owned(),
        config_type: Some(access_log::ConfigType::TypedConfig(pack_any(config))),
        ..<_>::default()
    }
}
