//! The clusters of upstreams.

use super::health;
use super::proto::{number, socket_address, text_fields, time, transport_socket};
use super::tls::UpstreamTls;
use crate::base::digest::Digest;
use crate::config::file::envoy::TrustedCa;
use crate::gateway::upstream::{Authority, Balancer, Cluster, HostHeader, Node, Probe};
use envoy_types::pb::envoy::config::cluster::v3::{self as envoy, cluster};
use envoy_types::pb::envoy::config::core::v3 as core;
use envoy_types::pb::envoy::config::endpoint::v3 as endpoint;
use envoy_types::pb::envoy::extensions::transport_sockets::raw_buffer::v3::RawBuffer;
use envoy_types::pb::envoy::extensions::upstreams::http::v3::{
    self as http, http_protocol_options,
};
use envoy_types::pb::envoy::r#type::v3::Percent;
use envoy_types::pb::google::protobuf::Any;
use envoy_types::util::pack_any;
use std::collections::{BTreeSet, HashMap};

/// Above what a listener's connections can cause. At Envoy's default of 1,024, requests fail at once.
const MOST_AT_ONCE: u32 = 65_536;
/// The key by which a node's metadata, or a health check, picks a transport socket.
const SOCKET_KEY: &str = "socket";
/// The health checks' own socket. No host has this name.
const PROBE_SOCKET: &str = "(health check)";

/// A digest of all that [`cluster`] reads. `None` while the client certificate has no value, since
/// the cluster must then not exist.
pub fn cluster_version(cluster: &Cluster, trusted_ca: Digest) -> Option<Digest> {
    let Some(certificates) = &cluster.client_certificate else {
        return Some(if cluster.uses_tls() { trusted_ca } else { Digest(0) });
    };
    Some(trusted_ca.and(&certificates.current()?.first()?.chain))
}

pub fn cluster(cluster: &Cluster, trusted_ca: &TrustedCa) -> Option<envoy::Cluster> {
    let Cluster { name, upstream, .. } = cluster;
    let client = match &cluster.client_certificate {
        Some(certificates) => Some(certificates.current()?),
        None => None,
    };
    let has_names = upstream.nodes.iter().any(|node| !node.address.is_address());
    // Each address of a DNS name gets its node's weight. As a locality, the node keeps its share.
    let by_locality =
        has_names && upstream.nodes.len() > 1 && matches!(upstream.balancer, Balancer::RoundRobin);
    let weighted_localities =
        cluster::common_lb_config::LocalityConfigSpecifier::LocalityWeightedLbConfig;
    let mut built = envoy::Cluster {
        connect_timeout: time(cluster.connect_timeout),
        per_connection_buffer_limit_bytes: number(32 << 10),
        lb_policy: match upstream.balancer {
            Balancer::RoundRobin => cluster::LbPolicy::RoundRobin,
            Balancer::LeastRequests => cluster::LbPolicy::LeastRequest,
            Balancer::Hash(_) => cluster::LbPolicy::RingHash,
        }
        .into(),
        common_lb_config: Some(cluster::CommonLbConfig {
            // As in APISIX, unhealthy nodes get requests only if no node is healthy.
            healthy_panic_threshold: Some(Percent { value: 1.0 }),
            locality_config_specifier: by_locality.then(|| weighted_localities(<_>::default())),
            ..<_>::default()
        }),
        load_assignment: Some(load_assignment(cluster, by_locality)),
        health_checks: Vec::from_iter(
            upstream
                .active_check
                .as_ref()
                .map(|it| health::health_check(it, cluster.scheme.is_grpc())),
        ),
        outlier_detection: upstream.passive_check.as_ref().map(health::outlier_detection),
        typed_extension_protocol_options: protocol_options(http_options(cluster)),
        ..plain_cluster(name, has_names)
    };
    let client = client.as_deref().and_then(<[_]>::first);
    add_sockets(&UpstreamTls { cluster, trusted_ca, client }, &mut built);
    Some(built)
}

