//! Limits, against real Redis and through real Envoy.

mod connections;
mod fleet;
mod redis;
mod stores;

use crate::support::envoy::Envoy;
use crate::support::peers::{Issuer, upstream};
use crate::support::process::eventually;
use crate::support::server::{
    FREE_PORTS, Server, ezauthz, folder, get_variables, http, repository,
};
use futures_util::future::join_all;
use serde_json::json;

/// The status of a GET through Envoy.
async fn status(envoy: &Envoy, target: &str) -> u16 {
    http().get(format!("http://{}{target}", envoy.address)).send().await.unwrap().status().as_u16()
}

#[tokio::test]
async fn the_examples_are_clean_and_their_cases_pass() {
    for name in ["limit-conn", "limit-count", "limit-req", "workflow"] {
        for (arguments, ending) in
            [("check", " 0 errors, 0 warnings\n"), ("test -c config.yaml cases.yaml", "")]
        {
            let output = ezauthz()
                .args(arguments.split(' '))
                .current_dir(repository(&format!("examples/limits/{name}")))
                .output()
                .unwrap();
            let text = String::from_utf8([output.stdout, output.stderr].concat()).unwrap();
            assert!(output.status.success() && text.ends_with(ending), "{name}: {text}");
        }
    }
}

#[tokio::test]
async fn variables_calls_are_limited_and_screened() {
    let issuer = Issuer::start("").await;
    let serve = async |plugins: &str| {
        let policy = "policy: allow.read(_) if subject\nvariables: {a: 1}";
        Server::start(&format!(
            "{policy}\n{}variables_api: {{plugins: {{{plugins}}}}}",
            issuer.trusted()
        ))
        .await
    };
    let (job, other) = (issuer.token(&json!({})), issuer.token(&json!({"sub": "other"})));
    let conn = "limit-conn: {conn: 1, burst: 0, default_conn_delay: 0.1, key: remote_addr}";
    let server = serve(&format!("limit-count: {{count: 2, time_window: day, key: jwt_sub, rejected_code: 429}}, ip-restriction: {{whitelist: [127.0.0.1]}}, {conn}")).await;
    assert_eq!(server.rest(&job).await, json!({"a": "1"}));
    assert_eq!(get_variables(&server.public, &job, None).await.unwrap().len(), 1);
    let refusal = get_variables(&server.authz, &job, None).await.unwrap_err();
    assert_eq!(
        (refusal.code(), refusal.metadata().get("x-ratelimit-remaining").unwrap().as_bytes()),
        (tonic::Code::ResourceExhausted, &b"0"[..])
    );
    let reply = http()
        .get(format!("http://{}/ezoidc/1.0/variables", server.public))
        .bearer_auth(&job)
        .send()
        .await
        .unwrap();
    assert_eq!(
        (reply.status().as_u16(), reply.headers()["x-ratelimit-limit"].as_bytes()),
        (429, &b"2"[..])
    );
    assert_eq!(
        (server.rest(&job).await, server.rest(&other).await),
        (json!("denied:limit"), json!({"a": "1"}))
    );

    let server = serve("ip-restriction: {blacklist: [127.0.0.0/8]}").await;
    assert_eq!(
        get_variables(&server.public, &job, None).await.unwrap_err().code(),
        tonic::Code::PermissionDenied
    );
}
