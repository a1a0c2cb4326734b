//! Reloads and Admin API writes, on their way to Envoy.

use super::*;
use crate::support::recorder::Recorder;
use axum::response::IntoResponse;
use std::sync::atomic::{AtomicBool, Ordering};

#[tokio::test(flavor = "multi_thread")]
#[ignore = "needs Envoy and curl: run scripts/test"]
async fn no_request_fails_while_upstreams_change() {
    let nodes = [("a", named_upstream("a").await), ("b", named_upstream("b").await)];
    // Each round has a new cluster, behind a DNS name that Envoy must resolve, and a new route.
    let upstream = |round: usize| {
        let node = format!("localhost:{}", nodes[round % 2].1.port());
        json!({"nodes": {node: 1}, "timeout": {"read": 60 + round}})
    };
    let config = |round| format!("routes: [{{uri: /file, upstream: {}}}]", upstream(round));
    let gateway = Managed::start(&config(0)).await;
    gateway.server.put("upstreams/1", &upstream(0)).await;
    gateway.server.put("routes/1", &json!({"uri": "/stored", "upstream_id": 1})).await;

    let is_done = AtomicBool::new(false);
    let load = async |path| {
        let (client, url, mut count) = (http(), format!("http://{}{path}", gateway.address()), 0);
        while !is_done.load(Ordering::Relaxed) {
            assert_eq!(
                client.get(&url).send().await.unwrap().status(),
                200,
                "{path}, after {count}"
            );
            count += 1;
        }
        assert!(count > 20);
    };
    let changes = async {
        for round in 1..=20 {
            gateway.server.put("upstreams/1", &upstream(round)).await;
            // A write is answered only once it serves.
            assert_eq!(gateway.who("/stored", &[]).await, nodes[round % 2].0);
            if round % 5 == 0 {
                assert!(gateway.server.reload(&completed(&config(round))).await);
                assert_eq!(gateway.who("/file", &[]).await, nodes[round % 2].0);
            }
        }
        is_done.store(true, Ordering::Relaxed);
    };
    tokio::join!(changes, load("/file"), load("/file"), load("/stored"), load("/stored"));
}

/// Envoy keeps for each request the routes that it had at the request's start.
#[tokio::test]
#[ignore = "needs Envoy and curl: run scripts/test"]
async fn a_request_that_began_before_a_change_reaches_the_new_upstream() {
    let gateway = Managed::start("routes: []").await;
    let route =
        |upstream| json!({"uri": "/", "vars": [["post_arg.a", "==", "1"]], "upstream": upstream});
    gateway.server.put("routes/1", &route(to(named_upstream("old").await))).await;
    let new = Recorder::start(async |_| "".into_response()).await;
    let node = new.url.trim_start_matches("http://");
    for (pass_host, host) in [("pass", "a"), ("node", node)] {
        let mut stream = TcpStream::connect(gateway.address()).await.unwrap();
        let head = "POST / HTTP/1.1\r\nhost: a\r\ncontent-type: application/x-www-form-urlencoded\r\ncontent-length: 3\r\nexpect: 100-continue\r\n\r\n";
        assert!(exchange(&mut stream, head).await.starts_with("http/1.1 100"));
        let changed = json!({"nodes": {node: 1}, "pass_host": pass_host, "timeout": {"read": 7}});
        gateway.server.put("routes/1", &route(changed)).await;
        let head = exchange(&mut stream, "a=1").await;
        assert!(head.starts_with("http/1.1 200"), "{head}");
        assert_eq!(new.seen().last().unwrap().header("host"), host);
    }
}

#[tokio::test]
#[ignore = "needs Envoy and curl: run scripts/test"]
async fn one_new_route_among_ten_thousand_drains_nothing() {
    let (old, new) = (to(named_upstream("old").await), to(named_upstream("new").await));
    let routes: String =
        (0..10_000).map(|n| format!("  - {{uri: /{n}, upstream: {old}}}\n")).collect();
    let gateway = Managed::start(&format!("routes:\n{routes}")).await;
    let mut stream = TcpStream::connect(gateway.address()).await.unwrap();
    let mut ask = async |path| {
        exchange(&mut stream, &format!("HEAD {path} HTTP/1.1\r\nhost: a\r\n\r\n")).await
    };
    assert!(ask("/9999").await.starts_with("http/1.1 200"));

    // It needs all that could change a listener: the body, ext_proc, a longer Check and an upgrade.
    let plugins = json!({
        "limit-req": {"rate": 1, "burst": 100, "key": "post_arg.user"},
        "limit-conn": {"conn": 9, "burst": 0, "default_conn_delay": 1, "key": "remote_addr"},
        "response-rewrite": {"headers": {"x-new": "1"}},
    });
    let route = json!({"uri": "/new", "upstream": new, "timeout": {"read": 9}, "enable_websocket": true, "plugins": plugins});
    gateway.server.put("routes/new", &route).await;
    // A connection that drains is told to close with its next response.
    let head = ask("/new").await;
    assert!(head.contains("x-new: 1") && !head.contains("connection: close"), "{head}");
    assert!(ask("/0").await.starts_with("http/1.1 200"));
}

