//! etcd's history and its quota.

use super::*;

const QUOTA: &str = "--quota-backend-bytes 8000000";

async fn put_document(node: &Node) {
    node.call("PUT /v1/data/list", json!({"padding": "x".repeat(400_000)})).await;
}

/// It writes the whole document again.
async fn edit(node: &Node, number: usize) -> (u16, Value) {
    node.send("PUT /v1/data/list/number", number).await
}

fn revision(etcd: &Etcd) -> Value {
    serde_json::from_str::<Value>(&etcd.control("get -w json none")).unwrap()["header"]["revision"]
        .take()
}

fn has_history(etcd: &Etcd, revision: &Value) -> bool {
    let mut get = std::process::Command::new("etcdctl");
    get.args(["--endpoints", &etcd.url, "get", "none", "--rev", &revision.to_string()]);
    get.output().unwrap().status.success()
}

#[tokio::test]
#[ignore = "needs etcd: run scripts/test"]
async fn edits_never_fill_an_etcd_that_is_ours_alone() {
    let etcd = Etcd::start_with("http", QUOTA, &[]).await;
    let (one, other) = two_nodes(&etcd).await;
    put_document(&one).await;
    for number in 0..60 {
        let reply = edit([&one, &other][number % 2], number).await;
        assert_eq!(reply.0, 204, "{number}: {reply:?}");
    }
    one.add_consumer("ana").await;
    comes_to(&other, "ana", 200).await;
}

#[tokio::test]
#[ignore = "needs etcd: run scripts/test"]
async fn a_shared_etcd_is_compacted_only_after_much_of_our_writing() {
    for (setting, is_compacted) in [("", true), ("compact: false", false)] {
        let etcd = Etcd::start().await;
        etcd.control("put /other/key value");
        let early = revision(&etcd);
        let store = format!("store: {{etcd: {{endpoints: '{}', {setting}}}}}", etcd.url);
        let node = Node::start("routes: []", &store).await;
        for _ in 0..3 {
            put_document(&node).await;
        }
        assert!(has_history(&etcd, &early));
        let count = json!({"revision": revision(&etcd), "bytes": 128 << 20});
        etcd.put("/ezauthz/store.history", &count);
        assert_eq!(edit(&node, 1).await.0, 204);
        assert_eq!(has_history(&etcd, &early), !is_compacted);
    }
}

#[tokio::test]
#[ignore = "needs etcd: run scripts/test"]
async fn a_full_etcd_shows_on_every_node_and_still_revokes() {
    let etcd = Etcd::start_with("http", QUOTA, &[]).await;
    etcd.control("put /other/key value");
    let (one, other) = two_nodes(&etcd).await;
    one.add_consumer("bo").await;
    one.call("PUT consumers/ana", "{}").await;
    let credential = json!({"plugins": {"key-auth": {"key": "key-of-ana"}}});
    one.call("PUT consumers/ana/credentials/a", credential).await;
    put_document(&one).await;
    let mut numbers = 0..;
    let refused = async || Some(edit(&one, numbers.next()?).await).filter(|reply| reply.0 != 204);
    assert_says(&eventually(refused).await.unwrap(), 503, "etcdctl alarm disarm");
    for node in [&one, &other] {
        node.shows("store_full 1").await;
        node.process.line_with("etcdctl defrag").await;
    }

    for name in ["ana", "bo"] {
        comes_to(&other, name, 200).await;
        one.call(&format!("DELETE consumers/{name}"), "").await;
        assert_eq!(one.as_consumer(name).await, 401);
        comes_to(&other, name, 401).await;
    }
    let late = Node::start("routes: []", &store(&etcd)).await;
    assert_eq!(late.as_consumer("ana").await, 401);

    for command in
        [&format!("compact --physical {}", revision(&etcd)), "defrag --cluster", "alarm disarm"]
    {
        etcd.control(command);
    }
    other.shows("store_full 0").await;
    one.add_consumer("cy").await;
    comes_to(&other, "cy", 200).await;
}

#[tokio::test]
#[ignore = "needs etcd: run scripts/test"]
async fn a_snapshot_does_not_undo_a_deletion_in_a_full_etcd() {
    let mut etcd = Etcd::start_with("http", QUOTA, &[]).await;
    let (one, other) = two_nodes(&etcd).await;
    one.add_consumer("ana").await;
    comes_to(&other, "ana", 200).await;
    etcd.while_stopped("cp -r data snapshot").await;
    let fill = format!(
        "while head -c 1000000 /dev/zero | etcdctl --endpoints {} put /other; do :; done",
        etcd.url
    );
    std::process::Command::new("sh").args(["-c", &fill]).output().unwrap();
    for node in [&one, &other] {
        node.shows("store_full 1").await;
    }
    one.call("DELETE consumers/ana", "").await;
    comes_to(&other, "ana", 401).await;

    etcd.while_stopped("rm -r data; mv snapshot data").await;
    for node in [&one, &other] {
        node.process.line_with("gone back to an older state, which").await;
        assert_eq!(node.as_consumer("ana").await, 401);
    }
}
