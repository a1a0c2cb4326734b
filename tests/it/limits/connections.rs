//! `limit-conn` through real Envoy: every way in which a request ends frees its slot.

use super::*;
use crate::limits::redis::Node;
use serde::Deserialize;
use serde_json::Value;
use std::net::SocketAddr;
use std::time::{Duration, Instant};
use tokio::io::{AsyncReadExt, AsyncWriteExt};
use tokio::net::{TcpListener, TcpStream};

const WITHOUT_FILTER: (&str, &str) = (
    "- name: envoy.filters.http.ext_proc\n",
    "- name: envoy.filters.http.ext_proc\n                    disabled: true\n",
);

async fn head_of(stream: &mut TcpStream) -> Option<String> {
    let mut head = Vec::new();
    while !head.ends_with(b"\r\n\r\n") {
        head.push(stream.read_u8().await.ok()?);
    }
    String::from_utf8(head).ok()
}

/// Accepts WebSockets, and resets one when it gets a byte. Streams `/stream` without end, ends
/// `/trailers` with some, and answers the rest at once.
async fn slow_upstream() -> SocketAddr {
    let listener = TcpListener::bind("127.0.0.1:0").await.unwrap();
    let address = listener.local_addr().unwrap();
    tokio::spawn(async move {
        while let Ok((mut stream, _)) = listener.accept().await {
            tokio::spawn(async move {
                let reply = match head_of(&mut stream).await?.split(' ').nth(1)? {
                    "/socket" => {
                        "101 Switching Protocols\r\nconnection: upgrade\r\nupgrade: websocket\r\n\r\n"
                    }
                    "/stream" => "200 OK\r\ntransfer-encoding: chunked\r\n\r\n1\r\na\r\n",
                    "/reset" => return stream.set_zero_linger().ok(),
                    _ => "200 OK\r\nconnection: close\r\ncontent-length: 0\r\n\r\n",
                };
                stream.write_all(format!("HTTP/1.1 {reply}").as_bytes()).await.ok()?;
                stream.read_u8().await.ok()?;
                stream.set_zero_linger().ok()
            });
        }
    });
    address
}

/// The connection stays open, if the request passes. The error is the refusal's head.
async fn open(envoy: &Envoy, path: &str) -> Result<TcpStream, String> {
    let mut stream = TcpStream::connect(&envoy.address).await.unwrap();
    let upgrade =
        if path == "/socket" { "connection: upgrade\r\nupgrade: websocket\r\n" } else { "" };
    stream
        .write_all(
            format!("GET {path} HTTP/1.1\r\nhost: api.example.com\r\n{upgrade}\r\n").as_bytes(),
        )
        .await
        .unwrap();
    let head = head_of(&mut stream).await.unwrap();
    if head.starts_with("HTTP/1.1 101") || head.starts_with("HTTP/1.1 200") {
        Ok(stream)
    } else {
        Err(head)
    }
}

/// Takes all three slots, which shows that they were free, and finds that there is no fourth.
async fn fill(envoy: &Envoy, path: &str) -> Vec<TcpStream> {
    let mut held = Vec::new();
    for _ in 0..3 {
        held.push(eventually(async || open(envoy, path).await.ok()).await.expect("a free slot"));
    }
    let refusal = open(envoy, path).await.unwrap_err();
    assert!(refusal.starts_with("HTTP/1.1 429"), "{refusal}");
    assert!(
        refusal.contains("\nretry-after: 1\r") && refusal.contains("\nx-request-id: "),
        "{refusal}"
    );
    held
}

fn config(store: &str) -> String {
    let limit = format!(
        "conn: 2, burst: 1, default_conn_delay: 0.3, key: remote_addr, rejected_code: 429, rejected_msg: Busy, {store}"
    );
    format!(
        "routes: [{{id: chat, uri: /*, plugins: {{limit-conn: {{{limit}}}}}}}, {{uri: /free, plugins: {{}}}}]"
    )
}

