//! The `opa` plugin's examples, through real Envoy and against real OPA.

use crate::support::envoy::Envoy;
use crate::support::peers::{Issuer, upstream};
use crate::support::process::{Process, eventually, free_port};
use crate::support::server::{FREE_PORTS, Server, ezauthz, folder, http, repository};
use jsonwebtoken::{EncodingKey, Header};
use serde_json::{Value, json};
use std::process::Command;

const EXAMPLES: [&str; 4] = ["apisix", "envoy", "dapr", "gatekeeper"];
const KEY: &str = "a-key-that-only-these-tests-know";
const WITH_BODY: (&str, &str) = (
    "validate_mutations: true",
    "validate_mutations: true\n                      with_request_body: {max_request_bytes: 8192, pack_as_bytes: true}",
);

fn read(example: &str, file: &str) -> String {
    std::fs::read_to_string(repository(&format!("examples/{example}/{file}"))).unwrap()
}

/// The example, with `edit` applied to its configuration, behind Envoy.
async fn start(example: &str, edit: impl FnOnce(String) -> String) -> (Server, Envoy) {
    let config = edit(read(example, "config.yaml")) + FREE_PORTS;
    let files = folder(&[("config.yaml", &config), ("policy.rego", &read(example, "policy.rego"))]);
    let keys = ["SESSION_KEY", "TOKEN_KEY", "WIKI_KEY"].map(|name| (name, KEY));
    let server = Server::start_in(files, &keys).await;
    let envoy = Envoy::start(&server.authz, upstream().await, &[WITH_BODY]).await;
    (server, envoy)
}

fn signed(claims: &Value) -> String {
    let key = EncodingKey::from_secret(KEY.as_bytes()).unwrap();
    jsonwebtoken::encode(&Header::default(), claims, &key).unwrap()
}

#[track_caller]
fn succeeds(command: &mut Command) -> String {
    let output = command.current_dir(repository("examples")).output().unwrap();
    let text = String::from_utf8([output.stdout, output.stderr].concat()).unwrap();
    assert!(output.status.success(), "{command:?}: {text}");
    text
}

#[test]
fn the_examples_are_clean() {
    for example in EXAMPLES {
        let text = succeeds(ezauthz().args(["check", "-c", &format!("{example}/config.yaml")]));
        assert!(text.contains(": 0 errors, 0 warnings"), "{text}");
    }
}

#[test]
fn the_examples_pass_their_tests() {
    for example in EXAMPLES {
        assert!(succeeds(ezauthz().args(["test", example])).contains("PASS"));
    }
}

#[test]
#[ignore = "needs OPA: run scripts/test"]
fn the_examples_pass_their_tests_in_opa() {
    for example in EXAMPLES {
        assert!(succeeds(Command::new("opa").args(["test", example])).contains("PASS"));
    }
}

async fn catalog_works(envoy: &Envoy) {
    let reader = ["-H", "X-Api-Key: demo-reader-key", "-H", "X-Client: forged"];
    let seen = envoy.curl("/products/1", &reader).await.json();
    assert_eq!(seen["headers"]["x-client"], json!(["storefront"]));
    let reply = envoy.curl("/products/1", &[&reader[..], &["-X", "DELETE"]].concat()).await;
    assert_eq!((reply.status, reply.json()), (403, json!({"error": "storefront may not DELETE"})));
    assert!(reply.head.contains("content-type: application/json"), "{}", reply.head);
    assert_eq!(envoy.curl("/products", &[]).await.status, 401);
}

#[tokio::test]
#[ignore = "needs Envoy and curl: run scripts/test"]
async fn apisix() {
    let (server, envoy) = start("apisix", |config| config).await;
    catalog_works(&envoy).await;
    assert_eq!(server.process.nth_logged("decision", 2).await["reason"], "denied:opa");
    assert_eq!(envoy.curl("/healthz", &[]).await.status, 200);
    assert_eq!(envoy.curl("/other", &[]).await.status, 404);
}

