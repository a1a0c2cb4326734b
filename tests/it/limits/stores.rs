//! One suite for every store, and what each does when Redis fails.

use super::*;
use crate::limits::redis::{self, Node, PASSWORD};
use crate::support::recorder::Recorder;
use axum::response::IntoResponse;
use std::time::{Duration, Instant};

/// A route for each limit, at its position's digit.
const LIMITS: [&str; 9] = [
    "limit-count: {count: 5, time_window: 600, key: arg_u",
    "limit-count: {count: 5, time_window: 600, key: arg_u, window_type: sliding",
    "limit-count: {count: 5, time_window: 86400000, key: arg_u, window_type: approximate_sliding",
    "limit-count: {count: 5, time_window: month, key: arg_u",
    "limit-req: {rate: 0.001, burst: 4, nodelay: true, key: arg_u",
    "limit-count: {rules: [{count: 2, time_window: 600, key: $arg_org}, {count: 1, time_window: 600, key: $arg_u}]",
    "limit-count: {count: 1, time_window: 1, window_type: sliding",
    "limit-req: {rate: 4, burst: 4, key: remote_addr",
    "limit-conn: {default_conn_delay: 0.01, rules: [{conn: 1, burst: 1, key: all}, {conn: 9, burst: 0, key: $arg_u}]",
];

fn config(store: &str) -> String {
    let route = |(number, limit)| {
        format!("  - {{id: {number}, uri: /{number}, plugins: {{{limit}, {store}}}}}}}\n")
    };
    format!(
        "log_level: trace\nroutes:\n{}",
        LIMITS.iter().enumerate().map(route).collect::<String>()
    )
}

async fn serve(store: &str, environment: &[(&str, &str)]) -> (Server, Envoy) {
    let server =
        Server::start_in(folder(&[("config.yaml", &(config(store) + FREE_PORTS))]), environment)
            .await;
    let own_header = Recorder::start(async |seen| {
        if seen.target.contains("hang") {
            std::future::pending::<()>().await;
        }
        [("x-ratelimit-limit", "the upstream's")].into_response()
    });
    let envoy = Envoy::start(
        &server.authz,
        own_header.await.url.trim_start_matches("http://").parse().unwrap(),
        &[],
    )
    .await;
    (server, envoy)
}

async fn suite(server: &Server, envoy: &Envoy) {
    for (limit, settings) in LIMITS.iter().enumerate().take(5) {
        // Text that would be syntax in a key, or pick a cluster's slot.
        for user in ["a", "%7Ba%7D:*%0D%0A%00"] {
            let mut statuses =
                join_all((0..12).map(async |_| status(envoy, &format!("/{limit}?u={user}")).await))
                    .await;
            statuses.sort_unstable();
            assert_eq!(
                statuses,
                [&[200; 5][..], &[503; 7]].concat(),
                "{settings}\n{}",
                server.process.output()
            );
        }
    }
    for (user, remaining) in [("a", "0"), ("new", "4")] {
        let reply =
            http().get(format!("http://{}/1?u={user}", envoy.address)).send().await.unwrap();
        let all = |name| {
            reply
                .headers()
                .get_all(name)
                .iter()
                .map(|value| value.to_str().unwrap())
                .collect::<Vec<_>>()
                .join(",")
        };
        assert_eq!([all("x-ratelimit-limit"), all("x-ratelimit-remaining")], ["5", remaining]);
        assert!(
            (300.0..=600.0).contains(&all("x-ratelimit-reset").parse::<f64>().unwrap()),
            "{reply:?}"
        );
    }
    for (user, want) in [("a", 200), ("a", 503), ("b", 200), ("c", 503)] {
        assert_eq!(status(envoy, &format!("/5?org=o&u={user}")).await, want);
    }

    // Refused requests do not count, so asking all the time does not keep the window shut.
    let started = Instant::now();
    assert_eq!(status(envoy, "/6").await, 200);
    eventually(async || (status(envoy, "/6").await == 200).then_some(())).await.unwrap();
    assert!(started.elapsed() >= Duration::from_secs(1));
    let started = Instant::now();
    assert_eq!(join_all((0..3).map(|_| status(envoy, "/7"))).await, [200; 3]);
    assert!(started.elapsed() >= Duration::from_millis(499));

    let mut held: futures_util::stream::FuturesUnordered<_> =
        (0..3).map(|_| status(envoy, "/8?hang&u=a")).collect();
    assert_eq!(futures_util::StreamExt::next(&mut held).await, Some(503));
    drop(held);
    eventually(async || (status(envoy, "/8?u=a").await == 200).then_some(())).await.unwrap();
    assert!(!server.process.output().contains(PASSWORD));
}

