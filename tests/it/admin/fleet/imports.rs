//! Imports that fail.

use super::*;
use tokio::io::{AsyncReadExt, AsyncWriteExt};
use tokio::net::{TcpListener, TcpStream};

/// Writes `new.json`: an open route, and documents of these sizes.
fn write_export(node: &Node, sizes: &[usize]) {
    let documents =
        sizes.iter().zip(0..).map(|(size, n)| (format!("data/d{n}"), json!("x".repeat(*size))));
    let open = ("routes/1".to_owned(), json!({"uri": "/*", "plugins": {}}));
    let export = json!({"ezauthz_store": 1, "objects": documents.chain([open]).collect::<Value>()});
    std::fs::write(node.path("new.json"), export.to_string()).unwrap();
}

/// Gives what the import prints.
async fn fails_and_changes_nothing(node: &Node, etcd: &Etcd, config: &str) -> String {
    node.call("PUT routes/1", guarded()).await;
    node.add_consumer("ana").await;
    let before = run(node.folder.path(), "admin export -");
    let (folder, command) = (node.path(""), format!("admin import -c {config} --replace new.json"));
    let (code, text) = tokio::task::spawn_blocking(move || run(&folder, &command)).await.unwrap();
    assert!(code == 1 && text.contains("nothing was imported"), "{text}");
    assert_eq!(run(node.folder.path(), "admin export -"), before);
    for node in [node, &Node::start("routes: []", &store(etcd)).await] {
        assert_eq!([node.as_consumer("ana").await, node.as_consumer("bo").await], [200, 401]);
        assert!(node.process.logged("cannot follow the store").is_empty());
    }
    text
}

/// Writes `relayed.yaml`, which has this listener as its etcd.
async fn relay_for(node: &Node) -> TcpListener {
    let relay = TcpListener::bind("127.0.0.1:0").await.unwrap();
    let store = format!("store: {{etcd: {{endpoints: 'http://{}'}}}}", relay.local_addr().unwrap());
    std::fs::write(node.path("relayed.yaml"), complete("routes: []", &store)).unwrap();
    relay
}

async fn connect(etcd: &Etcd) -> TcpStream {
    TcpStream::connect(etcd.url.trim_start_matches("http://")).await.unwrap()
}

fn staged_keys(etcd: &Etcd) -> usize {
    etcd.control("get --prefix --keys-only /ezauthz/store.imported/").split_whitespace().count()
}

#[tokio::test]
#[ignore = "needs etcd: run scripts/test"]
async fn an_oversized_object_changes_nothing() {
    let etcd = Etcd::start().await;
    let node = Node::start("routes: []", &store(&etcd)).await;
    write_export(&node, &[10, 2 << 20]);
    let text = fails_and_changes_nothing(&node, &etcd, "config.yaml").await;
    assert!(text.contains("data/d1 is too large"), "{text}");
    assert_eq!(staged_keys(&etcd), 0);
    node.call("DELETE consumers/ana", "").await;
}

#[tokio::test]
#[ignore = "needs etcd: run scripts/test"]
async fn an_import_that_fills_etcd_changes_nothing() {
    let etcd = Etcd::start_with("http", "--quota-backend-bytes 1000000", &[]).await;
    let node = Node::start("routes: []", &store(&etcd)).await;
    write_export(&node, &[900_000; 24]);
    let text = fails_and_changes_nothing(&node, &etcd, "config.yaml").await;
    assert!(text.contains("etcdctl defrag"), "{text}");
    assert_eq!(staged_keys(&etcd), 0);
}

#[tokio::test]
#[ignore = "needs etcd: run scripts/test"]
async fn a_lost_connection_changes_nothing_and_the_next_import_cleans_up() {
    let etcd = Etcd::start().await;
    let node = Node::start("routes: []", &store(&etcd)).await;
    write_export(&node, &[900_000; 3]);
    // It passes on the first document, and a part of the second.
    let relay = relay_for(&node).await;
    let mut server = connect(&etcd).await;
    tokio::spawn(async move {
        let (mut client, _) = relay.accept().await.unwrap();
        let ((asked, mut to_client), (mut answered, mut to_server)) =
            (client.split(), server.split());
        let mut asked = asked.take(1_200_000);
        tokio::select! {
            _ = tokio::io::copy(&mut asked, &mut to_server) => {}
            _ = tokio::io::copy(&mut answered, &mut to_client) => {}
        }
    });
    fails_and_changes_nothing(&node, &etcd, "relayed.yaml").await;
    assert_eq!(staged_keys(&etcd), 1);
    node.call("DELETE consumers/ana", "").await;

    assert_eq!(run(node.folder.path(), "admin import --replace new.json").0, 0);
    comes_to(&node, "bo", 200).await;
    assert_eq!(staged_keys(&etcd), 4);
    assert_eq!(
        etcd.control("get --prefix --keys-only /ezauthz/store/").trim(),
        "/ezauthz/store/head"
    );
}

#[tokio::test]
#[ignore = "needs etcd: run scripts/test"]
async fn an_import_keeps_within_lower_limits_of_etcd() {
    let etcd = Etcd::start_with("http", "--max-txn-ops 16 --max-request-bytes 20000", &[]).await;
    let node = Node::start("routes: []", &store(&etcd)).await;
    write_export(&node, &[3000; 200]);
    let outcome = run(node.folder.path(), "admin import new.json");
    assert_eq!(outcome, (0, "imported 201 objects\n".to_owned()));
    comes_to(&node, "bo", 200).await;
}

#[tokio::test]
#[ignore = "needs etcd: run scripts/test"]
async fn an_import_whose_last_answer_is_lost_keeps_its_objects() {
    let etcd = Etcd::start().await;
    let node = Node::start("routes: []", &store(&etcd)).await;
    write_export(&node, &[10]);
    let (relay, folder) = (relay_for(&node).await, node.path(""));
    let command = "admin import -c relayed.yaml --replace new.json";
    let import = tokio::task::spawn_blocking(move || run(&folder, command));

    let (mut client, mut server) = (relay.accept().await.unwrap().0, connect(&etcd).await);
    let ((mut asked, mut to_client), (mut answered, mut to_server)) =
        (client.split(), server.split());
    let until_the_switch = async {
        let mut seen = Vec::new();
        while !String::from_utf8_lossy(&seen).contains(r#""format":2"#) {
            let passed = seen.len();
            assert_ne!(asked.read_buf(&mut seen).await.unwrap(), 0);
            to_server.write_all(&seen[passed..]).await.unwrap();
        }
    };
    tokio::select! {
        () = until_the_switch => {}
        _ = tokio::io::copy(&mut answered, &mut to_client) => {}
    }
    tokio::select! {
        () = comes_to(&node, "bo", 200) => {}
        _ = async { (tokio::io::copy(&mut asked, &mut to_server).await, std::future::pending::<()>().await) } => {}
    }
    drop(client);

    let mut server = connect(&etcd).await;
    tokio::spawn(async move {
        tokio::io::copy_bidirectional(&mut relay.accept().await?.0, &mut server).await
    });
    assert_eq!(import.await.unwrap(), (0, "imported 2 objects\n".to_owned()));
    assert_eq!(staged_keys(&etcd), 2);
}
