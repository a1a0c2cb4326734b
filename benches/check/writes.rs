//! The time of one Admin API write, in a store with few consumers and in one with many.

use crate::support::etcd::Etcd;
use crate::support::server::{FREE_PORTS, Server, ezauthz, folder, http};
use crate::{micros, percentile};
use serde_json::{Value, json};
use std::time::Instant;

const KEY: &str = "the-key-of-the-admin-api-in-the-benchmark";
const WRITES: usize = 100;

fn consumer(n: usize) -> Value {
    let plugins = json!({"key-auth": {"key": format!("key-{n}")}});
    json!({"username": format!("user-{n}"), "group_id": "all", "plugins": plugins})
}

/// The path and the body of the `n`th write of a kind.
fn write(kind: &str, n: usize) -> (String, String) {
    let limit = json!({"limit-count": {"count": n + 1, "time_window": 60}});
    let (path, body) = match kind {
        "consumer" => ("apisix/admin/consumers".to_owned(), consumer(1_000_000 + n)),
        "route" => {
            (format!("apisix/admin/routes/{n}"), json!({"uri": format!("/{n}"), "plugins": limit}))
        }
        "group" => ("apisix/admin/consumer_groups/all".to_owned(), json!({"plugins": limit})),
        "data" => ("v1/data/staff".to_owned(), json!([n])),
        _ => return ("v1/policies/shop".to_owned(), format!("package shop\nmost := {n}")),
    };
    (path, body.to_string())
}

async fn start(store: &Value, consumers: usize) -> Server {
    let group = ("consumer_groups/all".to_owned(), json!({"id": "all", "plugins": {}}));
    let objects = (0..consumers).map(|n| (format!("consumers/user-{n}"), consumer(n)));
    let export = json!({"ezauthz_store": 1, "objects": objects.chain([group]).collect::<Value>()});
    let config = FREE_PORTS.replace("admin: {", &format!("admin: {{key: {KEY}, store: {store}, "));
    let folder = folder(&[("config.yaml", &config), ("export.json", &export.to_string())]);
    let mut import = ezauthz();
    let output = import.args(["admin", "import", "export.json"]).current_dir(&folder).output();
    assert!(output.as_ref().unwrap().status.success(), "{output:?}");
    Server::start_in(folder, &[]).await
}

pub async fn compare() {
    println!("\nwrites (1 in flight)");
    println!("{:<9} {:<9} {:>9} {:>11} {:>11}", "store", "object", "consumers", "p50", "longest");
    let etcd = Etcd::start().await;
    for (name, consumers) in
        [("embedded", 10), ("embedded", 100_000), ("etcd", 10), ("etcd", 100_000)]
    {
        let store = match name {
            "etcd" => json!({"etcd": {"endpoints": [etcd.url], "prefix": format!("/{consumers}")}}),
            _ => json!({"path": "store.redb"}),
        };
        let (server, client) = (start(&store, consumers).await, http());
        for kind in ["consumer", "route", "group", "data", "policy"] {
            let mut times = Vec::new();
            for (path, body) in (0..WRITES).map(|n| write(kind, n)) {
                let request = client.put(format!("http://{}/{path}", server.admin)).body(body);
                let started = Instant::now();
                let reply = request.header("x-api-key", KEY).send().await.unwrap();
                times.push(started.elapsed());
                assert!(reply.status().is_success(), "{:?}", reply.text().await);
            }
            times.sort();
            let (p50, longest) = (percentile(&times, 50), micros(times[WRITES - 1]));
            println!("{name:<9} {kind:<9} {consumers:>9} {p50:>8.0} us {longest:>8.0} us");
        }
    }
}
