//! `as: {query: NAME}`, and the forms for `Authorization`.

use super::*;
use crate::support::recorder::Recorder;
use crate::support::server::http;
use axum::response::IntoResponse;

const VARIABLES: &str = r#"
policy: allow.inject(_) if subject == "job"
variables:
  key: {value: "s3cret+/&=", as: {query: key}, hosts: api.example.com}
  password: {value: s3cret, as: {basic: me}, hosts: api.example.com}
"#;
const PLACED: &str = "key=s3cret%2B%2F%26%3D";

async fn upstream() -> (Recorder, String) {
    let recorder = Recorder::start(async |_| "ok".into_response()).await;
    let address = recorder.url.trim_start_matches("http://").to_owned();
    (recorder, address)
}

#[tokio::test]
#[ignore = "needs Envoy and curl: run scripts/test"]
async fn the_parameter_outlasts_a_rewrite_and_stays_out_of_a_managed_envoys_log() {
    let (issuer, (upstream, address)) = (Issuer::start("").await, upstream().await);
    let route = |uri, rewrite| {
        let plugins = json!({"ezoidc": {"token_from": {"query": "key"}}, "proxy-rewrite": rewrite});
        json!({"uri": uri, "host": "api.example.com", "upstream": {"nodes": {&address: 1}}, "plugins": plugins})
    };
    let routes = json!([
        route("/same", json!({"method": "GET"})),
        route("/moved", json!({"uri": "/v2?key=rewritten&v=2"})),
        route("/copied", json!({"uri": "/v3$request_uri"})),
    ]);
    let gateway =
        Managed::start(&format!("{VARIABLES}routes: {routes}\n{}", issuer.trusted())).await;
    let query = format!("?z=%2f+&key={}&flag&KEY=own", issuer.token(&json!({})));
    for (path, expected) in [
        ("/same", "/same?z=%2f+&flag&"),
        ("/moved", "/v2?v=2&z=%2f+&flag&"),
        ("/copied", "/v3/copied?z=%2f+&flag&"),
    ] {
        assert_eq!(gateway.get(&format!("{path}{query}"), &[]).await.body, "ok");
        let seen = upstream.seen().pop().unwrap();
        assert_eq!(seen.target, format!("{expected}{PLACED}"));
        assert_eq!(seen.header("authorization"), "Basic bWU6czNjcmV0");
    }
    gateway.server.process.nth_logged("access", 3).await;
    assert!(!gateway.server.process.output().contains("s3cret"));

    let url = "http://api.example.com/moved?a=1";
    let (_, text) =
        run(&gateway.server, &["explain", "--url", url, "--claims", r#"{"sub": "job"}"#]);
    assert!(text.contains("GET api.example.com/v2?v=2&a=1&key=<omitted>"), "{text}");
}

#[tokio::test]
#[ignore = "needs Envoy and curl: run scripts/test"]
async fn envoys_default_access_log_shows_no_value() {
    let (issuer, (upstream, address)) = (Issuer::start("").await, upstream().await);
    let server = Server::start(&format!("{VARIABLES}{}", issuer.trusted())).await;
    let default_log = "access_log:
                  - name: default
                    typed_config: {'@type': type.googleapis.com/envoy.extensions.access_loggers.stream.v3.StdoutAccessLog}";
    let envoy =
        Envoy::start(&server.authz, address.parse().unwrap(), &[("access_log:", default_log)])
            .await;
    let token = format!("Authorization: Bearer {}", issuer.token(&json!({})));
    let forged = "x-envoy-original-path: /forged";
    assert_eq!(envoy.curl("/a?%6bey=own&b", &["-H", &token, "-H", forged]).await.body, "ok");
    assert_eq!(upstream.seen()[0].target, format!("/a?b&{PLACED}"));
    envoy.process.line_with("GET /a?b&key=*** HTTP").await;
    envoy.process.line_with("decision_id").await;
    assert!(!envoy.process.output().contains("s3cret"));
}

#[tokio::test]
async fn a_forward_auth_proxy_carries_the_parameter_or_the_request_fails() {
    let issuer = Issuer::start("").await;
    let server = Server::start(&format!("{VARIABLES}{}", issuer.trusted())).await;
    let ask = async |proxy: &str, headers: &[(&str, &str)]| {
        let url = format!("http://{}/forward-auth/{proxy};headers=authorization", server.authz);
        let request = http().get(url).bearer_auth(issuer.token(&json!({})));
        let request =
            headers.iter().fold(request, |request, (name, text)| request.header(*name, *text));
        request.send().await.unwrap()
    };
    let described = [
        ("x-forwarded-method", "GET"),
        ("x-original-method", "GET"),
        ("x-forwarded-proto", "https"),
        ("x-forwarded-host", "api.example.com"),
        ("x-forwarded-uri", "/a?key=own"),
        ("x-original-uri", "/a?key=own"),
        ("x-forwarded-for", "192.0.2.1"),
        ("x-real-ip", "192.0.2.1"),
    ];
    for (count, proxy) in (1..).zip(["traefik", "caddy", "nginx"]) {
        let reply = ask(proxy, &described).await;
        assert!(
            !reply.status().is_success() && !format!("{:?}", reply.headers()).contains("s3cret")
        );
        let line = server.process.nth_logged("decision", count).await;
        assert!(line["detail"].as_str().unwrap().contains("sets a query parameter"), "{line}");
    }
    let reply = ask("nginx;query=true", &described).await;
    assert_eq!(reply.headers()["x-ezauthz-target"], format!("/a?{PLACED}"));
}

#[tokio::test]
async fn a_case_asserts_the_parameter_and_a_failure_shows_no_definition() {
    let policy = r#"
policy: |
  allow.inject(_) if subject == "job"
  define.key := {"value": "s3cret-one", "as": {"query": "key"}, "hosts": "api.example.com"}
  define.password := {"value": "s3cret-two", "as": {"basic": "me"}, "hosts": "api.example.com"}
  define.token := {"value": "s3cret-three", "as": "bearer", "header": "x-key", "hosts": "api.example.com"}
"#;
    let server = Server::start(&format!("{policy}{}", Issuer::start("").await.trusted())).await;
    let test = |expect: Value| {
        let case = json!({"name": "a", "request": {"url": "https://api.example.com/?a=1"}, "claims": {"sub": "job"}, "expect": expect});
        std::fs::write(server.path("cases.yaml"), json!({"cases": [case]}).to_string()).unwrap();
        run(&server, &["test", "-c", "config.yaml", "cases.yaml"])
    };
    let (code, text) =
        test(json!({"status": 200, "query": {"key": "s3cret-one", "a": "1", "b": []}}));
    assert_eq!(code, 0, "{text}");
    let headers = json!({"authorization": "other", "x-key": "other"});
    let (_, text) = test(json!({"status": 200, "query": {"key": "other"}, "headers": headers}));
    assert_eq!(text.matches("expected \"other\", got \"***").count(), 3, "{text}");
}
