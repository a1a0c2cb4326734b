//! The egress proxy's listeners and clusters.
//!
//! `envoy.egress.listen` takes CONNECT and absolute-form requests. A CONNECT to an opened host goes,
//! with its ticket, to an internal listener, which ends the client's TLS and sends a Check for each
//! request inside.

use super::clusters::{lb_endpoint, plain_cluster, protocol_options, speaking};
use super::connections::{self, Entrance, STATISTICS_PREFIX, bound, over_ads};
use super::filters::{filter_on, metadata_state};
use super::proto::{extension, number, seconds, transport_socket};
use super::tls;
use crate::config::file::envoy::TrustedCa;
use crate::gateway::upstream::CertifiedKey;
use crate::gateway::upstream::egress::{
    EgressSettings, Reach, TUNNEL_LIFETIMES, Transport, tunnel_listener,
};
use crate::model::request::managed::{self, EgressHop};
use crate::server::envoy::headers::header;
use crate::server::envoy::names::{
    CHECK_METADATA, REQUEST_ID, TUNNEL_TICKET, TUNNEL_TICKET_HEADER,
};
use envoy_types::pb::envoy::config::accesslog::v3 as accesslog;
use envoy_types::pb::envoy::config::cluster::v3::{Cluster, cluster};
use envoy_types::pb::envoy::config::core::v3 as core;
use envoy_types::pb::envoy::config::endpoint::v3 as endpoint;
use envoy_types::pb::envoy::config::listener::v3 as listener;
use envoy_types::pb::envoy::config::route::v3::RouteConfiguration;
use envoy_types::pb::envoy::extensions::clusters::dynamic_forward_proxy::v3 as forward_proxy;
use envoy_types::pb::envoy::extensions::common::dynamic_forward_proxy::v3::DnsCacheConfig;
use envoy_types::pb::envoy::extensions::filters::common::set_filter_state::v3::filter_state_value::SharedWithUpstream;
use envoy_types::pb::envoy::extensions::filters::network::http_connection_manager::v3::{
    self as http_manager, HttpConnectionManager, http_connection_manager as manager,
};
use envoy_types::pb::envoy::extensions::transport_sockets::internal_upstream::v3::InternalUpstreamTransport;
use envoy_types::pb::envoy::extensions::transport_sockets::raw_buffer::v3::RawBuffer;
use envoy_types::pb::envoy::extensions::transport_sockets::tls::cert_mappers::sni::v3::Sni;
use envoy_types::pb::envoy::extensions::transport_sockets::tls::cert_selectors::on_demand_secret::v3 as on_demand;
use envoy_types::pb::envoy::extensions::transport_sockets::tls::v3 as envoy_tls;
use envoy_types::pb::envoy::extensions::upstreams::http::v3::{
    self as http, http_protocol_options,
};
use envoy_types::pb::envoy::r#type::matcher::v3::AddressMatcher;
use envoy_types::pb::xds::core::v3::CidrRange;
use envoy_types::util::pack_any;
use std::sync::LazyLock;

pub const EGRESS_LISTENER: &str = "envoy.egress.listen";

/// The name under which Envoy asks for a certificate when a client sends no SNI. No host has it.
pub const NO_SERVER_NAME: &str = "(addresses)";
const MAX_RESOLVED_HOSTS: u32 = 4096;

/// What is not the public internet, and the ranges that embed an IPv4 address.
const NOT_PUBLIC: [(&str, u32); 18] = [
    ("0.0.0.0", 8),
    ("10.0.0.0", 8),
    ("100.64.0.0", 10),
    ("127.0.0.0", 8),
    // Azure's platform address.
    ("168.63.129.16", 32),
    ("169.254.0.0", 16),
    ("172.16.0.0", 12),
    ("192.0.0.0", 24),
    ("192.168.0.0", 16),
    ("198.18.0.0", 15),
    ("224.0.0.0", 3),
    ("::", 96),
    ("::ffff:0:0", 96),
    ("64:ff9b:1::", 48),
    ("2002::", 16),
    ("fc00::", 7),
    ("fe80::", 9),
    ("ff00::", 8),
];

