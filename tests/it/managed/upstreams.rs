//! APISIX's upstream settings.

use super::*;
use crate::support::recorder::Recorder;
use axum::response::IntoResponse;
use std::collections::BTreeMap;
use std::sync::Arc;
use std::sync::atomic::{AtomicU16, Ordering};

impl Managed {
    async fn route(&self, name: &str, mut route: Value) {
        route["uri"] = format!("/{name}").into();
        self.server.put(&format!("routes/{name}"), &route).await;
    }

    /// How many of `count` requests on one connection each upstream answers.
    async fn shares(&self, target: &str, count: usize) -> BTreeMap<String, usize> {
        let (client, mut shares) = (http(), BTreeMap::new());
        for _ in 0..count {
            let reply =
                client.get(format!("http://{}{target}", self.address())).send().await.unwrap();
            let status = reply.status().as_u16().to_string();
            let seen: Value =
                serde_json::from_slice(&reply.bytes().await.unwrap()).unwrap_or_default();
            *shares.entry(seen["name"].as_str().map_or(status, str::to_owned)).or_default() += 1;
        }
        shares
    }
}

fn only(name: &str, count: usize) -> BTreeMap<String, usize> {
    [(name.to_owned(), count)].into()
}

#[tokio::test]
#[ignore = "needs Envoy and curl: run scripts/test"]
async fn nodes_share_requests_by_their_weights_or_by_a_hash() {
    let (a, b) = (named_upstream("a").await, named_upstream("b").await);
    let gateway = Managed::start("routes: []").await;
    let by_name = json!([{"host": "localhost", "port": a.port(), "weight": 3}, {"host": "127.0.0.1", "port": b.port(), "weight": 1}]);
    let mapped = json!({a.to_string(): 3, b.to_string(): 1, "127.0.0.1:1": 0});
    for (name, nodes) in [("listed", &by_name), ("mapped", &mapped)] {
        gateway.route(name, json!({"upstream": {"type": "roundrobin", "nodes": nodes}})).await;
        let shares = gateway.shares(&format!("/{name}"), 80).await;
        assert!(shares["a"].abs_diff(60) <= 2 && shares["a"] + shares["b"] == 80, "{shares:?}");
    }
    let even = json!({a.to_string(): 1, b.to_string(): 1});
    for kind in ["least_conn", "ewma"] {
        gateway.route(kind, json!({"upstream": {"type": kind, "nodes": even}})).await;
        assert_eq!(
            gateway.shares(&format!("/{kind}"), 40).await.into_keys().collect::<Vec<_>>(),
            ["a", "b"]
        );
    }
    gateway
        .route("chash", json!({"upstream": {"type": "chash", "key": "arg_user", "nodes": even}}))
        .await;
    let mut picked = std::collections::BTreeSet::new();
    for user in 0..24 {
        let shares = gateway.shares(&format!("/chash?user={user}"), 6).await;
        assert_eq!(shares.len(), 1, "{shares:?}");
        picked.extend(shares.into_keys());
    }
    assert_eq!(Vec::from_iter(picked), ["a", "b"]);
}

#[tokio::test]
#[ignore = "needs Envoy and curl: run scripts/test"]
async fn a_failed_request_goes_to_another_node_if_that_is_safe() {
    let (a, closed) = (named_upstream("a").await, format!("127.0.0.1:{}", free_port()));
    let silent = Recorder::start(async |_| std::future::pending().await).await;
    let gateway = Managed::start("routes: []").await;
    let nodes = json!({&closed: 1, a.to_string(): 1});
    gateway.route("retried", json!({"upstream": {"nodes": nodes}})).await;
    assert_eq!(gateway.shares("/retried", 10).await, only("a", 10));
    gateway.route("once", json!({"upstream": {"nodes": nodes, "retries": 0}})).await;
    assert_eq!(gateway.shares("/once", 10).await.into_keys().collect::<Vec<_>>(), ["503", "a"]);

    let backed = |first: &str| json!([{"host": first, "weight": 1}, {"host": a.to_string(), "weight": 1, "priority": -1}]);
    gateway
        .route(
            "first",
            json!({"upstream": {"nodes": backed(&named_upstream("b").await.to_string())}}),
        )
        .await;
    assert_eq!(gateway.shares("/first", 10).await, only("b", 10));
    let upstream = json!({"nodes": backed(silent.url.trim_start_matches("http://")), "timeout": {"connect": 1, "send": 60, "read": 60}});
    gateway.route("slow", json!({"upstream": upstream, "timeout": {"read": 0.5}})).await;
    assert_eq!(gateway.who("/slow", &[]).await, "a");
    assert_eq!(gateway.curl("/slow", &["-d", "once"]).await.status, 504);
}

