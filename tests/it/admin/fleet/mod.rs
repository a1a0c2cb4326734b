//! Several nodes on one etcd.

mod imports;
mod losses;
mod space;
mod unfit;

use super::stores::refusal_to_start;
use super::*;
use crate::support::etcd::Etcd;
use crate::support::pki::Authority;
use crate::support::process::{Process, free_port};
use futures_util::future::join_all;

fn store(etcd: &Etcd) -> String {
    format!("store: {{etcd: {{endpoints: '{}'}}}}", etcd.url)
}

async fn two_nodes(etcd: &Etcd) -> (Node, Node) {
    let nodes = (
        Node::start("routes: []", &store(etcd)).await,
        Node::start("routes: []", &store(etcd)).await,
    );
    nodes.0.call("PUT routes/1", guarded()).await;
    nodes
}

async fn comes_to(node: &Node, name: &str, status: u16) {
    let came = eventually(async || (node.as_consumer(name).await == status).then_some(())).await;
    assert!(came.is_some(), "{name} never got {status}:\n{}", node.process.output());
}

#[tokio::test]
#[ignore = "needs etcd and curl: run scripts/test"]
async fn the_manuals_commands_reach_a_second_node() {
    let etcd = Etcd::start().await;
    let (one, other) = (
        Node::start("routes: []", &store(&etcd)).await,
        Node::start("routes: []", &store(&etcd)).await,
    );
    let script =
        blocks("docs/reference/admin.md", "sh")[..2].concat().replace("127.0.0.1:9180", &one.admin);
    let mut shell = tokio::process::Command::new("sh");
    let output =
        shell.args(["-ec", &script]).envs(ENVIRONMENT).env("NO_PROXY", "*").output().await.unwrap();
    assert!(output.stdout.ends_with(b"{\"result\":true}\n"), "{output:?}");
    let admitted = async || other.status("/shop/a", &[("apikey", "key-of-ana")]).await == 200;
    eventually(async || admitted().await.then_some(())).await.unwrap();
}

#[tokio::test]
#[ignore = "needs etcd: run scripts/test"]
async fn writes_on_two_nodes_are_checked_against_each_other() {
    let etcd = Etcd::start().await;
    let (one, other) = two_nodes(&etcd).await;
    let write = async |n: usize| {
        let [first, second] = if n.is_multiple_of(2) { [&one, &other] } else { [&other, &one] };
        first.call("PATCH routes/1", json!({"labels": {format!("l{n}"): "x"}})).await;
        first.call(&format!("PUT consumers/c{n}"), "{}").await;
        second
            .send(
                &format!("PUT consumers/c{n}/credentials/a"),
                json!({"plugins": {"key-auth": {"key": "one"}}}),
            )
            .await
            .0
    };
    let mut statuses = join_all((0..30).map(write)).await;
    statuses.sort_unstable();
    assert_eq!(statuses, [vec![201], vec![400; 29]].concat());
    assert_eq!(
        one.call("GET routes/1", "").await["value"]["labels"].as_object().unwrap().len(),
        30
    );
}

#[tokio::test]
#[ignore = "needs etcd: run scripts/test"]
async fn nodes_outlast_an_outage_and_a_compaction() {
    let mut etcd = Etcd::start().await;
    let (one, other) = two_nodes(&etcd).await;
    one.add_consumer("ana").await;
    comes_to(&other, "ana", 200).await;
    etcd.stop();
    other.shows("store_down 1").await;
    assert_eq!(other.as_consumer("ana").await, 200);
    assert_eq!(other.call("GET consumers", "").await["total"], 1);
    assert_says(&one.send("DELETE consumers/ana", "").await, 503, "etcd");
    let late = folder(&[("config.yaml", &complete("routes: []", &store(&etcd)))]);
    let late = (Process::start(ezauthz().envs(ENVIRONMENT).current_dir(&late)), late);
    late.0.nth_logged("cannot follow the store", 1).await;
    assert!(late.0.logged("listening").is_empty());

    other.process.signal("STOP");
    etcd.resume().await;
    late.0.nth_logged("ready", 1).await;
    one.shows("store_down 0").await;
    one.call("DELETE consumers/ana", "").await;
    one.add_consumer("bo").await;
    etcd.control(&format!(
        "compact --physical {}",
        one.call("GET consumers/bo", "").await["modifiedIndex"]
    ));
    other.process.signal("CONT");
    comes_to(&other, "bo", 200).await;
    assert_eq!(other.as_consumer("ana").await, 401);
}

#[tokio::test]
#[ignore = "needs etcd: run scripts/test"]
async fn a_wiped_etcd_opens_nothing_and_an_import_restores_it() {
    let etcd = Etcd::start().await;
    let (one, other) = two_nodes(&etcd).await;
    one.add_consumer("ana").await;
    comes_to(&other, "ana", 200).await;
    assert_eq!(run(one.folder.path(), "admin export nightly.json").0, 0);
    etcd.control("del --prefix /");
    assert!(run(one.folder.path(), "admin export nightly.json").1.contains("the store is blank"));
    other.process.line_with("lost its keys").await;
    assert_eq!([other.as_consumer("ana").await, other.as_consumer("bo").await], [200, 401]);

    // More than one transaction or one page holds.
    let consumer = |n| {
        (
            format!("consumers/c{n}"),
            json!({"plugins": {"key-auth": {"key": format!("key-of-c{n}")}}}),
        )
    };
    let objects: Value =
        (0..6000).map(consumer).chain([("routes/1".to_owned(), guarded())]).collect();
    std::fs::write(
        one.path("all.json"),
        json!({"ezauthz_store": 1, "objects": objects}).to_string(),
    )
    .unwrap();
    assert_eq!(
        run(one.folder.path(), "admin import all.json"),
        (0, "imported 6001 objects\n".to_owned())
    );
    let settled = eventually(async || {
        let statuses = [other.as_consumer("c0").await, other.as_consumer("c999").await];
        assert!(!statuses.contains(&404) && statuses != [200, 401], "{statuses:?}");
        (statuses == [200, 200]).then_some(())
    });
    settled.await.unwrap();
    assert_eq!(other.call("GET consumers?page_size=10", "").await["total"], 6000);
}

