//! The time from a change until a managed Envoy serves it, among few routes and among many.

use crate::support::managed::{Managed, completed, named_upstream};
use crate::support::server::http;
use serde_json::{Value, json};
use std::time::{Duration, Instant};

const CHANGES: usize = 10;

pub async fn compare() {
    println!("\nchanges (until Envoy serves one)");
    println!("{:<7} {:>7} {:>10} {:>10} {:>10}", "change", "routes", "upstreams", "p50", "longest");
    let node = named_upstream("a").await.to_string();
    // Upstreams that differ in any setting are separate clusters.
    let route = |n: usize, cluster: usize| {
        let upstream = json!({"nodes": {&node: cluster + 1}});
        json!({"uri": format!("/{n}"), "upstream": upstream})
    };
    for (routes, upstreams) in [(10, 10), (10_000, 100), (10_000, 10_000)] {
        let config = |more: Option<Value>| {
            let all = (0..routes).map(|n| route(n, n % upstreams)).chain(more);
            all.fold("routes:".to_owned(), |text, route| text + "\n- " + &route.to_string())
        };
        let (gateway, client) = (Managed::start(&config(None)).await, http());
        for (kind, first) in [("write", routes), ("reload", routes + CHANGES)] {
            let mut times = Vec::new();
            for n in first..first + CHANGES {
                let file = completed(&config(Some(route(n, n))));
                let started = Instant::now();
                match kind {
                    "write" => gateway.server.put(&format!("routes/{n}"), &route(n, n)).await,
                    _ => assert!(gateway.server.reload(&file).await),
                }
                let reply = client.get(format!("http://{}/{n}", gateway.address())).send().await;
                assert_eq!(reply.unwrap().status(), 200);
                times.push(started.elapsed());
            }
            times.sort();
            let [p50, longest] =
                [&times[CHANGES / 2], &times[CHANGES - 1]].map(Duration::as_millis);
            println!("{kind:<7} {routes:>7} {upstreams:>10} {p50:>7} ms {longest:>7} ms");
        }
    }
}
