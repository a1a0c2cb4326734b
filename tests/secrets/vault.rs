//! The `vault` provider, against real Vault.

use super::*;
use crate::support::process::eventually;
use crate::support::recorder::Recorder;
use crate::support::vault::Vault;
use futures_util::future::join_all;
use std::time::{Duration, Instant};

const CONFIG: &str = r#"
policy: |
  allow.read(name) if startswith(name, subject)
  allow.internal("unread")
variables:
  both/two: {value: {vault: "secret/app/a b#password"}}
  both/number: {value: {vault: "secret/app/a b#port"}}
  both/one: {value: {vault: team/kv/app#password}}
  wrong/field: {value: {vault: team/kv/app#pasword}}
  wrong/path: {value: {vault: secret/data/app/x#password}}
  wrong/rights: {value: {vault: secret/other#password}}
  cached: {value: {vault: secret/app/cached#password}, cache_ttl: 3s}
  unread: {value: {vault: secret/app/unread#password}}
"#;

#[tokio::test]
#[ignore = "needs Vault: run scripts/test"]
async fn both_engines_are_read_with_a_narrow_token() {
    let vault = Vault::start().await;
    vault
        .write("secret/data/app/a b", &json!({"data": {"password": "second-engine", "port": 5432}}))
        .await;
    vault.write("secret/data/app/cached", &json!({"data": {"password": "short-lived"}})).await;
    vault.write("team/kv/app", &json!({"password": "first-engine"})).await;
    let rights = ["secret/data/app/*", "secret/data/data/*", "team/kv/app"]
        .map(|path| format!("path {path:?} {{capabilities = [\"read\"]}}\n"));
    vault.write("sys/policies/acl/app", &json!({"policy": rights.concat()})).await;
    let token = vault.write("auth/token/create", &json!({"policies": ["app"]})).await;
    let token = token["auth"]["client_token"].as_str().unwrap();
    let tap = Recorder::before(&vault.url).await;
    let environment =
        [("VAULT_ADDR", &*tap.url), ("VAULT_TOKEN", token), ("VAULT_NAMESPACE", "root")];
    let rig = Rig::start(CONFIG, &[], &environment).await;
    let reads = |path: &str| {
        tap.seen()
            .iter()
            .filter(|seen| seen.target == format!("/v1/secret/data/app/{path}"))
            .count()
    };

    let both =
        json!({"both/two": "second-engine", "both/number": "5432", "both/one": "first-engine"});
    assert_eq!(rig.variables(&json!({"sub": "both"})).await, both);
    assert_eq!((reads("a%20b"), reads("unread")), (1, 0));
    assert!(tap.seen().iter().all(|seen| seen.header("x-vault-namespace") == "root"));

    assert_eq!(rig.variables(&json!({"sub": "wrong"})).await, json!({}));
    rig.logs("Vault's secret `team/kv/app` has no field `pasword`").await;
    rig.logs("Vault has no secret `secret/data/app/x`; leave out `data/`").await;
    rig.logs("permission denied").await;
    assert_eq!(rig.check(&json!({"sub": "wrong"})).await["body"]["reason"], "unavailable:variable");

    let (cached, held) = (json!({"sub": "cached"}), json!({"cached": "short-lived"}));
    assert_eq!(join_all((0..10).map(|_| rig.variables(&cached))).await, vec![held.clone(); 10]);
    assert_eq!(reads("cached"), 1);
    vault.call(http::Method::DELETE, "secret/data/app/cached", &json!({})).await;
    let deleted = Instant::now();
    eventually(async || {
        let is_late = deleted.elapsed() >= Duration::from_secs(3);
        let is_held = rig.variables(&cached).await == held;
        assert!(!(is_held && is_late));
        (!is_held).then_some(())
    })
    .await
    .unwrap();
    rig.assert_unlogged(14, &[token, "first-engine", "second-engine", "short-lived"]).await;
}

#[tokio::test]
async fn a_store_that_is_not_set_up_says_how() {
    let config = "policy: allow.read(_) if subject\nvariables:\n  a: {value: {vault: a/b#c}}\n  b: {value: {kubernetes.secret: a/b}}\n  c: {value: {aws.ssm: c}}\n  d: works\n";
    let rig = Rig::start(config, &[], &[]).await;
    assert_eq!(rig.variables(&json!({})).await, json!({"d": "works"}));
    for remedy in ["set VAULT_TOKEN or", "KUBERNETES_SERVICE_HOST is not set", "set AWS_REGION"] {
        rig.logs(remedy).await;
    }
}