async fn every_end_frees_its_slot(store: &str) {
    let (server, upstream) = (Server::start(&config(store)).await, slow_upstream().await);
    let envoy = Envoy::start(&server.authz, upstream, &[]).await;
    let started = Instant::now();
    let sockets = fill(&envoy, "/socket").await;
    assert!(started.elapsed() >= Duration::from_millis(300), "the third waits");
    let refused = http().get(format!("http://{}/", envoy.address)).send().await.unwrap();
    assert_eq!(
        refused.headers().get_all("content-type").iter().collect::<Vec<_>>(),
        ["text/plain; charset=utf-8"]
    );
    assert_eq!(
        (refused.text().await.unwrap(), status(&envoy, "/free").await),
        ("{\"error_msg\":\"Busy\"}\n".to_owned(), 200)
    );
    drop(sockets);

    drop(fill(&envoy, "/stream").await);
    let mut reset = fill(&envoy, "/socket").await;
    for socket in &mut reset {
        socket.write_all(b"x").await.unwrap();
    }
    for (path, want) in [("/", 200), ("/reset", 503)].repeat(4) {
        eventually(async || (status(&envoy, path).await == want).then_some(())).await.unwrap();
    }
    let _open_when_killed = fill(&envoy, "/socket").await;
    drop(envoy);
    fill(&Envoy::start(&server.authz, upstream, &[]).await, "/socket").await;
    assert!(!server.process.output().contains(r#""level":"error""#), "{}", server.process.output());
}

#[tokio::test]
#[ignore = "needs Envoy: run scripts/test"]
async fn in_memory() {
    every_end_frees_its_slot("policy: local").await;
}

#[tokio::test]
#[ignore = "needs Envoy and redis-server: run scripts/test"]
async fn in_redis() {
    let redis = Node::start("").await;
    every_end_frees_its_slot(&redis.settings()).await;
}

#[tokio::test]
#[ignore = "needs Envoy and redis-server: run scripts/test"]
async fn a_killed_nodes_slots_end_and_a_long_requests_does_not() {
    let (redis, upstream) = (Node::start("").await, slow_upstream().await);
    let config = config(&redis.settings());
    let (lasting, mut doomed) = (Server::start(&config).await, Server::start(&config).await);
    let (envoy, other) = (
        Envoy::start(&lasting.authz, upstream, &[]).await,
        Envoy::start(&doomed.authz, upstream, &[]).await,
    );
    let _long = open(&envoy, "/socket").await.unwrap();
    let _orphans = [open(&other, "/socket").await.unwrap(), open(&other, "/socket").await.unwrap()];
    doomed.process.signal("KILL");
    doomed.process.exit().await;
    assert!(open(&envoy, "/socket").await.is_err());
    let [key] = &redis.run::<Vec<String>>("KEYS *:slots:*")[..] else { panic!() };
    assert!((1..=30_000).contains(&redis.run::<i64>(&format!("PTTL {key}"))));

    // The long request's first lease has ended before theirs.
    let _first = eventually(async || open(&envoy, "/socket").await.ok()).await.unwrap();
    let _second = eventually(async || open(&envoy, "/socket").await.ok()).await.unwrap();
    assert!(open(&envoy, "/socket").await.is_err());
}

#[tokio::test]
#[ignore = "needs Envoy and redis-server: run scripts/test"]
async fn a_slot_that_could_not_be_freed_is_freed_later() {
    let redis = Node::start("").await;
    let server = Server::start(&config(&redis.settings())).await;
    let envoy = Envoy::start(&server.authz, slow_upstream().await, &[]).await;
    let held = open(&envoy, "/socket").await.unwrap();
    let [key] = &redis.run::<Vec<String>>("KEYS *:slots:*")[..] else { panic!() };
    redis.run::<()>("ACL SETUSER default -evalsha");
    // Now only freeing ends it.
    redis.run::<()>(&format!("PERSIST {key}"));
    drop(held);
    eventually(async || redis.refusals().pop()).await.unwrap();
    redis.run::<()>("ACL SETUSER default +evalsha");
    let is_gone = || !redis.run::<bool>(&format!("EXISTS {key}"));
    eventually(async || is_gone().then_some(())).await.unwrap();
}

#[tokio::test]
#[ignore = "needs Envoy and redis-server: run scripts/test"]
async fn a_stream_may_go_to_another_node_and_a_drain_frees_its_slots() {
    let redis = Node::start("").await;
    let config = config(&redis.settings());
    let mut nodes = [Server::start(&config).await, Server::start(&config).await];
    let envoy =
        crate::limits::fleet::envoy_before([&nodes[0], &nodes[1]], slow_upstream().await).await;
    assert_eq!(status(&envoy, "/free").await, 200);
    let _held = fill(&envoy, "/socket").await;
    for node in &mut nodes {
        node.process.signal("TERM");
        assert_eq!(node.process.nth_logged("stopped", 1).await["complete"], true);
    }
    assert_eq!(redis.run::<Vec<String>>("KEYS *:slots:*"), [""; 0]);
}

#[tokio::test]
#[ignore = "needs Envoy: run scripts/test"]
async fn without_the_filter_no_more_pass_than_the_limit_has_room_for() {
    let (server, upstream) = (Server::start(&config("policy: local")).await, slow_upstream().await);
    let envoy = Envoy::start(&server.authz, upstream, &[WITHOUT_FILTER]).await;
    let mut statuses = join_all((0..9).map(|_| status(&envoy, "/"))).await;
    statuses.sort_unstable();
    assert_eq!(statuses, [200, 200, 200, 500, 500, 500, 500, 500, 500]);
    assert_eq!([status(&envoy, "/").await, status(&envoy, "/free").await], [500, 200]);
    let line =
        server.process.line_with(r#""remedy":"add the filter envoy.filters.http.ext_proc"#).await;
    assert!(line.contains(r#""level":"error""#) && line.contains(r#""route":"chat""#), "{line}");

    let mended = Envoy::start(&server.authz, upstream, &[]).await;
    fill(&mended, "/socket").await;
}

#[tokio::test]
#[ignore = "needs Envoy: run scripts/test"]
async fn without_the_filter_a_limit_that_may_degrade_only_logs() {
    let server = Server::start(&config("allow_degradation: true")).await;
    let envoy = Envoy::start(&server.authz, slow_upstream().await, &[WITHOUT_FILTER]).await;
    let is_logged = async || {
        assert_eq!(status(&envoy, "/").await, 200);
        server.process.output().contains("opens no ext_proc stream").then_some(())
    };
    eventually(is_logged).await.unwrap();
}

#[tokio::test]
#[ignore = "needs Envoy and redis-server: run scripts/test"]
async fn a_node_whose_streams_all_go_to_another_refuses_nobody() {
    let redis = Node::start("").await;
    let config = config(&redis.settings());
    let (checking, counting) = (Server::start(&config).await, Server::start(&config).await);
    let socket =
        |server: &Server| format!("port_value: {}}}", server.authz.rsplit(':').next().unwrap());
    let (own, other) = (socket(&checking), socket(&counting));
    let changes = [(&*own, &*own.replace('}', " }")), (&*own, &*other)];
    let envoy = Envoy::start(&checking.authz, slow_upstream().await, &changes).await;
    for _ in 0..2 {
        drop(fill(&envoy, "/socket").await);
    }
    assert!(!checking.process.output().contains("error:proxy"));
}

#[tokio::test]
#[ignore = "needs Envoy: run scripts/test"]
async fn a_delay_beyond_envoys_timeout_keeps_its_slot() {
    let server = Server::start(&config("policy: local").replace("delay: 0.3", "delay: 2")).await;
    let changes = [(
        "5s\n                          # ezauthz asks",
        "1s\n                          # ezauthz asks",
    )];
    let envoy = Envoy::start(&server.authz, slow_upstream().await, &changes).await;
    let mut held = Vec::new();
    for _ in 0..3 {
        held.push(open(&envoy, "/socket").await.unwrap());
    }
    assert!(open(&envoy, "/socket").await.unwrap_err().starts_with("HTTP/1.1 429"));
}

/// The `spec` of the object of this kind in a file of `deploy/`.
fn deployed(file: &str, kind: &str) -> Value {
    let text = std::fs::read_to_string(repository(&format!("deploy/{file}"))).unwrap();
    let mut objects =
        serde_yaml::Deserializer::from_str(&text).map(|one| Value::deserialize(one).unwrap());
    objects.find(|object| object["kind"] == kind).unwrap()["spec"].take()
}

/// What Envoy Gateway 1.9 makes of the policy.
fn envoy_gateways_filter() -> Value {
    let policy = &deployed("envoy-gateway/gateway.yaml", "EnvoyExtensionPolicy")["extProc"][0];
    let headers = |way| policy["processingMode"].get(way).map_or("SKIP", |_| "SEND");
    json!({
        "@type": "type.googleapis.com/envoy.extensions.filters.http.ext_proc.v3.ExternalProcessor",
        "grpc_service": {"envoy_grpc": {}, "timeout": "10s"},
        "processing_mode": {"request_header_mode": headers("request"), "response_header_mode": headers("response")},
        "allow_mode_override": policy["processingMode"]["allowModeOverride"],
        "failure_mode_allow": policy["failOpen"],
        "message_timeout": policy["messageTimeout"],
        "metadata_options": {"forwarding_namespaces": {"untyped": policy["metadata"]["accessibleNamespaces"]}},
    })
}

#[tokio::test]
#[ignore = "needs Envoy: run scripts/test"]
async fn the_filters_of_the_mesh_attachments_count() {
    let istio = |file| {
        deployed(file, "EnvoyFilter")["configPatches"][0]["patch"]["value"]["typed_config"].take()
    };
    for mut filter in
        [istio("istio/ingress.yaml"), istio("istio/egress.yaml"), envoy_gateways_filter()]
    {
        filter["grpc_service"]["envoy_grpc"]["cluster_name"] = json!("ezauthz_slots");
        let router = "- name: envoy.filters.http.router";
        let added = format!(
            "- {}\n                  {router}",
            json!({"name": "mesh", "typed_config": filter})
        );
        let server = Server::start(&config("policy: local")).await;
        let changes = [WITHOUT_FILTER, (router, &*added)];
        let envoy = Envoy::start(&server.authz, slow_upstream().await, &changes).await;
        for path in ["/socket", "/stream"] {
            let _held = fill(&envoy, path).await;
            assert_eq!(status(&envoy, "/free").await, 200);
        }
    }
}

#[tokio::test]
#[ignore = "needs Envoy: run scripts/test"]
async fn other_routes_open_no_stream() {
    let server = Server::start(&config("policy: local")).await;
    let closed = format!(
        "socket_address: {{address: 127.0.0.1, port_value: {}}}",
        crate::support::process::free_port()
    );
    let ours = format!(
        "socket_address: {{address: 127.0.0.1, port_value: {}}}",
        server.authz.rsplit(':').next().unwrap()
    );
    let changes = [
        (&*ours, &*ours.replace('}', " }")),
        (&*ours, &*closed),
        ("failure_mode_allow: true", "failure_mode_allow: false"),
    ];
    let envoy = Envoy::start(&server.authz, slow_upstream().await, &changes).await;
    assert_eq!([status(&envoy, "/free").await, status(&envoy, "/").await], [200, 500]);
}
