//! The `vault` provider, against real Vault.

use super::*;
use crate::support::process::{Process, eventually};
use crate::support::recorder::{Recorder, json_reply};
use crate::support::vault::Vault;
use futures_util::future::join_all;
use std::time::{Duration, Instant};

const ONE_SECRET: &str =
    "policy: allow.read(_) if subject\nvariables: {a: {value: {vault: a/b#c}}}";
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
  shared: {value: {vault: secret/app/cached#password}, cache_ttl: 1h}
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

    let (shared, cached) = (json!({"sub": "shared"}), json!({"sub": "cached"}));
    let answers = join_all((0..10).map(|_| rig.variables(&shared))).await;
    assert_eq!((answers, reads("cached")), (vec![json!({"shared": "short-lived"}); 10], 1));
    let held = json!({"cached": "short-lived"});
    assert_eq!(rig.variables(&cached).await, held);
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
    for remedy in ["set VAULT_ADDR", "KUBERNETES_SERVICE_HOST is not set", "set AWS_REGION"] {
        rig.logs(remedy).await;
    }
}

#[tokio::test]
async fn a_forbidden_path_causes_no_further_login() {
    let vault = Recorder::start(async |seen| match seen.target.as_str() {
        "/v1/auth/kubernetes/login" => {
            json_reply(200, &json!({"auth": {"client_token": "t", "lease_duration": 3600}}))
        }
        "/v1/auth/token/lookup-self" => json_reply(200, &json!({"data": {}})),
        _ => json_reply(403, &json!({"errors": ["permission denied"]})),
    })
    .await;
    let environment = [
        ("VAULT_ADDR", &*vault.url),
        ("VAULT_KUBERNETES_ROLE", "app"),
        ("EZAUTHZ_SERVICE_ACCOUNT_DIR", "."),
    ];
    let rig = Rig::start(ONE_SECRET, &[("token", "of-the-pod")], &environment).await;
    let count = |end: &str| vault.seen().iter().filter(|seen| seen.target.ends_with(end)).count();
    eventually(async || {
        assert_eq!((rig.variables(&json!({})).await, count("/login")), (json!({}), 1));
        (count("/lookup-self") > 0).then_some(())
    })
    .await
    .unwrap();
}

#[tokio::test]
async fn an_agent_and_an_issuer_on_loopback_are_not_proxied() {
    let proxy = Recorder::start(async |_| json_reply(502, &json!({}))).await;
    let agent =
        Recorder::start(async |_| json_reply(200, &json!({"data": {"path": "a/", "c": "direct"}})))
            .await;
    let issuer = Issuer::start("").await;
    let config = format!("{ONE_SECRET}\n{}\n{FREE_PORTS}", issuer.trusted());
    let files = folder(&[("config.yaml", &config)]);
    // `Process` sets NO_PROXY, so `env` takes it away again.
    let mut command = std::process::Command::new("env");
    command.args(["-i", "VAULT_TOKEN=t", &format!("VAULT_ADDR={}", agent.url)]);
    command.args([&format!("HTTP_PROXY={}", proxy.url), env!("CARGO_BIN_EXE_ezauthz"), "serve"]);
    let process = Process::start(command.current_dir(&files));
    process.nth_logged("ready", 1).await;
    let public = process.logged("listening").into_iter().find(|line| line["listener"] == "listen");
    let public = public.unwrap()["address"].as_str().unwrap().to_owned();
    let server =
        Server { process, folder: files, public, authz: String::new(), admin: String::new() };
    assert_eq!(server.rest(&issuer.token(&json!({}))).await, json!({"a": "direct"}));
    assert!(proxy.seen().is_empty());
}
