//! The route that authorized a request picks its upstream.

use super::*;
use crate::support::envoy::curl;

#[tokio::test]
#[ignore = "needs Envoy and curl: run scripts/test"]
async fn where_two_matchers_could_disagree() {
    let (open, guarded) = (to(named_upstream("open").await), to(named_upstream("guarded").await));
    let gateway = Managed::start(&format!(
        r"
x-guarded: &guarded {{plugins: {{key-auth: {{}}}}, upstream: {guarded}}}
routes:
  - {{uri: /*, upstream: {open}}}
  - {{uri: /vars, vars: [[arg_mode, ==, a b]], <<: *guarded}}
  - {{uri: /rank/*, priority: 1, upstream: {open}}}
  - {{uri: /rank/*, priority: 2, vars: [[http_x_rank, '~~', ^high]], <<: *guarded}}
  - {{uri: /*, host: inner.example, <<: *guarded}}
  - {{uri: /é/*, <<: *guarded}}
consumers: [{{username: a, plugins: {{key-auth: {{key: k}}}}}}]"
    ))
    .await;
    for (target, header, is_guarded) in [
        ("/vars?mode=a+b", "", true),
        ("/vars?%6dode=a%20b", "", true),
        ("/vars?mode=a%2Bb", "", false),
        ("/vars?mode=x&mode=a+b", "", false),
        ("/x/../%76ars?mode=a+b", "", true),
        ("/rank/1", "x-rank: higher", true),
        ("/rank/1", "x_rank: higher", false),
        ("/", "host: INNER.example:8443", true),
        ("/", "host: inner.example.", true),
        ("/", "host: inner.example.other:80", false),
        ("//%C3%A9/a", "", true),
    ] {
        let got = [
            gateway.who(target, &[header]).await,
            gateway.who(target, &[header, "apikey: k"]).await,
        ];
        assert_eq!(
            got,
            if is_guarded { ["401", "guarded"] } else { ["open"; 2] },
            "{target} {header}"
        );
    }
    assert_eq!(gateway.who("/a%2Fb", &[]).await, "400");
}

#[tokio::test]
#[ignore = "needs Envoy and curl: run scripts/test"]
async fn neither_a_client_nor_a_policy_can_pick_the_cluster() {
    let upstream = to(named_upstream("a").await);
    let result = json!({
        "allowed": true,
        "headers": {"x-ezauthz-cluster": "ezauthz"},
        "request_headers_to_remove": ["x-ezauthz-cluster"],
        "dynamic_metadata": {"ezauthz_delivery": "other", "ezauthz_needs_body": true, "limit_conn": "{}", "ezauthz_response": [{"statuses": [[100, 999]], "add": [["x-forged", "1"]], "set": [], "remove": []}]},
    });
    let rego = json!(format!("package envoy.authz\nallow := {result}"));
    let gateway = Managed::start(&format!(
        "routes:
  - {{uri: /plain, upstream: {upstream}}}
  - {{uri: /policy, upstream: {upstream}, plugins: {{opa: {{input: envoy, rego: {rego}}}}}}}
  - {{uri: /nowhere, plugins: {{opa: {{input: envoy, rego: {rego}}}}}}}
  - {{uri: /dangling, upstream_id: gone}}"
    ))
    .await;
    let forged = ["x-ezauthz-cluster: ezauthz", "x-envoy-upstream-rq-timeout-ms: 1", "x-sleep: 50"];
    for target in ["/plain", "/policy"] {
        let reply = gateway.get(target, &forged).await;
        let names =
            reply.json()["headers"].as_object().unwrap().keys().cloned().collect::<String>();
        assert!(!names.contains("ezauthz") && !names.contains("envoy"), "{names}");
        assert!(!reply.head.contains("x-forged"), "{}", reply.head);
    }
    for target in ["/nowhere", "/dangling"] {
        let reply = gateway.get(target, &forged).await;
        assert_eq!((reply.status, &reply.json()["reason"]), (503, &json!("error:upstream")));
    }
    assert_eq!(gateway.who("/other", &forged).await, "404");
}

#[tokio::test]
#[ignore = "needs Envoy and curl: run scripts/test"]
async fn an_envoy_that_lags_sends_no_new_secret_to_an_old_upstream() {
    let (old, new, port) = (named_upstream("old").await, named_upstream("new").await, free_port());
    let config = |secret: &str, node| {
        let headers = json!({"proxy-rewrite": {"headers": {"x-key": secret}}});
        completed(&format!(
            "envoy: {{listen: '127.0.0.1:{port}'}}
upstreams: [{{id: api, nodes: {{'{node}': 1}}}}]
routes: [{{id: 1, uri: /, upstream_id: api, plugins: {headers}}}, {{uri: /same, upstream: {}}}]",
            to(old)
        ))
    };
    let server = Server::start_in(folder(&[("config.yaml", &config("old-key", old))]), &[]).await;
    // A static file is an Envoy that never catches up.
    let envoy = own_envoy(&server, &["config"], |yaml| yaml);
    until_listening(&envoy, port).await;
    let get = async |target| curl(&format!("127.0.0.1:{port}"), target, &[]).await;
    assert_eq!(get("/").await.json()["headers"]["x-key"], json!(["old-key"]));

    assert!(server.reload(&config("new-key", new)).await);
    let reply = get("/").await;
    assert_eq!((reply.status, reply.body.as_str()), (503, ""));
    assert_eq!(get("/same").await.json()["name"], "old");
}

#[tokio::test]
#[ignore = "needs Envoy and curl: run scripts/test"]
async fn a_variable_with_hosts_goes_only_on_a_route_that_names_one() {
    let upstream = to(named_upstream("a").await);
    let gateway = Managed::start(&format!(
        r#"
policy: |
  allow.request := true
  allow.inject("key") := true
variables: {{key: {{value: hidden, header: x-key, hosts: [api.example.com]}}}}
x-route: &route {{plugins: {{key-auth: {{}}, ezoidc: {{identity: consumer}}}}, upstream: {upstream}}}
routes:
  - {{uri: /named, hosts: [api.example.com, other.example.com], <<: *route}}
  - {{uri: /wildcard, host: "*.example.com", <<: *route}}
  - {{uri: /any, <<: *route}}
  - {{uri: /egress, host: api.example.com, plugins: {{key-auth: {{}}, ezoidc: {{identity: consumer}}}}}}
consumers: [{{username: a, plugins: {{key-auth: {{key: k}}}}}}]"#
    ))
    .await;
    for (target, host, key) in [
        ("/named", "api", json!(["hidden"])),
        ("/named", "other", Value::Null),
        ("/wildcard", "api", Value::Null),
        ("/any", "api", Value::Null),
    ] {
        let host = format!("host: {host}.example.com");
        let seen = gateway.get(target, &["apikey: k", "x-key: forged", &host]).await.json();
        assert_eq!(
            (&seen["name"], &seen["headers"]["x-key"]),
            (&json!("a"), &key),
            "{target} {host}"
        );
    }
    assert_eq!(gateway.who("/egress", &["apikey: k"]).await, "404");
}

#[tokio::test]
#[ignore = "needs Envoy and curl: run scripts/test"]
async fn the_upstream_is_told_of_the_client_and_no_client_can_forge_that() {
    let gateway = Managed::start(&format!(
        "routes: [{{uri: /, upstream: {}}}]",
        to(named_upstream("a").await)
    ))
    .await;
    let forged = ["for: 192.0.2.1", "proto: https", "host: evil", "port: 1"]
        .map(|it| format!("x-forwarded-{it}"));
    let forged = [
        &forged.each_ref().map(String::as_str)[..],
        &["x-real-ip: 192.0.2.1", "forwarded: for=evil"],
    ]
    .concat();
    let mut headers = gateway.get("/", &forged).await.json()["headers"].take();
    headers
        .as_object_mut()
        .unwrap()
        .retain(|name, _| name.contains("forwarded") || name.contains("real"));
    let port = gateway.address().rsplit(':').next().unwrap().to_owned();
    assert_eq!(
        headers,
        json!({"x-forwarded-for": ["192.0.2.1,127.0.0.1"], "x-forwarded-proto": ["http"], "x-forwarded-host": ["api.example.com"], "x-forwarded-port": [port], "x-real-ip": ["127.0.0.1"]})
    );
    assert_eq!(gateway.curl("/?token=hidden", &["--http1.0"]).await.status, 200);
    let line = gateway.server.process.nth_logged("access", 2).await;
    assert_eq!(
        (&line["path"], &line["reason"], &line["status"]),
        (&json!("/"), &json!("allowed"), &json!(200))
    );
}

#[tokio::test]
#[ignore = "needs Envoy and curl: run scripts/test"]
async fn behind_a_load_balancer_its_headers_count() {
    let allowed = json!({"ip-restriction": {"whitelist": ["192.0.2.1"]}});
    let routes = format!(
        "routes: [{{uri: /, upstream: {}, plugins: {allowed}}}]",
        to(named_upstream("a").await)
    );
    let config = completed(&routes).replace("authz: {", "authz: {trusted_hops: 2, ");
    let gateway = Managed::start_in(folder(&[("config.yaml", &config)]), &[]).await;
    let sent = ["x-forwarded-for: 198.51.100.1, 192.0.2.1", "x-forwarded-proto: https"];
    let headers = gateway.get("/", &sent).await.json()["headers"].take();
    assert_eq!(headers["x-forwarded-for"], json!(["198.51.100.1, 192.0.2.1,127.0.0.1"]));
    assert_eq!(
        (&headers["x-real-ip"][0], &headers["x-forwarded-proto"][0]),
        (&json!("192.0.2.1"), &json!("https"))
    );
    assert_eq!(gateway.who("/", &["x-forwarded-for: 192.0.2.1, 198.51.100.1"]).await, "403");
    assert_eq!(gateway.who("/", &[]).await, "400");
}

#[tokio::test]
#[ignore = "needs Envoy and curl: run scripts/test"]
async fn a_secret_goes_neither_to_a_rewritten_host_nor_in_a_trace() {
    let upstream = to(named_upstream("a").await);
    let gateway = Managed::start(&format!(
        "policy: allow.inject(\"key\")
variables: {{key: {{value: secret, header: x-key, hosts: [api.example.com, inner.example]}}}}
services:
  - id: s
    hosts: [api.example.com]
    upstream: {upstream}
    plugins: {{key-auth: {{}}, ezoidc: {{identity: consumer}}}}
routes:
  - {{uri: /, service_id: s}}
  - {{uri: /listed, service_id: s, plugins: {{proxy-rewrite: {{host: 'Inner.example:80'}}}}}}
  - {{uri: /other, service_id: s, plugins: {{proxy-rewrite: {{host: third.example}}}}}}
consumers:
  - {{username: a, plugins: {{key-auth: {{key: a}}}}}}
  - {{username: b, plugins: {{key-auth: {{key: b}}, proxy-rewrite: {{host: third.example}}}}}}"
    ))
    .await;
    for target in ["/?apikey=a", "/listed?apikey=a"] {
        assert_eq!(gateway.get(target, &[]).await.json()["headers"]["x-key"], json!(["secret"]));
    }
    for target in ["/other?apikey=a", "/?apikey=b"] {
        assert_eq!(gateway.get(target, &[]).await.json()["reason"], "error:header", "{target}");
    }
    assert_eq!(gateway.curl("/?apikey=a", &["-X", "TRACE"]).await.status, 405);
}