/// What every cluster has. `has_names` says that some endpoint is a DNS name.
pub fn plain_cluster(name: &str, has_names: bool) -> envoy::Cluster {
    let discovery =
        if has_names { cluster::DiscoveryType::StrictDns } else { cluster::DiscoveryType::Static };
    let thresholds = vec![envoy::circuit_breakers::Thresholds {
        max_connections: number(MOST_AT_ONCE),
        max_pending_requests: number(MOST_AT_ONCE),
        max_requests: number(MOST_AT_ONCE),
        max_retries: number(MOST_AT_ONCE),
        ..<_>::default()
    }];
    envoy::Cluster {
        name: name.to_owned(),
        cluster_discovery_type: Some(cluster::ClusterDiscoveryType::Type(discovery.into())),
        // Envoy prefers IPv6, which many networks do not route.
        dns_lookup_family: if has_names { cluster::DnsLookupFamily::V4Preferred.into() } else { 0 },
        circuit_breakers: Some(envoy::CircuitBreakers { thresholds, ..<_>::default() }),
        ..<_>::default()
    }
}

/// Speaks HTTP/2 with these options, or else HTTP/1.1.
pub fn speaking(http2: Option<core::Http2ProtocolOptions>) -> http::HttpProtocolOptions {
    use http_protocol_options::explicit_http_config::ProtocolConfig;
    let http1 = || ProtocolConfig::HttpProtocolOptions(<_>::default());
    let protocol_config = Some(http2.map_or_else(http1, ProtocolConfig::Http2ProtocolOptions));
    let explicit = http_protocol_options::ExplicitHttpConfig { protocol_config };
    let options = http_protocol_options::UpstreamProtocolOptions::ExplicitHttpConfig(explicit);
    http::HttpProtocolOptions { upstream_protocol_options: Some(options), ..<_>::default() }
}

pub fn protocol_options(options: http::HttpProtocolOptions) -> HashMap<String, Any> {
    [("envoy.extensions.upstreams.http.v3.HttpProtocolOptions".to_owned(), pack_any(options))]
        .into()
}

fn http_options(cluster: &Cluster) -> http::HttpProtocolOptions {
    let Cluster { upstream, scheme, other_names, .. } = cluster;
    let (idle_timeout, requests) = upstream.keepalive;
    // Nodes that have only addresses get the route's host as their SNI, as from APISIX.
    let sends_host = scheme.is_tls()
        && other_names.len() > 1
        && upstream.nodes.iter().all(|node| node.address.is_address());
    http::HttpProtocolOptions {
        common_http_protocol_options: Some(core::HttpProtocolOptions {
            idle_timeout: time(idle_timeout),
            max_requests_per_connection: number(requests),
            ..<_>::default()
        }),
        upstream_http_protocol_options: sends_host
            .then(|| core::UpstreamHttpProtocolOptions { auto_sni: true, ..<_>::default() }),
        outlier_detection: upstream.passive_check.as_ref().map(health::failing_responses),
        ..speaking(scheme.is_grpc().then(<_>::default))
    }
}

fn server_name<'a>(cluster: &'a Cluster, node: &'a Node) -> &'a str {
    let is_fixed = matches!(cluster.upstream.host_header, HostHeader::Fixed(_));
    let other = cluster.other_names.first().filter(|_| is_fixed || node.address.is_address());
    other.unwrap_or(&node.address.host)
}

