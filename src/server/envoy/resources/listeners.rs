//! Envoy's listeners. Envoy drains the connections of a filter chain that changes, so these depend
//! only on the `envoy` and `authz` settings and on `ssls`.

use super::connections::{Entrance, bound, connection_manager, filter_chain, tls_inspector};
use super::egress::{self, HostCertificates};
use super::proto::{flag, seconds};
use super::tls;
use crate::config::ManagedEnvoy;
use crate::model::request::{ValidationSettings, managed};
use crate::server::envoy::headers::header;
use envoy_types::pb::envoy::config::common::mutation_rules::v3::header_mutation;
use envoy_types::pb::envoy::config::core::v3 as core;
use envoy_types::pb::envoy::config::listener::v3 as listener;
use envoy_types::pb::envoy::config::route::v3::RouteConfiguration;
use envoy_types::pb::envoy::extensions::filters::network::http_connection_manager::v3::{
    HttpConnectionManager, http_connection_manager as manager,
};

/// The listeners, each named as its setting. Their routes are `routes`, or else come over ADS.
pub fn listeners(
    envoy: &ManagedEnvoy,
    routes: Option<&RouteConfiguration>,
    certificates: HostCertificates<'_>,
) -> Vec<listener::Listener> {
    let chain = |scheme, client_ca: Option<&str>| {
        let is_behind_proxy = envoy.validation.is_behind_proxy();
        let hops = u32::try_from(envoy.validation.trusted_hops).ok().filter(|_| is_behind_proxy);
        let client = "%DOWNSTREAM_DIRECT_REMOTE_ADDRESS_WITHOUT_PORT%".to_owned();
        let manager = connection_manager(&Entrance {
            routes,
            scheme: Some(scheme).filter(|_| !is_behind_proxy),
            mark: client_ca.map(|mark| (managed::CLIENT_CA, mark)),
            trusted_hops: hops.unwrap_or(0),
            own_header: Some(header_mutation::Action::Append(header("x-forwarded-for", client))),
        });
        filter_chain(for_gateway(manager, envoy.validation))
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
            listener_filters: vec![tls_inspector()],
            ..bound("envoy.tls_listen", address, chains)
        });
    let egress =
        envoy.egress.iter().flat_map(|it| egress::listeners(&it.settings, routes, certificates));
    plain.into_iter().chain(secure).chain(egress).collect()
}

/// The upstream must get the same path and headers that the policy has seen.
fn for_gateway(
    manager: HttpConnectionManager,
    validation: ValidationSettings,
) -> HttpConnectionManager {
    use manager::PathWithEscapedSlashesAction::{KeepUnchanged, RejectRequest};
    let slashes = if validation.allow_encoded_slashes { KeepUnchanged } else { RejectRequest };
    HttpConnectionManager {
        normalize_path: flag(true),
        merge_slashes: true,
        path_with_escaped_slashes_action: slashes.into(),
        common_http_protocol_options: Some(core::HttpProtocolOptions {
            idle_timeout: seconds(3600),
            headers_with_underscores_action:
                core::http_protocol_options::HeadersWithUnderscoresAction::DropHeader.into(),
            ..<_>::default()
        }),
        ..manager
    }
}