#[tokio::test]
#[ignore = "needs Envoy, curl and OPA: run scripts/test"]
async fn host_asks_a_running_opa() {
    let free = format!("127.0.0.1:{}", free_port());
    let opa = Process::start(
        Command::new("opa")
            .args(["run", "--server", "--skip-version-check", "--addr", &free])
            .arg(repository("examples/apisix/policy.rego")),
    );
    let health = async || http().get(format!("http://{free}/health")).send().await.ok();
    assert!(eventually(health).await.is_some(), "{}", opa.output());
    let (_server, envoy) = start("apisix", |config| {
        let remote = format!("policy: catalog\n        host: http://{free}");
        config.replace("policy_files: [policy.rego]", "").replace("policy: catalog", &remote)
    })
    .await;
    catalog_works(&envoy).await;
    drop(opa);
    assert_eq!(envoy.curl("/products", &["-H", "X-Api-Key: demo-reader-key"]).await.status, 403);
}

#[tokio::test]
#[ignore = "needs Envoy and curl: run scripts/test"]
async fn envoy() {
    let (_server, envoy) = start("envoy", |config| config).await;
    let cookie = format!("Cookie: cart=1; session={}", signed(&json!({"sub": "c-17"})));
    let order = async |body| {
        let options = ["-H", &cookie, "-H", "Content-Type: application/json", "-d", body];
        envoy.curl("/customers/c-17/orders", &options).await
    };
    let reply = order(r#"{"quantity": 2}"#).await;
    let seen = reply.json();
    assert_eq!(
        json!([seen["headers"]["x-customer"], seen["headers"]["cookie"], seen["body"]]),
        json!([["c-17"], null, r#"{"quantity": 2}"#])
    );
    assert!(reply.head.contains("cache-control: private"), "{}", reply.head);
    assert_eq!(order(r#"{"quantity": 11}"#).await.status, 403);
    assert_eq!(envoy.curl("/customers/c-18/orders", &["-H", &cookie]).await.status, 403);

    let reply = order(r#"{"quantity": "#).await;
    assert!(reply.status == 400 && reply.body.starts_with("request_parse_error"), "{}", reply.body);

    let reply = envoy.curl("/customers/c-17/orders", &["-H", "Cookie: session=forged"]).await;
    assert_eq!((reply.status, reply.body.as_str()), (401, "sign in again"));
    for cookie in ["set-cookie: session=;", "set-cookie: cart=;"] {
        assert!(reply.head.contains(cookie), "{}", reply.head);
    }
}

#[tokio::test]
#[ignore = "needs Envoy and curl: run scripts/test"]
async fn dapr() {
    let (_server, envoy) = start("dapr", |config| config).await;
    let token = signed(&json!({"sub": "billing", "aud": "invoices", "scope": "invoices.read"}));
    let bearer = format!("Authorization: Bearer {token}");
    let seen = envoy.curl("/invoices/7", &["-H", &bearer, "-H", "X-Caller: forged"]).await.json();
    assert_eq!(seen["headers"]["x-caller"], json!(["billing"]));
    let reply = envoy.curl("/invoices", &["-H", &bearer, "-d", "{}"]).await;
    assert_eq!((reply.status, reply.body.as_str()), (403, "Forbidden"));
    let reply = envoy.curl("/invoices/7", &[]).await;
    assert!(reply.status == 401 && reply.head.contains("www-authenticate: bearer"));

    let reply = envoy.curl("/bills/7", &[]).await;
    assert!(reply.status == 301 && reply.head.contains("location: /invoices/7"), "{}", reply.head);
}

#[tokio::test]
#[ignore = "needs Envoy and curl: run scripts/test"]
async fn gatekeeper_runs_opa_and_then_ezoidc() {
    let issuer = Issuer::start("").await;
    let trusting =
        |config: String| config.replace("https://login.example.com/realms/staff", &issuer.url);
    let (_server, envoy) = start("gatekeeper", trusting).await;
    let get = async |space: &str, token: &str| {
        let bearer = format!("Authorization: Bearer {token}");
        envoy.curl(&format!("/spaces/{space}/pages/a"), &["-H", &bearer]).await
    };
    let staff = json!({"azp": "wiki", "groups": ["staff"]});
    let seen = get("handbook", &issuer.token(&staff)).await.json();
    assert_eq!(
        json!([seen["headers"]["x-api-key"], seen["headers"]["authorization"]]),
        json!([[KEY], null])
    );
    let reply = get("engineering", &issuer.token(&staff)).await;
    assert!(reply.status == 403 && reply.body.is_empty() && !reply.head.contains(KEY));
    let other_client = issuer.token(&json!({"azp": "chat", "groups": ["staff"]}));
    assert_eq!(get("handbook", &other_client).await.json()["reason"], "denied:request");
    assert_eq!(get("handbook", &signed(&issuer.claims(&staff))).await.status, 401);
}

#[tokio::test]
#[ignore = "needs Envoy and curl: run scripts/test"]
async fn an_apisix_denial_keeps_its_status_and_cookies() {
    let config = r#"
routes:
  - uri: /*
    plugins:
      opa:
        policy: p
        rego: |
          package p
          status_code := to_number(input.request.query.status)
          headers := {"Location": "/new", "Set-Cookie": ["a=1", "b=2"]}
"#;
    let server = Server::start(config).await;
    let envoy = Envoy::start(&server.authz, upstream().await, &[]).await;
    for status in [200, 301, 418] {
        let reply = envoy.curl(&format!("/?status={status}"), &[]).await;
        assert_eq!((reply.status, reply.body.as_str()), (status, ""));
        for line in ["location: /new", "set-cookie: a=1", "set-cookie: b=2"] {
            assert!(reply.head.contains(line), "{}", reply.head);
        }
    }
}

/// The shipped Envoy file sends no bodies, and a client must not pass that off as an empty one.
#[tokio::test]
#[ignore = "needs Envoy and curl: run scripts/test"]
async fn a_policy_that_reads_the_body_needs_it() {
    for (dialect, rego) in [
        ("dapr", "package http\nallow if not contains(input.request.body, \"admin\")"),
        ("envoy", "package envoy.authz\nallow if not input.parsed_body.admin"),
    ] {
        let plugin = json!({"input": dialect, "rego": rego});
        let server =
            Server::start(&format!("routes: [{{uri: /*, plugins: {{opa: {plugin}}}}}]")).await;
        let envoy = Envoy::start(&server.authz, upstream().await, &[]).await;
        assert_eq!(envoy.curl("/", &[]).await.status, 200);
        // Envoy's access log has the id from the Check's metadata.
        let decision = server.process.nth_logged("decision", 1).await;
        envoy.process.line_with(decision["decision_id"].as_str().unwrap()).await;
        for framing in ["Accept: */*", "Transfer-Encoding: chunked"] {
            let options = [
                "--json",
                r#"{"admin": true}"#,
                "-H",
                framing,
                "-H",
                "x-envoy-auth-partial-body: false",
            ];
            assert_eq!(
                envoy.curl("/", &options).await.json()["reason"],
                "error:proxy",
                "{framing}"
            );
        }
        server.process.line_with("set `with_request_body`").await;
    }
}

/// Only the shipped file's mark tells a streamed body from none.
#[tokio::test]
#[ignore = "needs Envoy and curl: run scripts/test"]
async fn a_streamed_body_is_not_taken_for_none_with_any_method() {
    let rego = "package envoy.authz\nallow if not input.parsed_body.admin";
    let plugin = json!({"input": "envoy", "rego": rego});
    let server = Server::start(&format!("routes: [{{uri: /*, plugins: {{opa: {plugin}}}}}]")).await;
    let envoy = Envoy::start(&server.authz, upstream().await, &[]).await;
    for (method, status) in [("GET", 200), ("DELETE", 500)] {
        let handshake = ["-X", method, "-H", "Upgrade: websocket", "-H", "Connection: upgrade"];
        let json = ["-H", "Content-Type: application/json"];
        assert_eq!(envoy.curl("/", &[&handshake[..], &json].concat()).await.status, status);
    }
    for method in ["GET", "DELETE", "OPTIONS"] {
        for protocol in ["--http1.1", "--http2-prior-knowledge"] {
            let plain = [protocol, "-X", method, "-H", "Content-Type: application/json"];
            let reply = envoy.curl("/", &plain).await;
            assert!(reply.status == 200 && !reply.body.contains("x-ezauthz"), "{}", reply.body);
            for header in ["Accept: */*", "x-ezauthz-received: ms=0", "Upgrade: websocket"] {
                if protocol != "--http1.1" && header.starts_with("Upgrade") {
                    continue;
                }
                let chunked = "Transfer-Encoding: chunked";
                let streamed = ["-d", r#"{"admin": true}"#, "-H", chunked, "-H", header];
                let reply = envoy.curl("/", &[&plain[..], &streamed].concat()).await;
                assert_eq!(reply.json()["reason"], "error:proxy", "{method} {protocol} {header}");
            }
        }
    }
}
