//! The state of a node.

use super::*;
use crate::support::managed::Managed;
use crate::support::process::free_port;

#[tokio::test]
async fn status_names_what_fails() {
    let (issuer, closed) = (Issuer::start("").await, free_port());
    let config = format!(
        "policy: 'allow.read(_) if claims.sub'
variables: {{lost: {{value: {{file: absent}}}}, idle: {{value: {{vault: 'a/b#c'}}, header: false}}}}
routes:
  - {{uri: /file, plugins: {{ezoidc: {{}}}}}}
  - {{uri: /count, plugins: {{limit-count: {{count: 1, time_window: 1, policy: redis, redis_host: 127.0.0.1, redis_port: {closed}}}}}}}
{}  down: {{issuer: 'http://127.0.0.1:{closed}'}}\n",
        issuer.trusted()
    );
    let node = Node::start(&config, "").await;
    let token = issuer.token(&json!({}));
    assert_eq!(
        [send(&node, "/file", &token, "a").await, send(&node, "/count", &token, "b").await],
        [503, 500]
    );
    node.process.line_with("cannot fetch signing keys").await;
    let before = json_of(&node, "status").await[0].clone();
    std::fs::write(node.path("config.yaml"), complete(&config, "keyy: 1")).unwrap();
    node.shows("config_stale 1").await;

    let status = json_of(&node, "status").await[0].clone();
    assert_eq!(
        (&status["revision"], &status["reload"]["loaded"]),
        (&before["revision"], &before["reload"]["loaded"])
    );
    assert!(before["reload"]["error"].is_null() && status["reload"]["failed"].is_string());
    assert!(
        status["issuers"][0]["age_seconds"].is_u64()
            && status["issuers"][1]["age_seconds"].is_null()
    );
    let redis = format!("call to Redis at 127.0.0.1:{closed} failed");
    let parts = [
        "ci: 1 key, fetched",
        "vault: not called yet",
        "file: 0 ok, 1 failed",
        "keyy",
        "the keys of down",
        "call to file failed",
        &redis,
    ];
    assert_has(&says(&node, "status").await, &parts);
    std::fs::write(node.path("config.yaml"), complete(&config, "")).unwrap();
    node.shows("config_stale 0").await;
    assert!(json_of(&node, "status").await[0]["reload"]["failed"].is_null());
}

#[tokio::test]
#[ignore = "needs Envoy: run scripts/test"]
async fn status_lists_the_connected_envoy() {
    let gateway = Managed::start("routes: []").await;
    let (_, text) = gateway.server.call("GET /ezauthz/v1/status", &json!({})).await;
    let status: Value = serde_json::from_str(&text).unwrap();
    let envoy = &status["envoys"][0];
    assert!(envoy["version"].as_str().unwrap().starts_with("1.") && envoy["id"] != "", "{status}");
    assert_eq!((&envoy["lagging"], &status["problems"]), (&json!(false), &json!([])));
}