/// How many keys there are. Each has the format's version, and expires.
fn keys_in(node: &Node) -> usize {
    let keys: Vec<String> = node.run("KEYS *");
    for key in &keys {
        let is_plain =
            key.bytes().all(|byte| byte.is_ascii_alphanumeric() || b":{}".contains(&byte));
        assert!(
            key.starts_with("ezauthz:1:")
                && is_plain
                && node.run::<i64>(&format!("PTTL {key}")) != -1,
            "{key}"
        );
    }
    keys.len()
}

async fn eventually_is(envoy: &Envoy, target: &str, want: u16) {
    eventually(async || (status(envoy, target).await == want).then_some(())).await.unwrap();
}

#[tokio::test]
#[ignore = "needs Envoy: run scripts/test"]
async fn in_memory() {
    let (server, envoy) = serve("policy: local", &[]).await;
    suite(&server, &envoy).await;
    std::fs::write(server.path("config.yaml"), config("rejected_code: 429") + FREE_PORTS).unwrap();
    server.process.nth_logged("reloaded the configuration", 1).await;
    assert_eq!(status(&envoy, "/0?u=a").await, 429);
}

#[tokio::test]
#[ignore = "needs Envoy and redis-server: run scripts/test"]
async fn in_redis() {
    let node = Node::start("").await;
    let (server, envoy) = serve(&node.settings(), &[]).await;
    suite(&server, &envoy).await;
    assert!(keys_in(&node) >= 14);

    node.run::<()>("SCRIPT FLUSH");
    assert_eq!(status(&envoy, "/0?u=a").await, 503);
    node.run::<()>("CONFIG RESETSTAT");
    assert_eq!(status(&envoy, "/5?org=new&u=new").await, 200);
    let counted: String = node.run("INFO commandstats");
    assert!(
        counted.contains("cmdstat_evalsha:calls=1,") && !counted.contains("cmdstat_eval:"),
        "{counted}"
    );

    node.run::<()>("ACL SETUSER default >second");
    std::fs::write(
        server.path("config.yaml"),
        config(&node.settings().replace(PASSWORD, "second")) + FREE_PORTS,
    )
    .unwrap();
    server.process.nth_logged("reloaded the configuration", 1).await;
    assert_eq!(status(&envoy, "/0?u=a").await, 503);
}

#[tokio::test]
#[ignore = "needs Envoy and redis-server: run scripts/test"]
async fn in_redis_with_tls_a_user_and_a_database() {
    let (node, settings, roots) = Node::guarded().await;
    let (server, envoy) = serve(&settings, &[("SSL_CERT_FILE", &roots)]).await;
    suite(&server, &envoy).await;
    let spaces: String = node.run("INFO keyspace");
    assert!(spaces.contains("db3:") && !spaces.contains("db0:"), "{spaces}");
    assert_eq!(node.refusals(), []);
    for (more, want) in [("", 500), (", redis_ssl_verify: false", 503)] {
        let (_server, envoy) = serve(&format!("{settings}{more}"), &[]).await;
        assert_eq!(status(&envoy, "/0?u=a").await, want);
    }
}

#[tokio::test]
#[ignore = "needs Envoy and redis-server: run scripts/test"]
async fn in_a_cluster() {
    let (nodes, settings) = redis::cluster().await;
    let (server, envoy) = serve(&settings, &[]).await;
    suite(&server, &envoy).await;
    assert!(nodes.iter().all(|node| keys_in(node) > 0));
    nodes.iter().for_each(|node| node.run("SCRIPT FLUSH"));
    assert_eq!(status(&envoy, "/0?u=a").await, 503);
    assert!(nodes.iter().all(|node| node.refusals().is_empty()));
}

#[tokio::test]
#[ignore = "needs Envoy and redis-server-7.0: run scripts/test"]
async fn in_a_cluster_of_redis_7_0() {
    let (nodes, settings) = redis::cluster_of("redis-server-7.0").await;
    assert!(nodes[0].run::<String>("INFO server").contains("redis_version:7.0."));
    let (server, envoy) = serve(&settings, &[]).await;
    suite(&server, &envoy).await;
    assert!(nodes.iter().all(|node| keys_in(node) > 0 && node.refusals().is_empty()));
}

#[tokio::test]
#[ignore = "needs Envoy, redis-server-6.2 and valkey-server: run scripts/test"]
async fn in_redis_6_and_in_valkey() {
    for program in ["redis-server-6.2", "valkey-server"] {
        let node = Node::start_program(program, free_port(), "", &[]).await;
        let (server, envoy) = serve(&node.settings(), &[]).await;
        suite(&server, &envoy).await;
        assert!(keys_in(&node) >= 14);
    }
}