#[tokio::test]
#[ignore = "needs Envoy and curl: run scripts/test"]
async fn checks_take_a_node_out_and_bring_it_back() {
    let status = Arc::new(AtomicU16::new(429));
    let answered = status.clone();
    let moody = Recorder::start(move |_| {
        let status = http::StatusCode::from_u16(answered.load(Ordering::Relaxed)).unwrap();
        std::future::ready((status, r#"{"name": "moody"}"#).into_response())
    })
    .await;
    let nodes = json!({moody.url.trim_start_matches("http://"): 1, named_upstream("a").await.to_string(): 1});
    let gateway = Managed::start("routes: []").await;
    let passive = json!({"unhealthy": {"http_statuses": [429], "http_failures": 2}});
    gateway
        .route("passive", json!({"upstream": {"nodes": nodes, "checks": {"passive": passive}}}))
        .await;
    let becomes = async |target, names: &[&str]| {
        let is_so = async || gateway.shares(target, 8).await.keys().eq(names).then_some(());
        assert!(eventually(is_so).await.is_some(), "{target} never went to {names:?}");
    };
    becomes("/passive", &["a"]).await;

    let active = json!({"http_path": "/health", "host": "probe.example", "req_headers": ["X-Probe: 100%"], "healthy": {"interval": 0.1, "successes": 1}, "unhealthy": {"interval": 0.1}});
    gateway
        .route("active", json!({"upstream": {"nodes": nodes, "checks": {"active": active}}}))
        .await;
    assert_eq!(gateway.shares("/active", 8).await, only("a", 8));
    let probe = moody.seen().pop().unwrap();
    assert_eq!(
        [&*probe.target, probe.header("host"), probe.header("x-probe")],
        ["/health", "probe.example", "100%"]
    );
    status.store(200, Ordering::Relaxed);
    becomes("/active", &["a", "moody"]).await;
    status.store(503, Ordering::Relaxed);
    becomes("/active", &["a"]).await;
}

#[tokio::test]
#[ignore = "needs Envoy and curl: run scripts/test"]
async fn the_host_is_the_clients_the_nodes_or_a_given_one() {
    let node = format!("localhost:{}", named_upstream("a").await.port());
    let config = "routes: [{uri: /env, upstream: {nodes: {'${{NODE}}': 1}}}]";
    let gateway =
        Managed::start_in(folder(&[("config.yaml", &completed(config))]), &[("NODE", &node)]).await;
    assert_eq!(gateway.who("/env", &[]).await, "a");
    for (mode, host) in
        [("pass", "api.example.com"), ("node", &*node), ("rewrite", "inner.example:81")]
    {
        let upstream =
            json!({"nodes": {&node: 1}, "pass_host": mode, "upstream_host": "inner.example:81"});
        gateway.server.put("services/1", &json!({"upstream": upstream})).await;
        gateway.route("host", json!({"service_id": 1})).await;
        let headers = gateway.get("/host", &[]).await.json()["headers"].take();
        assert_eq!(
            [&headers["host"][0], &headers["x-forwarded-host"][0]],
            [host, "api.example.com"]
        );
    }
}

#[tokio::test]
#[ignore = "needs Envoy: run scripts/test"]
async fn a_websocket_needs_enable_websocket() {
    let listener = tokio::net::TcpListener::bind("127.0.0.1:0").await.unwrap();
    let upstream = to(listener.local_addr().unwrap());
    tokio::spawn(async move {
        let (mut stream, _) = listener.accept().await.unwrap();
        exchange(&mut stream, "").await;
        let accepted =
            "HTTP/1.1 101 Switching Protocols\r\nconnection: upgrade\r\nupgrade: websocket\r\n\r\n";
        stream.write_all(accepted.as_bytes()).await.unwrap();
        let (mut from, mut back) = stream.split();
        tokio::io::copy(&mut from, &mut back).await
    });
    let routes = format!(
        "routes: [{{uri: /on, enable_websocket: true, upstream: {upstream}}}, {{uri: /off, upstream: {upstream}}}]"
    );
    let gateway = Managed::start(&routes).await;
    let open = async |path| {
        let mut stream = TcpStream::connect(gateway.address()).await.unwrap();
        let handshake = format!(
            "GET {path} HTTP/1.1\r\nhost: a\r\nconnection: upgrade\r\nupgrade: websocket\r\n\r\n"
        );
        (exchange(&mut stream, &handshake).await, stream)
    };
    assert!(open("/off").await.0.starts_with("http/1.1 403"));
    let (head, mut stream) = open("/on").await;
    assert!(head.starts_with("http/1.1 101"), "{head}");
    assert_eq!(exchange(&mut stream, "a frame\r\n\r\n").await, "a frame\r\n\r\n");
}

#[tokio::test]
#[ignore = "needs Envoy: run scripts/test"]
async fn grpc_reaches_a_grpc_upstream() {
    use tonic_health::pb::{HealthCheckRequest, health_client::HealthClient};
    let inner = Server::start("routes: []").await;
    let config = format!(
        "routes: [{{uri: /*, upstream: {{scheme: grpc, nodes: {{'{}': 1}}}}}}]",
        inner.public
    );
    let gateway = Managed::start(&config).await;
    let mut client = HealthClient::new(crate::support::server::channel(&gateway.address()).await);
    assert_eq!(client.check(HealthCheckRequest::default()).await.unwrap().into_inner().status, 1);
}

#[tokio::test]
#[ignore = "needs Envoy and curl: run scripts/test"]
async fn response_headers_follow_the_status_and_keep_the_upstreams() {
    let upstream = to(named_upstream("a").await);
    let gateway = Managed::start(&format!(
        "routes:
  - uri: /
    upstream: {upstream}
    plugins:
      cors: {{allow_origins: 'https://app.example'}}
      response-rewrite:
        vars: [[status, '>=', 500], [arg_debug, '~=', '1']]
        headers: {{set: {{Retry-After: 5}}, add: ['Vary: Cookie'], remove: [Server]}}"
    ))
    .await;
    for (target, status, is_edited) in
        [("/", 200, false), ("/", 502, true), ("/?debug=1", 502, false)]
    {
        let head = gateway.get(target, &[&format!("x-status: {status}")]).await.head;
        let has = ["retry-after: 5", "cookie", "server: echo", "vary: accept", "origin"]
            .map(|line| head.contains(line));
        assert_eq!(has, [is_edited, is_edited, !is_edited, true, true], "{head}");
    }
}

#[tokio::test]
#[ignore = "needs Envoy and curl: run scripts/test"]
async fn an_upload_tries_every_node_of_a_priority_before_a_lower_one() {
    let (primary, standby) = (named_upstream("primary").await, named_upstream("standby").await);
    let nodes = [(free_port(), 0), (primary.port(), 0), (standby.port(), -1)]
        .map(|(port, priority)| json!({"host": "127.0.0.1", "port": port, "priority": priority}));
    let gateway = Managed::start("routes: []").await;
    gateway.route("upload", json!({"upstream": {"nodes": nodes}})).await;
    for _ in 0..8 {
        let request = http().post(format!("http://{}/upload", gateway.address()));
        let reply = request.body("x".repeat(500_000)).send().await.unwrap();
        let seen: Value = serde_json::from_slice(&reply.bytes().await.unwrap()).unwrap_or_default();
        assert_eq!(seen["name"], "primary");
    }
}
