//! TLS to upstreams, and `ssls`.

use super::*;
use crate::support::etcd::Etcd;
use crate::support::peers::tls_before;
use crate::support::pki::{Authority, Issued};
use crate::support::vault::{ROOT_TOKEN, Vault};

const BOTH_LISTENERS: &str = "envoy: {listen: '127.0.0.1:0', tls_listen: '127.0.0.1:0'}\n";

/// The status for a request to `host` on a connection whose SNI is `sni`. 0 if TLS fails.
async fn status(
    address: &str,
    (sni, host): (&str, &str),
    server: &Authority,
    identity: Option<&Issued>,
) -> u16 {
    let mut builder = reqwest::Client::builder().no_proxy().resolve(sni, address.parse().unwrap());
    builder =
        builder.tls_certs_only([reqwest::Certificate::from_pem(server.pem().as_bytes()).unwrap()]);
    if let Some(Issued { cert, key }) = identity {
        builder = builder
            .identity(reqwest::Identity::from_pem(format!("{cert}{key}").as_bytes()).unwrap());
    }
    let port = address.rsplit(':').next().unwrap();
    let request = builder.http1_only().build().unwrap().get(format!("https://{sni}:{port}/"));
    request.header("host", host).send().await.map_or(0, |reply| reply.status().as_u16())
}

fn ssl(id: &str, name: &str, authority: &Authority, clients: Option<&Authority>) -> Value {
    let Issued { cert, key } = authority.issue(name);
    let mut ssl = json!({"id": id, "snis": [name], "cert": cert, "key": key});
    clients.inspect(|ca| ssl["client"] = json!({"ca": ca.pem()}));
    ssl
}

#[tokio::test]
#[ignore = "needs Envoy and curl: run scripts/test"]
async fn an_upstreams_certificate_is_verified_for_a_name_in_the_configuration() {
    let (trusted, other, plain) =
        (Authority::new(), Authority::new(), named_upstream("a").await.to_string());
    let files =
        folder(&[("config.yaml", &completed("routes: []")), ("system.pem", &trusted.pem())]);
    let system = files.path().join("system.pem").display().to_string();
    let gateway = Managed::start_in(files, &[("SSL_CERT_FILE", &system)]).await;
    let https = |more: Value| {
        let mut route = json!({"uri": "/", "upstream": {"scheme": "https"}});
        json_patch::merge(&mut route, &more);
        route
    };
    let older =
        json!({"upstream": {"scheme": "http"}, "plugins": {"proxy-rewrite": {"scheme": "https"}}});
    let rewritten = json!({"upstream": {"pass_host": "rewrite", "upstream_host": "inner.example"}});
    let checked = json!({"upstream": {"checks": {"active": {"type": "tcp"}}}});
    for (node, signer, name, more, expected) in [
        ("localhost", &trusted, "localhost", json!({}), "a"),
        ("127.0.0.1", &trusted, "127.0.0.1", json!({}), "a"),
        ("localhost", &trusted, "localhost", older, "a"),
        ("localhost", &trusted, "localhost", checked, "a"),
        ("localhost", &other, "localhost", json!({}), "503"),
        ("localhost", &other, "localhost", json!({"upstream": {"tls": {"ca": other.pem()}}}), "a"),
        ("localhost", &other, "else.example", json!({"upstream": {"tls": {"verify": false}}}), "a"),
        // The client's `Host` alone is no name to trust.
        ("127.0.0.1", &trusted, "api.example.com", json!({}), "503"),
        (
            "127.0.0.1",
            &trusted,
            "*.example.com",
            json!({"hosts": ["api.example.com", "b.example.com"]}),
            "a",
        ),
        ("127.0.0.1", &trusted, "inner.example", rewritten, "a"),
    ] {
        let port = tls_before(&plain, &signer.issue(name)).await.port();
        let mut route = https(more);
        route["upstream"]["nodes"] = json!({format!("{node}:{port}"): 1});
        gateway.server.put("routes/1", &route).await;
        assert_eq!(gateway.who("/", &[]).await, expected, "{name}: {route}");
    }
}