#[tokio::test]
#[ignore = "needs Envoy and redis-server: run scripts/test"]
async fn a_shard_that_hangs_fails_only_its_own_keys() {
    let (nodes, settings) = redis::cluster().await;
    let (_server, envoy) = serve(&settings, &[]).await;
    let round = async || {
        join_all((0..20).map(async |user| status(&envoy, &format!("/0?u={user}")).await)).await
    };
    assert_eq!(round().await, [200; 20]);
    let lost = keys_in(&nodes[2]);
    nodes[2].process.signal("STOP");
    for _ in 0..3 {
        let statuses = round().await;
        assert_eq!(statuses.iter().filter(|status| **status != 200).count(), lost, "{statuses:?}");
    }
    nodes[2].process.signal("CONT");
    eventually(async || (!round().await.contains(&500)).then_some(())).await.unwrap();
}

#[tokio::test]
#[ignore = "needs Envoy and redis-server: run scripts/test"]
async fn a_full_redis_takes_no_new_key_and_keeps_the_spent_ones() {
    let node = Node::start("").await;
    let (_server, envoy) = serve(&node.settings(), &[]).await;
    for limit in 0..5 {
        eventually_is(&envoy, &format!("/{limit}?u=spent"), 503).await;
    }
    node.run::<()>("CONFIG SET maxmemory 1");
    for limit in 0..5 {
        let ask = async |user| status(&envoy, &format!("/{limit}?u={user}")).await;
        assert_eq!([ask("new").await, ask("spent").await], [500, 503], "{limit}");
    }
}

#[tokio::test]
#[ignore = "needs Envoy and redis-server: run scripts/test"]
async fn behind_sentinel_and_through_a_failover() {
    let (mut nodes, settings) = redis::sentinels("redis-server", 1).await;
    let (server, envoy) = serve(&settings, &[]).await;
    suite(&server, &envoy).await;
    assert!(nodes.iter().all(|node| node.refusals().is_empty()));
    drop(nodes.remove(0));
    assert_eq!(status(&envoy, "/0?u=a").await, 500);
    eventually_is(&envoy, "/0?u=a", 503).await;
    assert_eq!(status(&envoy, "/0?u=after").await, 200);
}

#[tokio::test]
#[ignore = "needs Envoy and redis-server: run scripts/test"]
async fn a_redis_that_hangs_or_restarts_is_outlasted() {
    let node = Node::start("").await;
    let (server, strict) = serve(&node.settings(), &[]).await;
    let (_other, lenient) =
        serve(&format!("{}, allow_degradation: true", node.settings()), &[]).await;
    assert_eq!([status(&strict, "/0?u=a").await, status(&lenient, "/0?u=a").await], [200; 2]);

    // Envoy's own timeout would give 503.
    node.process.signal("STOP");
    for target in ["/0?u=a", "/8?u=a"] {
        assert_eq!(
            join_all([status(&strict, target), status(&strict, target), status(&lenient, target)])
                .await,
            [500, 500, 200]
        );
    }
    server.process.line_with("limit-count: Redis: it gave no answer in 1s").await;
    node.process.signal("CONT");
    eventually_is(&strict, "/0?u=b", 200).await;

    let port = node.port;
    drop(node);
    assert_eq!([status(&strict, "/0?u=c").await, status(&lenient, "/0?u=c").await], [500, 200]);
    let node = Node::start_at(port, "", &[]).await;
    assert_eq!(status(&strict, "/0?u=c").await, 200);
    drop(node);
    let _node = Node::start_at(port, "", &[]).await;
    assert_eq!(status(&strict, "/0?u=c").await, 200, "a stale connection costs no request");
}

#[tokio::test]
#[ignore = "needs Envoy and redis-server: run scripts/test"]
async fn a_request_waits_once_for_a_redis_that_hangs() {
    let node = Node::start("").await;
    let shared = format!("key: uri, allow_degradation: true, {}", node.settings());
    let server = Server::start(&format!(
        "global_rules: [{{id: 1, plugins: {{limit-count: {{count: 1, time_window: 600, {shared}}}}}}}]
routes:
  - uri: /*
    plugins:
      limit-req: {{rate: 1000, burst: 9, {shared}}}
      limit-conn: {{conn: 9, burst: 0, default_conn_delay: 0, {shared}}}
"
    ))
    .await;
    let envoy = Envoy::start(&server.authz, upstream().await, &[]).await;
    assert_eq!([status(&envoy, "/").await, status(&envoy, "/").await], [200, 503]);
    node.process.signal("STOP");
    assert_eq!(status(&envoy, "/").await, 200);
    for (limit, cause) in [
        (r#""error":"limit-count:"#, "gave no answer in 1s"),
        ("limit-req:", "has stopped answering"),
        ("limit-conn cannot", "has stopped answering"),
    ] {
        let line = server.process.line_with(limit).await;
        assert!(line.contains(cause), "{line}");
    }
    node.process.signal("CONT");
    eventually_is(&envoy, "/", 503).await;
}