/// Where the internal listener gets the certificates of opened hosts.
#[derive(Clone, Copy)]
pub enum HostCertificates<'a> {
    OverAds,
    /// One certificate for all, in a static file.
    Fixed(&'a CertifiedKey),
}

pub fn listeners(
    settings: &EgressSettings,
    routes: Option<&RouteConfiguration>,
    certificates: HostCertificates<'_>,
) -> Vec<listener::Listener> {
    let proxy = filter_chain(
        connection_manager(EgressHop::Proxy, routes, None),
        settings.tls.as_ref().map(tls::serving),
    );
    let tunnels = TUNNEL_LIFETIMES.map(|lifetime| tunnels(lifetime, routes, certificates));
    tunnels.into_iter().chain([bound(EGRESS_LISTENER, settings.listen, vec![proxy])]).collect()
}

fn filter_chain(
    manager: HttpConnectionManager,
    tls: Option<envoy_tls::DownstreamTlsContext>,
) -> listener::FilterChain {
    listener::FilterChain {
        transport_socket_connect_timeout: seconds(10).filter(|_| tls.is_some()),
        transport_socket: tls.map(|context| transport_socket("tls", context)),
        ..connections::filter_chain(manager)
    }
}

/// The internal listener for the tunnels with this lifetime.
fn tunnels(
    lifetime: u64,
    routes: Option<&RouteConfiguration>,
    certificates: HostCertificates<'_>,
) -> listener::Listener {
    let chain =
        |tls| filter_chain(connection_manager(EgressHop::Tunnel, routes, Some(lifetime)), tls);
    let opening = match certificates {
        HostCertificates::OverAds => on_demand_tls(),
        HostCertificates::Fixed(pair) => tls::serving(pair),
    };
    let is_tls =
        listener::FilterChainMatch { transport_protocol: "tls".to_owned(), ..<_>::default() };
    let secure = listener::FilterChain { filter_chain_match: Some(is_tls), ..chain(Some(opening)) };
    listener::Listener {
        name: tunnel_listener(lifetime),
        listener_specifier: Some(listener::listener::ListenerSpecifier::InternalListener(
            <_>::default(),
        )),
        listener_filters: vec![connections::tls_inspector()],
        per_connection_buffer_limit_bytes: number(32 << 10),
        // Some clients send `http://` requests through a tunnel too.
        filter_chains: vec![secure, chain(None)],
        ..<_>::default()
    }
}

fn on_demand_tls() -> envoy_tls::DownstreamTlsContext {
    use envoy_tls::downstream_tls_context::SessionTicketKeysType::DisableStatelessSessionResumption;
    let mapper = pack_any(Sni { default_value: NO_SERVER_NAME.to_owned() });
    let selector = pack_any(on_demand::Config {
        config_source: Some(over_ads()),
        certificate_mapper: Some(extension("envoy.tls.certificate_mappers.sni", mapper)),
        prefetch_secret_names: Vec::new(),
    });
    let selector = extension("envoy.tls.certificate_selectors.on_demand_secret", selector);
    envoy_tls::DownstreamTlsContext {
        common_tls_context: Some(envoy_tls::CommonTlsContext {
            custom_tls_certificate_selector: Some(selector),
            ..tls::common_context(&tls::USUAL_VERSIONS, Vec::new(), None, tls::BOTH_PROTOCOLS)
        }),
        // Envoy cannot resume a session with such a certificate.
        disable_stateful_session_resumption: true,
        session_ticket_keys_type: Some(DisableStatelessSessionResumption(true)),
        ..<_>::default()
    }
}