fn add_sockets(tls: &UpstreamTls<'_>, built: &mut envoy::Cluster) {
    let (cluster, upstream) = (tls.cluster, &tls.cluster.upstream);
    let named = |name: &str, socket| cluster::TransportSocketMatch {
        name: name.to_owned(),
        r#match: Some(text_fields([(SOCKET_KEY, name)])),
        transport_socket: Some(socket),
    };
    let names: BTreeSet<&str> = upstream.nodes.iter().map(|it| server_name(cluster, it)).collect();
    let first = names.first().copied().unwrap_or_default();
    if cluster.scheme.is_tls() {
        built.transport_socket = Some(tls.socket(first, upstream.verifies));
        let others =
            names.iter().skip(1).map(|name| named(name, tls.socket(name, upstream.verifies)));
        built.transport_socket_matches.extend(others);
    }
    let Some(check) = &upstream.active_check else { return };
    let is_tls = check.probe.map_or(cluster.scheme.is_tls(), |probe| probe == Probe::Https);
    let verifies = check.verifies.unwrap_or(upstream.verifies);
    if is_tls == cluster.scheme.is_tls() && verifies == upstream.verifies && check.host.is_none() {
        return;
    }
    let sni = check.host.as_ref().map_or(first, |host| &host.host);
    let plain = || transport_socket("raw_buffer", RawBuffer {});
    let socket = if is_tls { tls.socket(sni, verifies) } else { plain() };
    built.transport_socket_matches.push(named(PROBE_SOCKET, socket));
    for health_check in &mut built.health_checks {
        health_check.transport_socket_match_criteria =
            Some(text_fields([(SOCKET_KEY, PROBE_SOCKET)]));
    }
}

pub fn lb_endpoint(endpoint: endpoint::Endpoint) -> endpoint::LbEndpoint {
    let host_identifier = Some(endpoint::lb_endpoint::HostIdentifier::Endpoint(endpoint));
    endpoint::LbEndpoint { host_identifier, ..<_>::default() }
}

fn node_endpoint(cluster: &Cluster, node: &Node) -> endpoint::LbEndpoint {
    let (Authority { host, port }, usual) = (&node.address, cluster.scheme.port());
    let hostname = Authority { host: host.clone(), port: port.filter(|port| *port != usual) };
    let check =
        cluster.upstream.active_check.as_ref().map(|check| endpoint::endpoint::HealthCheckConfig {
            port_value: check.port.unwrap_or(0).into(),
            hostname: check.host.as_ref().unwrap_or(&hostname).to_string(),
            ..<_>::default()
        });
    let socket = cluster.scheme.is_tls().then(|| {
        let fields = text_fields([(SOCKET_KEY, server_name(cluster, node))]);
        let filter_metadata = [("envoy.transport_socket_match".to_owned(), fields)].into();
        core::Metadata { filter_metadata, ..<_>::default() }
    });
    endpoint::LbEndpoint {
        load_balancing_weight: number(node.weight),
        metadata: socket,
        ..lb_endpoint(endpoint::Endpoint {
            address: Some(socket_address(host.clone(), port.unwrap_or(usual))),
            // This is the Host header under `pass_host: node`.
            hostname: hostname.to_string(),
            health_check_config: check,
            ..<_>::default()
        })
    }
}

fn load_assignment(cluster: &Cluster, by_locality: bool) -> endpoint::ClusterLoadAssignment {
    let levels = cluster.upstream.nodes.chunk_by(|one, next| one.priority == next.priority);
    let localities = levels.zip(0..).flat_map(|(level, priority)| {
        let groups = level.chunks(if by_locality { 1 } else { level.len() });
        groups.enumerate().map(move |(position, nodes)| endpoint::LocalityLbEndpoints {
            locality: by_locality
                .then(|| core::Locality { zone: position.to_string(), ..<_>::default() }),
            load_balancing_weight: nodes
                .first()
                .filter(|_| by_locality)
                .and_then(|it| number(it.weight)),
            lb_endpoints: nodes.iter().map(|node| node_endpoint(cluster, node)).collect(),
            priority,
            ..<_>::default()
        })
    });
    endpoint::ClusterLoadAssignment {
        cluster_name: cluster.name.to_string(),
        endpoints: localities.collect(),
        // One healthy node in a thousand keeps all requests from the next priority.
        policy: Some(endpoint::cluster_load_assignment::Policy {
            overprovisioning_factor: number(100_000),
            ..<_>::default()
        }),
        ..<_>::default()
    }
}
