//! The file that Envoy starts from: one that only points at our ADS, or a whole static one.

use super::clusters::{cluster, lb_endpoint, plain_cluster, protocol_options, speaking};
use super::connections::over_ads;
use super::egress::{self, HostCertificates};
use super::filters::{CHECKS_CLUSTER, STREAMS_CLUSTER};
use super::listeners::listeners;
use super::proto::{extension, file, number, pipe, seconds, socket_address, time};
use super::routes::RouteTable;
use super::tls;
use crate::config::ManagedEnvoy;
use crate::gateway::upstream::Authority;
use crate::gateway::upstream::CertifiedKey;
use crate::server::envoy::{ext_authz, ext_proc};
use envoy_types::pb::envoy::config::bootstrap::v3::{self as envoy, Bootstrap};
use envoy_types::pb::envoy::config::cluster::v3::Cluster;
use envoy_types::pb::envoy::config::core::v3 as core;
use envoy_types::pb::envoy::config::endpoint::v3 as endpoint;
use envoy_types::pb::envoy::config::overload::v3 as overload;
use envoy_types::pb::envoy::extensions::bootstrap::internal_listener::v3::InternalListener;
use envoy_types::pb::envoy::extensions::resource_monitors::downstream_connections::v3::DownstreamConnectionsConfig;
use envoy_types::util::pack_any;
use std::collections::BTreeMap;
use std::path::{Path, PathBuf};
use std::time::Duration;

const MAX_CONNECTIONS: i64 = 50_000;

/// How Envoy reaches `authz.listen`.
pub struct AuthzEndpoint {
    pub socket: AuthzSocket,
    pub tls: Option<AuthzTls>,
}

#[derive(Clone)]
pub enum AuthzSocket {
    Tcp(Authority),
    Unix(PathBuf),
}

/// The paths are those on Envoy's machine.
pub struct AuthzTls {
    pub server_name: String,
    pub ca: PathBuf,
    /// Envoy's certificate and key.
    pub identity: Option<(PathBuf, PathBuf)>,
}

impl AuthzTls {
    fn socket(&self) -> core::TransportSocket {
        let identity =
            self.identity.iter().map(|(cert, key)| tls::certificate(file(cert), file(key)));
        let validation = tls::validation(file(&self.ca), [self.server_name.as_str()]);
        let common = tls::common_context(
            &tls::USUAL_VERSIONS,
            identity.collect(),
            Some(validation),
            &["h2"],
        );
        tls::client_socket(common, &self.server_name)
    }
}

/// A cluster of ezauthz itself, whose health is that of the gRPC `service`.
fn own_cluster(name: &str, service: &str, authz: &AuthzEndpoint) -> Cluster {
    let (address, has_name) = match &authz.socket {
        AuthzSocket::Tcp(to) => {
            (socket_address(to.host.clone(), to.port.unwrap_or(9191)), !to.is_address())
        }
        AuthzSocket::Unix(path) => (pipe(path), false),
    };
    let lb_endpoints =
        vec![lb_endpoint(endpoint::Endpoint { address: Some(address), ..<_>::default() })];
    let grpc =
        core::health_check::GrpcHealthCheck { service_name: service.to_owned(), ..<_>::default() };
    let keepalive =
        core::KeepaliveSettings { interval: seconds(30), timeout: seconds(5), ..<_>::default() };
    let http2 =
        core::Http2ProtocolOptions { connection_keepalive: Some(keepalive), ..<_>::default() };
    Cluster {
        connect_timeout: seconds(1),
        load_assignment: Some(endpoint::ClusterLoadAssignment {
            cluster_name: name.to_owned(),
            endpoints: vec![endpoint::LocalityLbEndpoints { lb_endpoints, ..<_>::default() }],
            ..<_>::default()
        }),
        health_checks: vec![core::HealthCheck {
            health_checker: Some(core::health_check::HealthChecker::GrpcHealthCheck(grpc)),
            timeout: seconds(2),
            interval: seconds(2),
            no_traffic_interval: seconds(2),
            unhealthy_threshold: number(2),
            healthy_threshold: number(1),
            ..<_>::default()
        }],
        typed_extension_protocol_options: protocol_options(speaking(Some(http2))),
        transport_socket: authz.tls.as_ref().map(AuthzTls::socket),
        ..plain_cluster(name, has_name)
    }
}