#[tokio::test]
#[ignore = "needs etcd: run scripts/test"]
async fn a_node_that_cannot_use_an_object_keeps_serving() {
    let etcd = Etcd::start().await;
    let one = Node::start("routes: []", &store(&etcd)).await;
    let other = Node::start("routes: [{id: 2, uri: /b, plugins: {}}]", &store(&etcd)).await;
    one.call("PUT routes/2", guarded()).await;
    other.shows("config_stale 1").await;
    assert_eq!(other.status("/b", &[]).await, 200);
    other.call("DELETE routes/2", "").await;
    other.shows("config_stale 0").await;
    assert_eq!(other.status("/b", &[]).await, 200);
}

#[tokio::test]
#[ignore = "needs etcd: run scripts/test"]
async fn etcd_is_reached_with_tls_and_a_user_past_a_dead_endpoint() {
    let authority = Authority::new();
    let (issued, ca) = (authority.issue("127.0.0.1"), authority.pem());
    let files = [("ca.crt", &*ca), ("tls.crt", &issued.cert), ("tls.key", &issued.key)];
    let options = "--cert-file tls.crt --key-file tls.key --trusted-ca-file ca.crt --client-cert-auth --bcrypt-cost 4";
    let mut etcd = Etcd::start_with("https", options, &files).await;
    for command in [
        "user add root:root",
        "user add ezauthz:right",
        "role add own",
        "role grant-permission own --prefix readwrite /fleet/",
        "user grant-role ezauthz own",
        "auth enable",
    ] {
        etcd.control(&format!("--cacert ca.crt --cert tls.crt --key tls.key {command}"));
    }
    let store = format!(
        "store: {{etcd: {{endpoints: ['https://127.0.0.1:{}', '{}'], prefix: /fleet/, user: ezauthz, password: right,
        tls: {{ca: ca.crt, cert: tls.crt, key: tls.key}}}}}}",
        free_port(),
        etcd.url
    );
    let node = Node::start_with("routes: []", &store, &files).await;
    node.call("PUT routes/1", guarded()).await;
    // A restart forgets its tokens.
    etcd.stop();
    node.shows("store_down 1").await;
    etcd.resume().await;
    node.shows("store_down 0").await;
    node.add_consumer("ana").await;
    assert_eq!(node.as_consumer("ana").await, 200);

    let folder = node.kill().await;
    for (old, new, part) in [("right", "wrong", "`password`"), ("/fleet/", "/other/", "readwrite")]
    {
        std::fs::write(
            folder.path().join("config.yaml"),
            complete("routes: []", &store.replace(old, new)),
        )
        .unwrap();
        let (code, text) = run(folder.path(), "serve");
        assert!(code == 78 && text.contains(part), "{text}");
    }
}

#[tokio::test]
#[ignore = "needs etcd: run scripts/test"]
async fn a_token_is_renewed_once_a_change_of_users_outdates_it() {
    let options = "--auth-token jwt,priv-key=token.key,sign-method=HS256 --bcrypt-cost 4";
    let etcd = Etcd::start_with("http", options, &[("token.key", &"k".repeat(32))]).await;
    for command in [
        "user add root:root",
        "user add ezauthz:right",
        "role add own",
        "role grant-permission own --prefix readwrite /ezauthz/",
        "user grant-role ezauthz own",
        "auth enable",
    ] {
        etcd.control(command);
    }
    let store =
        format!("store: {{etcd: {{endpoints: '{}', user: ezauthz, password: right}}}}", etcd.url);
    let node = Node::start("routes: []", &store).await;
    node.call("PUT routes/1", guarded()).await;
    node.add_consumer("ana").await;
    etcd.control("--user root:root user add other:other");
    node.call("DELETE consumers/ana", "").await;
    assert_eq!(node.as_consumer("ana").await, 401);
}

#[tokio::test]
#[ignore = "needs etcd: run scripts/test"]
async fn a_node_that_can_only_read_follows_a_store_without_an_identity() {
    let etcd = Etcd::start_with("http", "--bcrypt-cost 4", &[]).await;
    etcd.put("/ezauthz/store/routes/1", &guarded());
    etcd.put("/ezauthz/store/head", &json!({"format": 1}));
    for command in [
        "user add root:root",
        "user add reader:reader",
        "role add reader",
        "role grant-permission reader --prefix read /ezauthz/",
        "user grant-role reader reader",
        "auth enable",
    ] {
        etcd.control(command);
    }
    let start = async |user: &str| {
        let etcd = json!({"endpoints": etcd.url, "user": user, "password": user});
        Node::start("routes: []", &format!("store: {{etcd: {etcd}}}")).await
    };
    let reader = start("reader").await;
    assert_eq!(reader.as_consumer("ana").await, 401);
    start("root").await.add_consumer("ana").await;
    comes_to(&reader, "ana", 200).await;
}
