//! Logouts of cookie sessions, across restarts and nodes.

use super::*;
use crate::support::etcd::Etcd;

/// Without revocation, the provider would go on refreshing a copy.
fn config() -> String {
    example(&[("on_logout: true", "on_logout: false")])
}

async fn logged_in(node: &Node) -> Agent {
    let mut agent = Agent::at(node);
    assert_eq!(agent.log_in("/dashboard", "operator").await.status, 200);
    agent
}

async fn status(agent: &Agent, node: &Node) -> u16 {
    agent.moved_to(node).get("/dashboard").await.status
}

async fn comes_to_refuse(agent: &Agent, node: &Node) {
    let is_refused = async || (status(agent, node).await == 302).then_some(());
    eventually(is_refused).await.expect("the copy is refused");
}

#[tokio::test]
#[ignore = "needs Envoy and oidc-provider: run scripts/test"]
async fn the_embedded_store_keeps_a_logout_through_a_crash() {
    let (provider, files) = (Provider::start().await, folder(&[]));
    let store = format!("store: {{path: {}}}", json!(files.path().join("store.redb")));
    let mut node = Node::with_admin(&config(), &store, &provider).await;
    let (copy, other) = (logged_in(&node).await, logged_in(&node).await);
    copy.clone().get("/logout").await;
    assert_eq!(status(&copy, &node).await, 302);
    node.restart("", "").await;
    assert_eq!([status(&copy, &node).await, status(&other, &node).await], [302, 200]);

    // A running node saves them again into the store that takes a lost one's place.
    let path = files.path().join("store.redb");
    std::fs::remove_file(&path).unwrap();
    std::fs::write(files.path().join("config.yaml"), format!("admin: {{{store}}}")).unwrap();
    let mut reset = crate::support::server::ezauthz();
    assert!(reset.args(["admin", "reset"]).current_dir(&files).output().unwrap().status.success());
    let has_logout = || {
        let bytes = std::fs::read(&path).unwrap();
        regex::bytes::Regex::new("[0-9]{20}-[0-9a-f]{32}").unwrap().is_match(&bytes)
    };
    crate::support::process::eventually(async || has_logout().then_some(())).await.unwrap();
}

#[tokio::test]
#[ignore = "needs Envoy, etcd and oidc-provider: run scripts/test"]
async fn a_logout_reaches_every_node_that_shares_etcd() {
    let (provider, mut etcd) = tokio::join!(Provider::start(), Etcd::start());
    let (config, store) = (config(), format!("store: {{etcd: {{endpoints: '{}'}}}}", etcd.url));
    let start = || Node::with_admin(&config, &store, &provider);
    let (first, mut second) = tokio::join!(start(), start());
    let (copy, other) = (logged_in(&first).await, logged_in(&first).await);
    assert_eq!(status(&copy, &second).await, 200);
    copy.clone().get("/logout").await;
    comes_to_refuse(&copy, &second).await;
    assert!(etcd.control("get --prefix --keys-only /").starts_with("/ezauthz/logouts/0000"));
    second.restart("", "").await;
    assert_eq!([status(&copy, &second).await, status(&other, &second).await], [302, 200]);

    etcd.stop();
    let mut owner = other.clone();
    assert_eq!(owner.get("/logout").await.status, 302);
    assert!(owner.cookies("session").is_empty());
    assert_eq!(status(&other, &first).await, 302);
    etcd.resume().await;
    comes_to_refuse(&other, &second).await;

    // Nodes save again what etcd has lost, be it while they watch or while it is away.
    let has_both = async |etcd: &Etcd| {
        let count = || {
            etcd.control("get --prefix --keys-only /ezauthz/logouts/").split_whitespace().count()
        };
        crate::support::process::eventually(async || (count() == 2).then_some(())).await.unwrap();
    };
    etcd.control("del --prefix /ezauthz/logouts/");
    has_both(&etcd).await;
    etcd.while_stopped("rm -r data").await;
    has_both(&etcd).await;
}

#[tokio::test]
#[ignore = "needs Envoy and oidc-provider: run scripts/test"]
async fn a_revoked_user_loses_each_session_until_that_is_lifted() {
    let (provider, address) = (Provider::start().await, format!("127.0.0.1:{}", free_port()));
    let mut node = Node::with_admin(&config(), "key_required: false", &provider).await;
    node.restart("admin: {listen: false", &format!("admin: {{listen: '{address}'")).await;
    let (one, other) = (logged_in(&node).await, logged_in(&node).await);
    for (flags, expected) in [(&[][..], 401), (&["--lift"], 200)] {
        let mut revoke = crate::support::server::ezauthz();
        revoke.args(["revoke", "--server", &address, "--issuer", &provider.url, "operator"]);
        let ended = revoke.args(flags).output().unwrap();
        assert!(ended.status.success() && ended.stderr.is_empty(), "{ended:?}");
        assert_eq!([status(&one, &node).await, status(&other, &node).await], [expected; 2]);
    }
}