#[tokio::test]
#[ignore = "needs Envoy and curl: run scripts/test"]
async fn a_host_with_a_client_ca_needs_a_connection_that_was_verified_for_it() {
    let [server, staff, partners] = [(); 3].map(|()| Authority::new());
    let ssls = json!([
        ssl("open", "*.example", &server, None),
        ssl("staff", "staff.example", &server, Some(&staff)),
        ssl("partners", "partners.example", &server, Some(&partners)),
    ]);
    let upstream = to(named_upstream("a").await);
    let gateway = Managed::start(&format!(
        "{BOTH_LISTENERS}ssls: {ssls}
policy: allow.request if subject == \"ana\"
routes:
  - {{uri: /, upstream: {upstream}}}
  - {{uri: /, hosts: [staff.example, by-name.example], upstream: {upstream}, plugins: {{ezoidc: {{identity: mtls}}}}}}"
    )).await;
    let address = gateway.address_of("envoy.tls_listen");
    let (ana, impostor) = (staff.issue("ana"), partners.issue("ana"));
    for (sni, host, identity, expected) in [
        ("staff.example", "staff.example", Some(&ana), 200),
        ("staff.example", "staff.example", None, 0),
        ("staff.example", "staff.example", Some(&impostor), 0),
        ("partners.example", "partners.example", Some(&impostor), 200),
        ("partners.example", "STAFF.example.:443", Some(&impostor), 421),
        ("partners.example", "by-name.example", Some(&impostor), 401),
        ("unknown.test", "staff.example", Some(&ana), 0),
    ] {
        assert_eq!(
            status(&address, (sni, host), &server, identity).await,
            expected,
            "{sni} {host}"
        );
    }
    let plain = gateway.get("/", &["host: partners.example", "x-forwarded-proto: https"]).await;
    assert_eq!((plain.status, &plain.json()["reason"]), (403, &json!("denied:certificate")));

    // A certificate that is added serves at once, and the static file has them all.
    gateway.server.put("ssls/new", &ssl("new", "*.new.test", &server, None)).await;
    assert_eq!(status(&address, ("a.new.test", "a.new.test"), &server, None).await, 200);
    assert_eq!(status(&address, ("a.new.test", "partners.example"), &server, None).await, 421);
    let (_, yaml, note) =
        run(&gateway.server.folder, &["envoy", "config", "--address", "localhost:9191"]);
    assert!(note.contains("private keys"), "{note}");
    std::fs::write(gateway.server.path("envoy.yaml"), yaml).unwrap();
    let mut validate = Command::new("envoy");
    let validated = validate
        .args(["--mode", "validate", "-c", "envoy.yaml"])
        .current_dir(&gateway.server.folder)
        .output()
        .unwrap();
    assert!(validated.status.success(), "{}", String::from_utf8_lossy(&validated.stderr));
}

#[tokio::test]
#[ignore = "needs Envoy: run scripts/test"]
async fn depth_counts_a_clients_intermediate_certificates() {
    let (server, root) = (Authority::new(), Authority::new());
    let upper = root.intermediate("upper");
    let lower = upper.intermediate("lower");
    let with_chain = |chain: &[&Authority]| {
        let Issued { cert, key } = chain.first().unwrap_or(&&root).issue("ana");
        Issued { cert: chain.iter().fold(cert, |text, ca| text + &ca.pem()), key }
    };
    let other = ssl("other", "other.example", &server, None);
    let clients = [with_chain(&[]), with_chain(&[&upper]), with_chain(&[&lower, &upper])];
    let upstream = to(named_upstream("a").await);
    let gateway = Managed::start(&format!(
        "{BOTH_LISTENERS}ssls: [{other}]\nroutes: [{{uri: /, upstream: {upstream}}}]"
    ))
    .await;
    for (depth, expected) in
        [(json!(0), [200, 0, 0]), (json!(1), [200, 200, 0]), (json!(2), [200; 3])]
    {
        let mut ssl = ssl("1", "a.example", &server, Some(&root));
        ssl["client"]["depth"] = depth.clone();
        gateway.server.put("ssls/1", &ssl).await;
        let (address, mut statuses) = (gateway.address_of("envoy.tls_listen"), Vec::new());
        for client in &clients {
            statuses
                .push(status(&address, ("a.example", "a.example"), &server, Some(client)).await);
        }
        assert_eq!(statuses, expected, "{depth}");
    }
}