/// What both kinds of file have.
fn base(authz: &AuthzEndpoint, mut resources: envoy::bootstrap::StaticResources) -> Bootstrap {
    let own = [(CHECKS_CLUSTER, ext_authz::SERVICE), (STREAMS_CLUSTER, ext_proc::SERVICE)];
    resources.clusters.splice(0..0, own.map(|(name, service)| own_cluster(name, service, authz)));
    let limit = DownstreamConnectionsConfig { max_active_downstream_connections: MAX_CONNECTIONS };
    let resource_monitors = vec![overload::ResourceMonitor {
        name: "envoy.resource_monitors.global_downstream_max_connections".to_owned(),
        config_type: Some(overload::resource_monitor::ConfigType::TypedConfig(pack_any(limit))),
    }];
    Bootstrap {
        static_resources: Some(resources),
        // For the egress proxy.
        bootstrap_extensions: vec![extension(
            "envoy.bootstrap.internal_listener",
            pack_any(InternalListener::default()),
        )],
        overload_manager: Some(overload::OverloadManager { resource_monitors, ..<_>::default() }),
        // With these two, a cluster that gets no request takes little memory.
        cluster_manager: Some(envoy::ClusterManager {
            enable_deferred_cluster_creation: true,
            ..<_>::default()
        }),
        deferred_stat_options: Some(envoy::bootstrap::DeferredStatOptions {
            enable_deferred_creation_stats: true,
        }),
        ..<_>::default()
    }
}

/// A file that has Envoy ask our ADS for everything else. `admin` is a socket for Envoy's admin API.
pub fn bootstrap(authz: &AuthzEndpoint, admin: Option<&Path>) -> Bootstrap {
    // By default Envoy would wait up to 30 seconds before it tries a restarted ezauthz again.
    let back_off = core::BackoffStrategy {
        base_interval: time(Duration::from_millis(100)),
        max_interval: seconds(1),
    };
    let target = core::grpc_service::EnvoyGrpc {
        cluster_name: CHECKS_CLUSTER.to_owned(),
        retry_policy: Some(core::RetryPolicy { retry_back_off: Some(back_off), ..<_>::default() }),
        ..<_>::default()
    };
    let target_specifier = Some(core::grpc_service::TargetSpecifier::EnvoyGrpc(target));
    let ads = core::ApiConfigSource {
        api_type: core::api_config_source::ApiType::DeltaGrpc.into(),
        transport_api_version: core::ApiVersion::V3.into(),
        grpc_services: vec![core::GrpcService { target_specifier, ..<_>::default() }],
        set_node_on_first_message_only: true,
        ..<_>::default()
    };
    Bootstrap {
        node: Some(core::Node {
            id: "ezauthz".to_owned(),
            cluster: "ezauthz".to_owned(),
            ..<_>::default()
        }),
        admin: admin.map(|socket| envoy::Admin { address: Some(pipe(socket)), ..<_>::default() }),
        dynamic_resources: Some(envoy::bootstrap::DynamicResources {
            ads_config: Some(ads),
            cds_config: Some(over_ads()),
            lds_config: Some(over_ads()),
            ..<_>::default()
        }),
        ..base(authz, <_>::default())
    }
}

/// A file with all that ADS would serve. `opened` is the certificate for the hosts that the egress
/// proxy opens. `None` if a certificate is a reference without a value.
pub fn static_configuration(
    managed: &ManagedEnvoy,
    authz: &AuthzEndpoint,
    opened: Option<&CertifiedKey>,
) -> Option<Bootstrap> {
    let by_name = managed.destinations().map(|to| (&to.cluster.name, &to.cluster));
    let clusters = by_name.collect::<BTreeMap<_, _>>().into_values();
    let clusters = clusters.map(|one| cluster(one, &managed.settings.trusted_ca));
    let egress = managed
        .settings
        .egress
        .iter()
        .flat_map(|(settings, trusted)| egress::clusters(settings, trusted));
    let certificates = opened.map_or(HostCertificates::OverAds, HostCertificates::Fixed);
    let resources = envoy::bootstrap::StaticResources {
        clusters: clusters.chain(egress.map(Some)).collect::<Option<_>>()?,
        listeners: listeners(managed, Some(&RouteTable::of(managed).configuration()), certificates),
        secrets: Vec::new(),
    };
    managed
        .ssls
        .servers()
        .all(|ssl| ssl.certificates.current().is_some())
        .then(|| base(authz, resources))
}
