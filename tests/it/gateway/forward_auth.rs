//! `forward-auth`, asking a real service.

use super::*;
use crate::support::process::free_port;
use crate::support::recorder::{Recorder, Seen};
use axum::response::{AppendHeaders, IntoResponse, Response};
use http::StatusCode;

const CONFIG: &str = r"
routes:
  - uri: /get/*
    plugins:
      forward-auth: &usual
        uri: SERVICE/verify
        request_headers: [Authorization, X-Forwarded-For]
        extra_headers: {X-Tenant: '${arg_tenant ?? none}'}
        upstream_headers: [X-User-Id, X-Roles]
        client_headers: [Location, Set-Cookie]
  - {uri: /post, plugins: {forward-auth: {<<: *usual, request_method: POST}}}
  - {uri: /skipped, plugins: {forward-auth: {<<: *usual, _meta: {filter: [[arg_check, ==, '1']]}}}}
  - {uri: /lenient, plugins: {forward-auth: {<<: *usual, allow_degradation: true}}}
  - {uri: /silent, plugins: {forward-auth: {<<: *usual, timeout: 50, status_on_error: 504}}}
  - {uri: /down, plugins: {forward-auth: {<<: *usual, uri: NOWHERE}}}
  - {uri: /down/lenient, plugins: {forward-auth: {<<: *usual, uri: NOWHERE, allow_degradation: true}}}
";
const COOKIES: [&str; 2] = ["state=1; expires=thu, 01 jan 2099 00:00:00 gmt", "nonce=2; path=/"];

async fn answer(seen: Seen) -> Response {
    match seen.header("authorization") {
        "token-of-seven" => {
            let headers = [("x-user-id", "7"), ("x-roles", "a"), ("x-roles", "b"), ("x-own", "1")];
            AppendHeaders(headers).into_response()
        }
        "nameless" => StatusCode::NO_CONTENT.into_response(),
        "broken" => (StatusCode::INTERNAL_SERVER_ERROR, "out of order").into_response(),
        "silent" => std::future::pending().await,
        _ => {
            let [first, second] = COOKIES.map(|cookie| ("set-cookie", cookie));
            let headers = AppendHeaders([("location", "/login"), first, second, ("x-own", "1")]);
            (StatusCode::FOUND, headers, "log in").into_response()
        }
    }
}

async fn start(changes: &[(&str, &str)]) -> (Gateway, Recorder) {
    let service = Recorder::start(answer).await;
    let nowhere = format!("'http://127.0.0.1:{}'", free_port());
    let config = CONFIG.replace("SERVICE", &service.url).replace("NOWHERE", &nowhere);
    (Gateway::start(&config, changes).await, service)
}

#[tokio::test]
#[ignore = "needs Envoy and curl: run scripts/test"]
async fn the_service_is_told_the_request_and_names_the_user() {
    let (gateway, service) = start(&[]).await;
    let headers = [
        "Authorization: token-of-seven",
        "X-Forwarded-For: 192.0.2.1",
        "X-User-Id: 1",
        "Cookie: a=1",
    ];
    let seen = gateway.get("/get/a%20b?tenant=north&x=%2f", &headers).await.json();
    let passed = ["x-user-id", "x-roles", "x-own"].map(|name| seen["headers"][name].clone());
    assert_eq!(passed, [json!(["7"]), json!(["a, b"]), Value::Null]);

    let [asked] = &service.seen()[..] else { panic!("not one call") };
    assert_eq!((asked.method.as_str(), &*asked.target), ("GET", "/verify"));
    for (name, value) in [
        ("x-forwarded-proto", "http"),
        ("x-forwarded-method", "GET"),
        ("x-forwarded-host", "api.example.com"),
        ("x-forwarded-uri", "/get/a%20b?tenant=north&x=%2f"),
        ("x-forwarded-for", "127.0.0.1"),
        ("x-tenant", "north"),
        ("x-user-id", ""),
        ("cookie", ""),
    ] {
        assert_eq!(asked.header(name), value, "{name}");
    }
    gateway.assert_unlogged(&["token-of-seven"]).await;
}

#[tokio::test]
#[ignore = "needs Envoy and curl: run scripts/test"]
async fn a_clients_copy_of_an_upstream_header_never_arrives() {
    // Other Envoys let the `_` spelling through.
    let (gateway, _service) = start(&[("DROP_HEADER", "ALLOW")]).await;
    let headers =
        ["Authorization: nameless", "X-User-Id: 1", "x-user-id: 2", "X_User_Id: 3", "X-Roles;"];
    for path in ["/get/", "/skipped", "/down/lenient"] {
        let seen = gateway.get(path, &headers).await.json();
        assert_eq!(seen["target"], path);
        for name in ["x-user-id", "x_user_id", "x-roles"] {
            assert_eq!(seen["headers"][name], Value::Null, "{name} on {path}");
        }
    }
}

#[tokio::test]
#[ignore = "needs Envoy and curl: run scripts/test"]
async fn a_redirect_is_relayed_with_each_of_its_cookies() {
    let (gateway, service) = start(&[]).await;
    let reply = gateway.get("/get/", &[]).await;
    let values = |name: &str| -> Vec<&str> {
        reply.head.lines().filter_map(|line| line.strip_prefix(name)?.strip_prefix(": ")).collect()
    };
    assert_eq!((reply.status, &*reply.body, service.seen().len()), (302, "log in", 1));
    assert_eq!((values("location"), values("set-cookie")), (vec!["/login"], COOKIES.to_vec()));
    assert!(values("x-own").is_empty());
}

#[tokio::test]
#[ignore = "needs Envoy and curl: run scripts/test"]
async fn a_post_asks_with_the_whole_body_or_not_at_all() {
    let post = async |gateway: &Gateway, path, body| {
        gateway.curl(path, &["-H", "Authorization: nameless", "-d", body]).await
    };
    let (gateway, service) = start(&[WITH_BODIES]).await;
    assert_eq!(post(&gateway, "/post", "a=é").await.json()["body"], "a=é");
    let long = "a".repeat(100);
    assert_eq!(post(&gateway, "/post", &long).await.status, 413);
    let [asked] = &service.seen()[..] else { panic!("not one call") };
    assert_eq!((asked.method.as_str(), &*asked.body), ("POST", "a=é".as_bytes()));

    let (gateway, service) = start(&[]).await;
    assert_eq!(post(&gateway, "/post", "a=1").await.json()["reason"], "error:proxy");
    assert!(gateway.decision().await["detail"].as_str().unwrap().contains("with_request_body"));
    assert!(service.seen().is_empty());
    assert_eq!(post(&gateway, "/get/", "a=1").await.json()["body"], "a=1");
    assert_eq!(gateway.get("/post", &["Authorization: nameless"]).await.status, 200);
    assert!(service.seen().iter().all(|asked| asked.body.is_empty()));
}

#[tokio::test]
#[ignore = "needs Envoy and curl: run scripts/test"]
async fn only_a_service_that_does_not_answer_is_degraded() {
    let (gateway, _service) = start(&[]).await;
    for (path, caller, status, reason) in [
        ("/down", "nameless", 403, "unavailable:service"),
        ("/silent", "silent", 504, "unavailable:service"),
        ("/down/lenient", "nameless", 200, "allowed"),
        ("/lenient", "broken", 500, "denied:forward-auth"),
        ("/lenient?tenant=a%0d%0ab", "nameless", 400, "invalid:request"),
    ] {
        let reply = gateway.get(path, &[&format!("Authorization: {caller}")]).await;
        assert_eq!((reply.status, &gateway.decision().await["reason"]), (status, &json!(reason)));
    }
}