/// An opened host's certificate, as Envoy asks for it.
pub fn secret(name: &str, pair: &CertifiedKey) -> envoy_tls::Secret {
    let certificate = envoy_tls::secret::Type::TlsCertificate(tls::inline_certificate(pair));
    envoy_tls::Secret { name: name.to_owned(), r#type: Some(certificate) }
}

fn connection_manager(
    hop: EgressHop,
    routes: Option<&RouteConfiguration>,
    lifetime: Option<u64>,
) -> HttpConnectionManager {
    let mut manager = connections::connection_manager(&Entrance {
        routes,
        scheme: Some("https"),
        mark: Some((managed::EGRESS_HOP, hop.name())),
        // With none, Envoy refuses an absolute `https://` URL on a plain connection.
        trusted_hops: 1,
        own_header: (hop == EgressHop::Tunnel).then(|| {
            connections::set_header(
                TUNNEL_TICKET_HEADER,
                &format!("%FILTER_STATE({TUNNEL_TICKET}:PLAIN)%"),
            )
        }),
    });
    // A third party gets the path as the program wrote it. The Check refuses an ambiguous one.
    manager.path_with_escaped_slashes_action =
        manager::PathWithEscapedSlashesAction::KeepUnchanged.into();
    manager.stat_prefix = format!("{STATISTICS_PREFIX}_{}", hop.name());
    manager.access_log = vec![ACCESS_LOG.clone()];
    manager.local_reply_config = Some(identified_replies());
    manager.common_http_protocol_options = Some(core::HttpProtocolOptions {
        idle_timeout: seconds(3600),
        max_connection_duration: lifetime.and_then(seconds),
        ..<_>::default()
    });
    if hop == EgressHop::Proxy {
        let connect =
            manager::UpgradeConfig { upgrade_type: "CONNECT".to_owned(), ..<_>::default() };
        manager.upgrade_configs.push(connect);
        // Only a hashable value gets a connection pool of its own. With a plain string, tunnels that
        // open at the same time would take each other's tickets.
        let state = pack_any(metadata_state(TUNNEL_TICKET, SharedWithUpstream::Once));
        let router = manager.http_filters.len().saturating_sub(1);
        manager
            .http_filters
            .insert(router, filter_on(TUNNEL_TICKET, "ezauthz.tunnel_ticket", state));
    }
    manager
}

/// The request's `X-Request-Id` is the program's own, so ours is in the metadata.
fn request_id_format() -> String {
    format!("%DYNAMIC_METADATA({CHECK_METADATA}:{REQUEST_ID})%")
}

static ACCESS_LOG: LazyLock<accesslog::AccessLog> =
    LazyLock::new(|| connections::access_log(&request_id_format()));

/// Puts the request's id on Envoy's own replies, as when a third party cannot be reached.
fn identified_replies() -> http_manager::LocalReplyConfig {
    use core::header_value_option::HeaderAppendAction::AddIfAbsent;
    let id = header("x-request-id", request_id_format());
    let always =
        accesslog::access_log_filter::FilterSpecifier::NotHealthCheckFilter(<_>::default());
    let mappers = vec![http_manager::ResponseMapper {
        filter: Some(accesslog::AccessLogFilter { filter_specifier: Some(always) }),
        headers_to_add: vec![core::HeaderValueOption { append_action: AddIfAbsent.into(), ..id }],
        ..<_>::default()
    }];
    http_manager::LocalReplyConfig { mappers, body_format: None }
}

pub fn clusters(settings: &EgressSettings, trusted_ca: &TrustedCa) -> Vec<Cluster> {
    let third_parties =
        settings.clusters().map(|(name, reach, by)| third_parties(&name, reach, by, trusted_ca));
    third_parties.chain(TUNNEL_LIFETIMES.map(opening)).collect()
}

/// The cluster that leads to an internal listener.
fn opening(lifetime: u64) -> Cluster {
    use core::envoy_internal_address::AddressNameSpecifier::ServerListenerName;
    let name = tunnel_listener(lifetime);
    let internal = core::EnvoyInternalAddress {
        address_name_specifier: Some(ServerListenerName(name.clone())),
        ..<_>::default()
    };
    let address =
        core::Address { address: Some(core::address::Address::EnvoyInternalAddress(internal)) };
    let lb_endpoints =
        vec![lb_endpoint(endpoint::Endpoint { address: Some(address), ..<_>::default() })];
    let socket = InternalUpstreamTransport {
        transport_socket: Some(transport_socket("raw_buffer", RawBuffer {})),
        passthrough_metadata: Vec::new(),
    };
    Cluster {
        per_connection_buffer_limit_bytes: number(32 << 10),
        load_assignment: Some(endpoint::ClusterLoadAssignment {
            cluster_name: name.clone(),
            endpoints: vec![endpoint::LocalityLbEndpoints { lb_endpoints, ..<_>::default() }],
            ..<_>::default()
        }),
        transport_socket: Some(transport_socket("internal_upstream", socket)),
        ..plain_cluster(&name, false)
    }
}

/// A cluster that connects to each request's own host. Envoy filters the addresses that it connects
/// to, so a DNS answer that changes cannot get round the filter.
fn third_parties(
    name: &str,
    reach: Reach,
    transport: Transport,
    trusted_ca: &TrustedCa,
) -> Cluster {
    let range = |(prefix, length): (&str, u32)| CidrRange {
        address_prefix: prefix.to_owned(),
        prefix_len: number(length),
    };
    let cache = DnsCacheConfig {
        name: format!("ezauthz_{reach:?}"),
        dns_lookup_family: cluster::DnsLookupFamily::V4Preferred.into(),
        max_hosts: number(MAX_RESOLVED_HOSTS),
        resolved_address_filter: (reach == Reach::PublicAddresses)
            .then(|| AddressMatcher { ranges: NOT_PUBLIC.map(range).into(), invert_match: false }),
        ..<_>::default()
    };
    let cache =
        forward_proxy::cluster_config::ClusterImplementationSpecifier::DnsCacheConfig(cache);
    let kind = cluster::CustomClusterType {
        name: "envoy.clusters.dynamic_forward_proxy".to_owned(),
        typed_config: Some(pack_any(forward_proxy::ClusterConfig {
            cluster_implementation_specifier: Some(cache),
            ..<_>::default()
        })),
    };
    let protocols = match transport {
        Transport::Https => Some(tls::BOTH_PROTOCOLS),
        Transport::Upgrade => Some(&["http/1.1"][..]),
        Transport::Tcp => None,
    };
    let socket = protocols.map(|protocols| {
        let validation = Some(tls::validation(tls::authorities(trusted_ca), []));
        let common = tls::common_context(&tls::USUAL_VERSIONS, Vec::new(), validation, protocols);
        // A resumed session is not verified again, and this cluster's hosts are many parties.
        let context = envoy_tls::UpstreamTlsContext {
            common_tls_context: Some(common),
            max_session_keys: number(0),
            ..<_>::default()
        };
        transport_socket("tls", context)
    });
    Cluster {
        cluster_discovery_type: Some(cluster::ClusterDiscoveryType::ClusterType(kind)),
        lb_policy: cluster::LbPolicy::ClusterProvided.into(),
        connect_timeout: seconds(10),
        per_connection_buffer_limit_bytes: number(256 << 10),
        transport_socket: socket,
        typed_extension_protocol_options: protocol_options(http_options(transport)),
        ..plain_cluster(name, false)
    }
}

fn http_options(transport: Transport) -> http::HttpProtocolOptions {
    let http2 = core::Http2ProtocolOptions {
        initial_stream_window_size: number(1 << 20),
        ..<_>::default()
    };
    let either = http_protocol_options::UpstreamProtocolOptions::AutoConfig(
        http_protocol_options::AutoHttpConfig {
            http2_protocol_options: Some(http2),
            ..<_>::default()
        },
    );
    let mut options = http::HttpProtocolOptions {
        // The certificate must be for the request's host.
        upstream_http_protocol_options: Some(core::UpstreamHttpProtocolOptions {
            auto_sni: true,
            auto_san_validation: true,
            ..<_>::default()
        }),
        common_http_protocol_options: Some(core::HttpProtocolOptions {
            idle_timeout: seconds(60),
            ..<_>::default()
        }),
        ..speaking(None)
    };
    if transport == Transport::Https {
        options.upstream_protocol_options = Some(either);
    }
    options
}