#[tokio::test]
#[ignore = "needs Envoy and curl: run scripts/test"]
async fn what_envoy_rejects_is_named_and_the_old_serves_on() {
    let (a, b) = (named_upstream("a").await, named_upstream("b").await);
    let taken = std::net::TcpListener::bind("127.0.0.1:0").unwrap();
    let config = |listen: String, node| {
        completed(&format!(
            "envoy: {{listen: '{listen}'}}\nroutes: [{{uri: /, upstream: {}}}]",
            to(node)
        ))
    };
    let first = config(format!("127.0.0.1:{}", free_port()), a);
    let files = folder(&[("config.yaml", &first), ("system.pem", "no certificate")]);
    let system = files.path().join("system.pem").display().to_string();
    let gateway = Managed::start_in(files, &[("SSL_CERT_FILE", &system)]).await;
    let read = async |path| gateway.server.call(&format!("GET {path}"), &json!({})).await;

    gateway.server.put("routes/1", &json!({"uri": "/stored", "upstream": to(a)})).await;
    let secure = json!({"upstream": {"scheme": "https"}});
    let (status, text) = gateway.server.call("PATCH /apisix/admin/routes/1", &secure).await;
    assert!(status == 400 && text.contains("Envoy rejects the cluster `127_0_0_1"), "{text}");
    assert_eq!(gateway.who("/stored", &[]).await, "a");

    assert!(!gateway.server.reload(&config(taken.local_addr().unwrap().to_string(), b)).await);
    assert_eq!(gateway.who("/", &[]).await, "a");
    let logged = gateway.server.process.nth_logged("Envoy has rejected a resource", 2).await;
    assert!(
        logged["name"] == "envoy.listen" && logged["reason"].to_string().contains("in use"),
        "{logged}"
    );
    let (status, text) = read("/readyz").await;
    assert!(
        status == 200 && text.contains("listener `envoy.listen`") && text.contains("in use"),
        "{text}"
    );
    let metrics = read("/metrics").await.1;
    assert!(
        metrics.contains("ezauthz_envoy_rejected{kind=\"listener\",name=\"envoy.listen\"} 1\n")
    );
    assert!(metrics.contains("ezauthz_envoys_connected 1\n"));

    // The file is tried again, and taken once the port is free.
    let address = taken.local_addr().unwrap().to_string();
    drop(taken);
    gateway.server.process.nth_logged(crate::support::managed::RELOADED, 1).await;
    eventually(async || TcpStream::connect(&address).await.ok()).await.unwrap();
    assert_eq!(crate::support::envoy::curl(&address, "/", &[]).await.json()["name"], "b");
    assert_eq!(read("/readyz").await, (200, "ok\n".to_owned()));
    assert!(!read("/metrics").await.1.contains("envoy_rejected{"));
}

#[tokio::test]
#[ignore = "needs Envoy and curl: run scripts/test"]
async fn an_envoy_that_hangs_delays_one_change_and_catches_up() {
    let (a, b, port) = (named_upstream("a").await, named_upstream("b").await, free_port());
    let config = completed(&format!("envoy: {{listen: '127.0.0.1:{port}'}}\nroutes: []"));
    let server = Server::start_in(folder(&[("config.yaml", &config)]), &[]).await;
    let envoy = own_envoy(&server, &["bootstrap"], |yaml| yaml);
    until_listening(&envoy, port).await;
    envoy.signal("STOP");
    for node in [a, b] {
        server.put("routes/1", &json!({"uri": "/", "upstream": to(node)})).await;
    }
    envoy.signal("CONT");
    let get = async || crate::support::envoy::curl(&format!("127.0.0.1:{port}"), "/", &[]).await;
    let reply = eventually(async || Some(get().await).filter(|reply| reply.status != 503)).await;
    assert_eq!(reply.unwrap().json()["name"], "b");
    assert_eq!(server.process.output().matches("an Envoy is slow").count(), 1);
}
