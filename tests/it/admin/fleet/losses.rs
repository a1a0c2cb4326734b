//! An etcd that has lost its keys, or gone back to older ones.

use super::*;

/// It has a guarded route and `ana`, and so has `backup.json`.
async fn backed_up(etcd: &Etcd) -> Node {
    let node = Node::start("routes: []", &store(etcd)).await;
    node.call("PUT routes/1", guarded()).await;
    node.add_consumer("ana").await;
    assert_eq!(run(node.folder.path(), "admin export backup.json").0, 0);
    node
}

async fn is_noted_as_lost(etcd: &Etcd) {
    let is_noted = || etcd.control("get /ezauthz/store.identity").contains(r#""lost":true"#);
    eventually(async || is_noted().then_some(())).await.unwrap();
}

#[tokio::test]
#[ignore = "needs etcd: run scripts/test"]
async fn no_node_starts_on_a_wiped_etcd_until_an_import_or_a_reset() {
    for (remedy, status) in [("admin import backup.json", 200), ("admin reset", 404)] {
        let mut etcd = Etcd::start().await;
        let node = backed_up(&etcd).await;
        node.call("DELETE consumers/ana", "").await;
        assert!(run(node.folder.path(), "admin reset").1.contains("--replace"));
        etcd.while_stopped("rm -r data").await;
        is_noted_as_lost(&etcd).await;
        let text = refusal_to_start(node.folder.path()).await;
        assert!(text.contains("lost its keys") && text.contains("admin reset"), "{text}");
        assert_says(&node.send("PUT consumers/bo", "{}").await, 503, "admin import");
        assert_eq!(node.as_consumer("ana").await, 401);

        assert_eq!(run(node.folder.path(), remedy).0, 0);
        comes_to(&node, "ana", status).await;
        let late = Node::start("routes: []", &store(&etcd)).await;
        assert_eq!(late.as_consumer("ana").await, status);
        late.call("PUT routes/1", guarded()).await;
        late.add_consumer("bo").await;
        comes_to(&node, "bo", 200).await;
    }
}

#[tokio::test]
#[ignore = "needs etcd: run scripts/test"]
async fn a_new_nodes_writes_to_a_wiped_etcd_lift_no_guard() {
    let mut etcd = Etcd::start().await;
    let node = backed_up(&etcd).await;
    node.process.signal("STOP");
    etcd.while_stopped("rm -r data").await;
    let new = Node::start("routes: []", &store(&etcd)).await;
    for _ in 0..5 {
        new.call("PUT routes/1", json!({"uri": "/*", "plugins": {}})).await;
    }
    node.process.signal("CONT");
    node.process.line_with("was replaced by another").await;
    node.shows("store_down 1").await;
    assert_eq!([node.as_consumer("ana").await, node.as_consumer("bo").await], [200, 401]);
    assert_says(&node.send("PUT consumers/bo", "{}").await, 503, "admin import --replace");
    comes_to(&new, "bo", 503).await;
    assert!(refusal_to_start(node.folder.path()).await.contains("admin import --replace"));
    assert!(run(node.folder.path(), "admin export backup.json").1.contains("has lost writes"));
    assert_eq!(node.as_consumer("ana").await, 200);

    assert_eq!(run(node.folder.path(), "admin import --replace backup.json").0, 0);
    comes_to(&new, "bo", 401).await;
    node.shows("store_down 0").await;
    node.add_consumer("bo").await;
    comes_to(&new, "bo", 200).await;
}

#[tokio::test]
#[ignore = "needs etcd: run scripts/test"]
async fn an_older_snapshot_revives_nobody_until_it_is_accepted() {
    // With fewer writes since than were lost, with more, and with more than the head has marks for.
    for writes in [0, 3, 40] {
        let mut etcd = Etcd::start().await;
        let node = backed_up(&etcd).await;
        etcd.while_stopped("cp -r data snapshot").await;
        let deleted = async || (node.send("DELETE consumers/ana", "").await.0 == 200).then_some(());
        eventually(deleted).await.unwrap();
        node.process.signal("STOP");
        etcd.while_stopped("rm -r data; mv snapshot data").await;
        let new = Node::start("routes: []", &store(&etcd)).await;
        for _ in 0..writes {
            new.add_consumer("bo").await;
        }
        node.process.signal("CONT");
        is_noted_as_lost(&etcd).await;
        comes_to(&new, "ana", 503).await;
        assert_eq!(node.as_consumer("ana").await, 401);
        for node in [&node, &new] {
            node.process.line_with("gone back to an older state, which").await;
            assert_says(&node.send("PUT consumers/cy", "{}").await, 503, "its own export");
        }

        assert!(run(node.folder.path(), "admin export backup.json").1.contains("has lost writes"));
        for command in ["admin export now.json", "admin import --replace now.json"] {
            assert_eq!(run(node.folder.path(), command).0, 0);
        }
        comes_to(&node, "ana", 200).await;
        node.add_consumer("cy").await;
        comes_to(&new, "cy", 200).await;
    }
}

#[tokio::test]
#[ignore = "needs etcd: run scripts/test"]
async fn objects_that_vanish_from_under_the_head_lift_no_guard() {
    for (is_imported, keys) in
        [(false, "/ezauthz/store/routes/"), (true, "/ezauthz/store.imported/")]
    {
        let etcd = Etcd::start().await;
        let node = backed_up(&etcd).await;
        let restore =
            || assert_eq!(run(node.folder.path(), "admin import --replace backup.json").0, 0);
        if is_imported {
            restore();
        }
        node.add_consumer("bo").await;
        etcd.control(&format!("del --prefix {keys}"));
        node.process.line_with("lacks objects").await;
        node.shows("store_down 1").await;
        assert_eq!([node.as_consumer("bo").await, node.as_consumer("cy").await], [200, 401]);
        assert!(refusal_to_start(node.folder.path()).await.contains("lacks objects"));
        assert_eq!(run(node.folder.path(), "admin export backup.json").0, 1);

        restore();
        comes_to(&node, "bo", 401).await;
        node.add_consumer("cy").await;
    }
}
