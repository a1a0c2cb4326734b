//! Dropping cached values.

use super::*;
use crate::support::vault::{ROOT_TOKEN, Vault};

const CONFIG: &str = r#"policy: |
  allow.read(_) if claims.sub
  define.made.value := concat("-", ["made", read("one")])
variables:
  one: {value: {file: one}, cache_ttl: 1h}
  two: {value: {file: two}, cache_ttl: 1h}
"#;

async fn cached_node(issuer: &Issuer, admin: &str) -> Node {
    let files = [("one", "old"), ("two", "old")];
    let node = Node::start_with(&format!("{CONFIG}{}", issuer.trusted()), admin, &files).await;
    assert_eq!(node.rest(&issuer.token(&json!({}))).await["made"], "made-old");
    node
}

fn rotate(node: &Node, value: &str) {
    for name in ["one", "two"] {
        std::fs::write(node.path(name), value).unwrap();
    }
}

#[tokio::test]
async fn a_flush_drops_what_it_names_and_what_that_reads() {
    let issuer = Issuer::start("").await;
    let (node, token) = (cached_node(&issuer, "").await, issuer.token(&json!({})));
    for (value, name, one, two) in [
        ("a", " two", "old", "a"),
        ("b", " made", "b", "a"),
        ("c", " one", "c", "a"),
        ("d", "", "d", "d"),
    ] {
        rotate(&node, value);
        says(&node, &format!("admin flush{name}")).await;
        assert_eq!(
            node.rest(&token).await,
            json!({"one": one, "two": two, "made": format!("made-{one}")}),
            "{name}"
        );
    }
    node.shows("flushes_total 4").await;
    assert_fails(&node, OPERATOR, "admin flush onee", "did you mean `one`").await;
    // Neither another write nor a restart repeats a flush.
    rotate(&node, "e");
    node.add_consumer("ana").await;
    assert_eq!(node.rest(&token).await["one"], "d");
    Node::resume(node.kill().await).await.shows("flushes_total 0").await;
}

#[tokio::test]
#[ignore = "needs Vault: run scripts/test"]
async fn a_flush_drops_replies_and_reads_references_again() {
    let (issuer, vault) = (Issuer::start("").await, Vault::start().await);
    vault.write("team/kv/ana", &json!({"key": "key-of-v1"})).await;
    let config = format!(
        r#"policy: |
  allow.read(_) if claims.sub
  call := {{"method": "GET", "url": "{0}/v1/team/kv/ana", "headers": {{"x-vault-token": "{ROOT_TOKEN}"}}, "force_cache": true, "force_cache_duration_seconds": 3600}}
  define.fetched.value := http.send(call).body.data.key
variables: {{"members/{{name}}": {{value: {{vault: "team/kv/{{name}}#key"}}, cache_ttl: 1h}}}}
secrets: [{{id: vault/1, uri: '{0}', prefix: team/kv, token: {ROOT_TOKEN}}}]
consumers: [{{username: ana, plugins: {{key-auth: {{key: '$secret://vault/1/ana/key'}}}}}}]
routes: [{{uri: /*, plugins: {{key-auth: {{}}}}}}]
{1}"#,
        vault.url,
        issuer.trusted()
    );
    let environment = [ENVIRONMENT[0], ("VAULT_ADDR", &vault.url), ("VAULT_TOKEN", ROOT_TOKEN)];
    let node = Node(
        Server::start_in(folder(&[("config.yaml", &complete(&config, ""))]), &environment).await,
    );
    let state = async || {
        let call = http().post(format!("http://{}/ezoidc/1.0/variables", node.public));
        let call = call.bearer_auth(issuer.token(&json!({})));
        let reply = call.body(r#"{"names": ["fetched", "members/ana"]}"#).send().await.unwrap();
        let text = reply.text().await.unwrap();
        (text.matches("key-of-v2").count(), node.as_consumer("v1").await)
    };
    assert_eq!(state().await, (0, 200));
    vault.write("team/kv/ana", &json!({"key": "key-of-v2"})).await;
    assert_eq!(state().await, (0, 200));
    says(&node, "admin flush members/ana").await;
    assert_eq!(state().await, (1, 200));
    says(&node, "admin flush").await;
    assert_eq!(state().await, (2, 401));
}

#[tokio::test]
#[ignore = "needs etcd: run scripts/test"]
async fn a_node_that_was_cut_off_flushes_and_refuses_once_it_is_back() {
    let (mut etcd, issuer) = (Etcd::start().await, Issuer::start("").await);
    let store = on_etcd(&etcd);
    let (one, other) = (cached_node(&issuer, &store).await, cached_node(&issuer, &store).await);
    etcd.stop();
    other.shows("store_down 1").await;
    assert_has(&says(&other, "status").await, &["revocations and flushes do not arrive"]);
    assert_fails(&one, OPERATOR, "revoke --issuer ci thief", "etcd").await;
    other.process.signal("STOP");
    etcd.resume().await;
    one.shows("store_down 0").await;
    says(&one, "revoke --issuer ci thief").await;
    says(&one, "admin flush two").await;
    rotate(&other, "new");
    other.process.signal("CONT");
    other.shows("flushes_total 1").await;
    let values = other.rest(&issuer.token(&json!({}))).await;
    assert_eq!((&values["one"], &values["two"]), (&json!("old"), &json!("new")));
    assert_eq!(other.rest(&issuer.token(&json!({"sub": "thief"}))).await, "invalid:revoked");
    assert!(etcd.control("get /ezauthz/store/head").contains(r#""format":3"#));
}
