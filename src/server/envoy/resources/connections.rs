//! What all listeners have in common: their sockets, and how they handle HTTP.

use super::filters::http_filters;
use super::proto::{extension, flag, number, seconds, socket_address, starting_with, text_fields};
use super::routes::ROUTES_NAME;

use crate::model::request::managed::CLIENT_REQUEST_ID;
use crate::server::envoy::headers::{header, replacing};
use crate::server::envoy::names::{CLUSTER_HEADER, RECEIVED_HEADER, TUNNEL_TICKET_HEADER};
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

pub fn filter_chain(manager: HttpConnectionManager) -> listener::FilterChain {
    let filters = vec![listener::Filter {
        name: "envoy.filters.network.http_connection_manager".to_owned(),
        config_type: Some(listener::filter::ConfigType::TypedConfig(pack_any(manager))),
    }];
    listener::FilterChain { filters, ..<_>::default() }
}

pub fn tls_inspector() -> listener::ListenerFilter {
    let config = pack_any(TlsInspector::default());
    listener::ListenerFilter {
        name: "envoy.filters.listener.tls_inspector".to_owned(),
        config_type: Some(listener::listener_filter::ConfigType::TypedConfig(config)),
        ..<_>::default()
    }
}

pub fn bound(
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

/// What differs between the HTTP filter chains.
pub struct Entrance<'a> {
    /// `None` if they come over ADS.
    pub routes: Option<&'a RouteConfiguration>,
    /// `None` if a proxy before Envoy says what the client's was.
    pub scheme: Option<&'a str>,
    pub mark: Option<(&'a str, &'a str)>,
    pub trusted_hops: u32,
    /// A change to each request before its Check.
    pub own_header: Option<header_mutation::Action>,
}

pub fn connection_manager(entrance: &Entrance<'_>) -> HttpConnectionManager {
    use core::scheme_header_transformation::Transformation::SchemeToOverwrite;
    let rds = || Rds { config_source: Some(over_ads()), route_config_name: ROUTES_NAME.to_owned() };
    HttpConnectionManager {
        stat_prefix: STATISTICS_PREFIX.to_owned(),
        route_specifier: Some(entrance.routes.map_or_else(
            || manager::RouteSpecifier::Rds(rds()),
            |routes| manager::RouteSpecifier::RouteConfig(routes.clone()),
        )),
        http_filters: http_filters(entrance.mark),
        // Clients cannot choose their own address, scheme or request id.
        use_remote_address: flag(true),
        xff_num_trusted_hops: entrance.trusted_hops,
        // For a client on loopback, Envoy would append the machine's own address.
        skip_xff_append: true,
        scheme_header_transformation: entrance.scheme.map(|scheme| {
            core::SchemeHeaderTransformation {
                transformation: Some(SchemeToOverwrite(scheme.to_owned())),
                match_upstream: false,
            }
        }),
        server_header_transformation: manager::ServerHeaderTransformation::PassThrough.into(),
        request_headers_timeout: seconds(10),
        stream_idle_timeout: seconds(300),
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
        early_header_mutation_extensions: vec![early_mutations(entrance.own_header.clone())],
        access_log: vec![ACCESS_LOG.clone()],
        ..<_>::default()
    }
}

pub fn set_header(name: &str, format: &str) -> header_mutation::Action {
    header_mutation::Action::Append(replacing(header(name, format.to_owned())))
}

fn early_mutations(own: Option<header_mutation::Action>) -> core::TypedExtensionConfig {
    // An empty value sets nothing, so a client's copies go first.
    let removed = [CLUSTER_HEADER, TUNNEL_TICKET_HEADER, CLIENT_REQUEST_ID];
    let removed = removed.map(|name| header_mutation::Action::Remove(name.to_owned()));
    let set = [
        // The duration is empty until the request's last byte has arrived.
        set_header(RECEIVED_HEADER, "ms=%REQUEST_DURATION%"),
        set_header(CLIENT_REQUEST_ID, "%REQ(X-REQUEST-ID)%"),
    ];
    let actions = removed.into_iter().chain(set).chain(own);
    let mutations = actions.map(|action| HeaderMutation { action: Some(action) }).collect();
    extension(
        "envoy.http.early_header_mutation.header_mutation",
        pack_any(early::HeaderMutation { mutations }),
    )
}

/// Built once, because a map's encoding varies, and a listener's version is a digest of its bytes.
static ACCESS_LOG: LazyLock<AccessLog> = LazyLock::new(|| access_log("%REQ(X-REQUEST-ID)%"));

/// `request_id` is the format of that field.
pub fn access_log(request_id: &str) -> AccessLog {
    let fields = text_fields([
        ("time", "%START_TIME%"),
        ("message", "access"),
        ("request_id", request_id),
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
