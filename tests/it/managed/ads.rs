//! Who may use ADS, and Envoys that are not our child.

use super::*;
use crate::support::envoy::curl;
use crate::support::pki::Authority;
use crate::support::server::channel;
use envoy_types::pb::envoy::service::discovery::v3::DeltaDiscoveryRequest;
use envoy_types::pb::envoy::service::discovery::v3::aggregated_discovery_service_client::AggregatedDiscoveryServiceClient;
use futures_util::StreamExt;

async fn clusters(
    address: &str,
) -> tonic::Result<
    tonic::Streaming<envoy_types::pb::envoy::service::discovery::v3::DeltaDiscoveryResponse>,
> {
    let type_url = "type.googleapis.com/envoy.config.cluster.v3.Cluster".to_owned();
    let request = DeltaDiscoveryRequest { type_url, ..DeltaDiscoveryRequest::default() };
    let requests = futures_util::stream::iter([request]).chain(futures_util::stream::pending());
    let mut client = AggregatedDiscoveryServiceClient::new(channel(address).await);
    Ok(client.delta_aggregated_resources(requests).await?.into_inner())
}

#[tokio::test]
async fn only_the_proxys_listener_serves_it_and_only_with_the_key() {
    let routes = "routes: [{uri: /, upstream: {nodes: {'127.0.0.1:1': 1}}}]\n";
    let server = Server::start(routes).await;
    assert_eq!(clusters(&server.authz).await.unwrap_err().code(), tonic::Code::Unimplemented);

    let config = std::fs::read_to_string(server.path("config.yaml")).unwrap();
    assert!(server.reload(&format!("{config}envoy: {{listen: '127.0.0.1:0'}}")).await);
    assert_eq!(clusters(&server.public).await.unwrap_err().code(), tonic::Code::Unimplemented);
    let mut stream = clusters(&server.authz).await.unwrap();
    assert_eq!(stream.message().await.unwrap().unwrap().resources.len(), 1);
    assert!(server.reload(&config).await);
    assert_eq!(stream.message().await.unwrap(), None);
}

#[tokio::test]
async fn a_cluster_outlives_the_checks_that_can_name_it_and_then_goes() {
    let server = Server::start_in(folder(&[("config.yaml", &completed("routes: []"))]), &[]).await;
    server.put("routes/1", &json!({"uri": "/", "upstream": {"nodes": {"127.0.0.1:1": 1}}})).await;
    assert_eq!(server.call("DELETE /apisix/admin/routes/1", &json!({})).await.0, 200);
    let mut stream = clusters(&server.authz).await.unwrap();
    let name = stream.message().await.unwrap().unwrap().resources.remove(0).name;
    assert_eq!(stream.message().await.unwrap().unwrap().removed_resources, [name]);
}

#[test]
fn beyond_loopback_it_needs_allowed_clients() {
    let files = folder(&[(
        "config.yaml",
        "routes: []\nenvoy: {listen: ':9080'}\nauthz: {listen: ':9191', allow_any_client: true}",
    )]);
    let (code, report, _) = run(&files, &["check"]);
    assert!(code != 0 && report.contains("holds private keys"), "{report}");
}

#[tokio::test]
#[ignore = "needs Envoy and curl: run scripts/test"]
async fn both_variants_follow_changes_and_a_restart_over_mutual_tls() {
    let authority = Authority::new();
    let (own, envoys) = (authority.issue("127.0.0.1"), authority.issue("envoy.example"));
    for variant in ["DELTA_GRPC", "GRPC"] {
        let (port, authz) = (free_port(), free_port());
        let files = |node| {
            let config = format!(
                "envoy: {{listen: '127.0.0.1:{port}'}}
listen: false
admin: {{listen: '127.0.0.1:0', key_required: false}}
authz: {{listen: '127.0.0.1:{authz}', tls: {{cert: c, key: k, client_ca: ca.crt, allowed_clients: [envoy.example]}}}}
routes: [{{uri: /, upstream: {}}}]",
                to(node)
            );
            folder(&[
                ("config.yaml", &config),
                ("c", &own.cert),
                ("k", &own.key),
                ("ca.crt", &authority.pem()),
                ("tls.crt", &envoys.cert),
                ("tls.key", &envoys.key),
            ])
        };
        let mut server = Server::start_in(files(named_upstream("a").await), &[]).await;
        let envoy = own_envoy(&server, &["bootstrap", "--tls-folder", "."], |yaml| {
            assert!(!yaml.contains("admin"), "{yaml}");
            yaml.replace("DELTA_GRPC", variant)
        });
        until_listening(&envoy, port).await;
        let get = async |target| curl(&format!("127.0.0.1:{port}"), target, &[]).await;
        assert_eq!(get("/").await.json()["name"], "a");
        let route = json!({"uri": "/new", "upstream": to(named_upstream("b").await), "timeout": {"read": 5}});
        server.put("routes/1", &route).await;
        assert_eq!(get("/new").await.json()["name"], "b", "{variant}");

        server.process.signal("TERM");
        assert_eq!(server.process.nth_logged("stopped", 1).await["complete"], true);
        server.process.exit().await;
        let _next = Server::start_in(files(named_upstream("c").await), &[]).await;
        let reply =
            eventually(async || Some(get("/").await).filter(|reply| reply.status == 200)).await;
        assert_eq!(reply.unwrap().json()["name"], "c", "{variant}");
    }
}
