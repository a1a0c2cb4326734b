//! Limits, against real Redis and through real Envoy.

mod clock;
mod connections;
mod failover;
mod fleet;
pub mod redis;
mod retries;
mod stores;
pub mod tls;

use crate::support::envoy::Envoy;
use crate::support::peers::{Issuer, upstream};
use crate::support::process::{eventually, free_port};
use crate::support::server::{
    FREE_PORTS, Server, channel, check_request, ezauthz, folder, get_variables, http, http_request,
    repository,
};
use envoy_types::pb::envoy::service::auth::v3::authorization_client::AuthorizationClient;
use envoy_types::pb::envoy::service::auth::v3::check_response::HttpResponse;
use futures_util::future::join_all;
use serde_json::json;

/// The status of a GET through Envoy.
async fn status(envoy: &Envoy, target: &str) -> u16 {
    http().get(format!("http://{}{target}", envoy.address)).send().await.unwrap().status().as_u16()
}

/// The status that a Check gives for a GET.
async fn decide(server: &Server, target: &str) -> i32 {
    let mut request = http_request("");
    request.path = target.to_owned();
    let mut client = AuthorizationClient::new(channel(&server.authz).await);
    match client.check(check_request(request)).await.unwrap().into_inner().http_response {
        Some(HttpResponse::DeniedResponse(denial)) => denial.status.unwrap().code,
        _ => 200,
    }
}

/// A route at `/N` for each limit, which waits for Redis however slow the machine is.
fn routes(limits: &[&str], store: &str) -> String {
    let patience = if store.is_empty() { "" } else { ", redis_timeout: 30000" };
    let route = |(number, limit)| {
        format!(
            "- {{uri: /{number}, plugins: {{{limit}, rejected_code: 429, {store}{patience}}}}}}}\n"
        )
    };
    format!("routes:\n{}", limits.iter().enumerate().map(route).collect::<String>())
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
    assert!(
        ["retry-after", "x-request-id"].iter().all(|name| refusal.metadata().contains_key(*name))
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
    assert!(["retry-after", "x-request-id"].iter().all(|name| reply.headers().contains_key(*name)));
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

#[tokio::test]
#[ignore = "needs Envoy and curl: run scripts/test"]
async fn the_shipped_body_mode_has_the_guards_of_variables_api() {
    let issuer = Issuer::start("").await;
    let conn =
        "limit-conn: {conn: 1, burst: 0, default_conn_delay: 0.1, key: jwt_sub, counter_id: c}";
    let server = Server::start(&format!(
        "policy: allow.read(_) if subject
variables: {{a: 1}}
{}routes: [{{uri: /*, plugins: {{ezoidc: {{}}, {conn}}}}}]
variables_api:
  plugins: {{limit-count: {{count: 2, time_window: 3600, key: jwt_sub, rejected_code: 429}}, {conn}}}",
        issuer.trusted()
    ))
    .await;
    let (envoy, job) =
        (Envoy::start(&server.authz, upstream().await, &[]).await, issuer.token(&json!({})));
    let bearer = format!("authorization: Bearer {job}");
    let ask = async |target| envoy.curl(target, &["-H", &bearer]).await;
    assert_eq!(server.rest(&job).await, json!({"a": "1"}));
    assert_eq!(ask("/ezoidc/1.0/variables").await.json()["variables"][0]["name"], "a");
    let refused = ask("/ezoidc/1.0/variables").await;
    assert_eq!((refused.status, ask("/").await.status), (429, 200));
    assert!(refused.head.contains("\nretry-after: "), "{}", refused.head);
    let id = refused.head.lines().find_map(|line| line.strip_prefix("x-request-id: ")).unwrap();
    assert!(server.process.line_with(id).await.contains("denied:limit"));
}