/// Otherwise its hosts would fall to a wildcard certificate, which asks no client for one.
#[tokio::test]
#[ignore = "needs Envoy, etcd and curl: run scripts/test"]
async fn a_stored_client_ca_that_does_not_fit_a_node_closes_its_hosts() {
    let (server, clients, etcd) = (Authority::new(), Authority::new(), Etcd::start().await);
    let routes = format!("routes: [{{uri: /, upstream: {}}}]", to(named_upstream("a").await));
    let store = format!("admin: {{store: {}, ", json!({"etcd": {"endpoints": [etcd.url]}}));
    let files = || folder(&[("config.yaml", &completed(&routes).replace("admin: {", &store))]);
    let one = Managed::start_in(files(), &[("CLIENT_CA", &clients.pem())]).await;
    let other = Managed::start_in(files(), &[]).await;
    let mut ssl = ssl("1", "staff.example", &server, None);
    ssl["client"] = json!({"ca": "$env://CLIENT_CA"});
    one.server.put("ssls/1", &ssl).await;
    assert_eq!(one.who("/", &["host: staff.example"]).await, "403");
    let is_closed =
        async || (other.who("/", &["host: staff.example"]).await == "503").then_some(());
    eventually(is_closed).await.unwrap();
    assert_eq!(other.who("/", &["host: other.example"]).await, "a");
}

#[tokio::test]
#[ignore = "needs Envoy: run scripts/test"]
async fn envoy_shows_an_upstream_its_client_certificate() {
    use tonic_health::pb::{HealthCheckRequest, health_client::HealthClient};
    let authority = Authority::new();
    let (own, Issued { cert, key }) = (authority.issue("localhost"), authority.issue("gateway"));
    let inner = "routes: []\nlisten: 127.0.0.1:0\ntls: {cert: c, key: k, client_ca: ca}\nauthz: {listen: false}\nadmin: {listen: false}";
    let inner = folder(&[
        ("config.yaml", inner),
        ("c", &own.cert),
        ("k", &own.key),
        ("ca", &authority.pem()),
    ]);
    let inner = Server::start_in(inner, &[]).await;
    let config = completed("routes: []\nenvoy: {listen: '127.0.0.1:0', trusted_ca: ca}");
    let gateway =
        Managed::start_in(folder(&[("config.yaml", &config), ("ca", &authority.pem())]), &[]).await;
    gateway.server.put("ssls/1", &json!({"type": "client", "cert": cert, "key": key})).await;
    for (tls, works) in [
        (json!({}), false),
        (json!({"client_cert": cert, "client_key": key}), true),
        (json!({"client_cert_id": 1}), true),
    ] {
        let nodes = json!({inner.public.replace("127.0.0.1", "localhost"): 1});
        gateway
            .server
            .put(
                "routes/1",
                &json!({"uri": "/*", "upstream": {"scheme": "grpcs", "nodes": nodes, "tls": tls}}),
            )
            .await;
        let mut client =
            HealthClient::new(crate::support::server::channel(&gateway.address()).await);
        assert_eq!(client.check(HealthCheckRequest::default()).await.is_ok(), works, "{tls}");
    }
    assert_eq!(gateway.server.call("DELETE /apisix/admin/ssls/1", &json!({})).await.0, 400);
}

#[tokio::test]
#[ignore = "needs Envoy and Vault: run scripts/test"]
async fn a_certificate_in_vault_serves_once_it_is_there() {
    let (vault, authority, port) = (Vault::start().await, Authority::new(), free_port());
    vault.write("sys/mounts/certs", &json!({"type": "kv"})).await;
    let _gateway = Managed::start(&format!(
        "envoy: {{tls_listen: '127.0.0.1:{port}'}}
secrets: [{{id: vault/1, uri: '{}', prefix: certs, token: {ROOT_TOKEN}}}]
ssls: [{{sni: a.example, cert: $secret://vault/1/a/cert, key: $secret://vault/1/a/key}}]
routes: [{{uri: /, upstream: {}}}]",
        vault.url,
        to(named_upstream("a").await)
    ))
    .await;
    let ask = async || {
        status(&format!("127.0.0.1:{port}"), ("a.example", "a.example"), &authority, None).await
    };
    assert_eq!(ask().await, 0);
    let Issued { cert, key } = authority.issue("a.example");
    vault.write("certs/a", &json!({"cert": cert, "key": key})).await;
    assert!(eventually(async || (ask().await == 200).then_some(())).await.is_some());
}
