//! What plugins need of Envoy follows from their settings: the body, ext_proc and time.

use super::*;
use crate::support::recorder::Recorder;
use axum::response::IntoResponse;

#[tokio::test]
#[ignore = "needs Envoy and curl: run scripts/test"]
async fn only_a_route_that_reads_the_body_has_envoy_hold_it() {
    let (a, b) = (to(named_upstream("a").await), to(named_upstream("b").await));
    let rego = json!("package envoy.authz\nallow if not input.parsed_body.admin");
    let gateway = Managed::start(&format!(
        r#"
policy: |
  allow.request if not contains(input.request.body, "admin")
  allow.read("echo") if params.word == "please"
variables: {{echo: value}}
routes:
  - {{uri: /*, upstream: {a}}}
  - uri: /opa
    upstream: {a}
    plugins: {{opa: {{input: envoy, rego: {rego}}}, limit-count: {{count: 100, time_window: 600}}}}
  - {{uri: /policy, upstream: {a}, plugins: {{key-auth: {{}}, ezoidc: {{identity: consumer}}}}}}
  - {{uri: /variables, plugins: {{key-auth: {{}}, ezoidc: {{identity: consumer, mode: body}}}}}}
  - {{uri: /vars, vars: [[post_arg.to, ==, b]], upstream: {b}}}
  - {{uri: /consumer, upstream: {a}, plugins: {{key-auth: {{header: other}}}}}}
consumers:
  - {{username: a, plugins: {{key-auth: {{key: k}}}}}}
  - {{username: b, plugins: {{key-auth: {{key: limited}}, opa: {{input: envoy, rego: {rego}}}}}}}"#
    ))
    .await;
    let post = async |target, body: &str, more: &[&str]| {
        std::fs::write(gateway.server.path("body"), body).unwrap();
        let file = format!("@{}", gateway.server.path("body").display());
        let options =
            ["-H", "content-type: application/json", "-H", "apikey: k", "--data-binary", &file];
        gateway.curl(target, &[&options, more].concat()).await
    };
    let padded = |size| json!({"pad": "x".repeat(size)}).to_string();
    let chunked = ["-H", "transfer-encoding: chunked"];

    let first = post("/opa", &padded(900_000), &[]).await;
    assert_eq!(first.json()["body"], padded(900_000));
    // The two Checks are one decision, and count once.
    assert!(first.head.contains("x-ratelimit-remaining: 99\r"), "{}", first.head);
    assert_eq!(post("/opa", r#"{"admin": true}"#, &chunked).await.status, 403);
    assert_eq!(gateway.server.process.nth_logged("decision", 2).await["reason"], "denied:opa");
    assert_eq!(
        post("/opa", r#"{"admin": true}"#, &["-X", "DELETE", "--http2-prior-knowledge"])
            .await
            .status,
        403
    );
    assert_eq!(post("/opa", "", &chunked).await.status, 200);
    assert_eq!(gateway.curl("/opa", &["-X", "POST"]).await.status, 200);
    assert_eq!(post("/opa", &padded(1_100_000), &[]).await.json()["reason"], "invalid:size");
    assert_eq!(post("/other", &padded(5_000_000), &[]).await.status, 200);

    assert_eq!(post("/policy", "{}", &[]).await.status, 200);
    assert_eq!(post("/policy", r#""admin""#, &[]).await.status, 403);
    let variables = post("/variables", r#"{"params": {"word": "please"}}"#, &[]).await.json();
    assert_eq!(variables["variables"][0]["value"]["string"], "value");
    assert_eq!(post("/vars", r#"{"to": "b"}"#, &[]).await.json()["name"], "b");
    assert_eq!(post("/vars", r#"{"to": "c"}"#, &[]).await.json()["name"], "a");
    assert_eq!(post("/consumer", r#"{"admin": true}"#, &["-H", "other: k"]).await.status, 200);
    assert_eq!(
        post("/consumer", r#"{"admin": true}"#, &["-H", "other: limited"]).await.status,
        403
    );
    assert_eq!(post("/consumer", "{}", &["-H", "other: limited"]).await.status, 200);
}

#[tokio::test]
#[ignore = "needs Envoy and curl: run scripts/test"]
async fn a_slow_service_and_a_large_body_get_what_their_settings_name() {
    let service = Recorder::start(async |_| {
        tokio::time::sleep(std::time::Duration::from_millis(5500)).await;
        ().into_response()
    })
    .await;
    let upstream = to(named_upstream("a").await);
    let gateway = Managed::start("routes: []").await;
    let plugin = json!({"uri": service.url, "timeout": 20_000, "request_method": "POST", "max_req_body_size": 3_000_000});
    gateway
        .server
        .put(
            "routes/1",
            &json!({"uri": "/", "upstream": upstream, "plugins": {"forward-auth": plugin}}),
        )
        .await;
    let reply = http()
        .post(format!("http://{}/", gateway.address()))
        .body("x".repeat(2_500_000))
        .send()
        .await;
    assert_eq!(reply.unwrap().status(), 200);
    assert_eq!(service.seen().iter().map(|seen| seen.body.len()).collect::<Vec<_>>(), [2_500_000]);
}

#[test]
fn a_plugin_that_waits_for_a_secret_has_its_timeout_already() {
    let files = folder(&[(
        "config.yaml",
        "envoy: {listen: '127.0.0.1:9080'}
secrets: [{id: vault/1, uri: 'http://127.0.0.1:1', prefix: kv, token: t}]
routes:
  - uri: /
    upstream: {nodes: {'127.0.0.1:1': 1}}
    plugins:
      limit-req: {rate: 1, burst: 30, key: remote_addr, policy: redis, redis_host: 127.0.0.1, redis_password: $secret://vault/1/redis/password}",
    )]);
    // The usual 5 seconds, 30 for the burst and 1 for Redis.
    assert!(run(&files, &["envoy", "config"]).1.contains(" timeout: 36s\n"));
}

#[tokio::test]
#[ignore = "needs Envoy and curl: run scripts/test"]
async fn limit_conn_holds_its_slot_until_the_response_ends() {
    let limit = "limit-conn: {conn: 1, burst: 0, default_conn_delay: 0.1, key: remote_addr, rejected_code: 429}";
    let upstream = to(named_upstream("a").await);
    let gateway = Managed::start(&format!(
        "routes: [{{uri: /, upstream: {upstream}, plugins: {{{limit}}}}}]"
    ))
    .await;
    let slow = || gateway.who("/", &["x-sleep: 1500"]);
    let mut both = <[String; 2]>::from(tokio::join!(slow(), slow()));
    both.sort();
    assert_eq!(both, ["429", "a"]);
    assert!(
        eventually(async || (gateway.who("/", &[]).await == "a").then_some(())).await.is_some()
    );
}
