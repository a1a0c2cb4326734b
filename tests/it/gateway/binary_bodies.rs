//! Bodies that are not UTF-8, from an Envoy that is set up as Envoy Gateway's `bodyToExtAuth` does.

use super::*;
use crate::support::recorder::Recorder;
use aws_lc_rs::{digest, hmac};

const CONFIG: &str = r"
policy_files: raw.rego
routes:
  - {uri: /signed, plugins: {hmac-auth: {validate_request_body: true, allow_unsigned: [digest]}}}
  - {uri: /asked, plugins: {forward-auth: {uri: SERVICE, request_method: POST}}}
  - {uri: /raw, plugins: {opa: {input: envoy, policy: raw/allow}}}
consumers: [{username: shop, plugins: {hmac-auth: {key_id: shop, secret_key: secret}}}]
";
const POLICY: &str = "package raw\nallow if input.attributes.request.http.rawBody != \"Yf9i\"";
/// In base64 it is what the policy refuses. Sent as text, it becomes `a!b`.
const BINARY: &[u8] = b"a\xffb";

/// Sends `body`, under a signature and a digest of `signed`.
async fn post(gateway: &Gateway, path: &str, kind: &str, body: &[u8], signed: &[u8]) -> u16 {
    let file = gateway.server.path("body");
    std::fs::write(&file, body).unwrap();
    let date = httpdate::fmt_http_date(std::time::SystemTime::now());
    let key = hmac::Key::new(hmac::HMAC_SHA256, b"secret");
    let signature =
        base64(hmac::sign(&key, format!("shop\nPOST {path}\ndate: {date}\n").as_bytes()));
    let fields = r#"keyId="shop",algorithm="hmac-sha256",headers="@request-target date""#;
    let headers = [
        format!("Content-Type: {kind}"),
        format!("Date: {date}"),
        format!("Digest: SHA-256={}", base64(digest::digest(&digest::SHA256, signed))),
        format!("Authorization: Signature {fields},signature=\"{signature}\""),
    ];
    let mut options: Vec<&str> = headers.iter().flat_map(|line| ["-H", line]).collect();
    let file = format!("@{}", file.display());
    options.extend(["--data-binary", &file]);
    gateway.curl(path, &options).await.status
}

async fn start(settings: &Value) -> (Gateway, Recorder) {
    let service = Recorder::start(async |_| axum::response::Response::default()).await;
    let config = complete(&CONFIG.replace("SERVICE", &service.url));
    let files = folder(&[("config.yaml", &config), ("raw.rego", POLICY)]);
    let with_bodies = format!("{}\n{:22}with_request_body: {settings}", WITH_BODIES.0, "");
    let server = Server::start_in(files, &[]).await;
    (Gateway::around(server, &[(WITH_BODIES.0, &with_bodies)]).await, service)
}

#[tokio::test]
#[ignore = "needs Envoy and curl: run scripts/test"]
async fn nothing_decides_on_bytes_that_envoy_may_have_changed() {
    let (gateway, service) = start(&json!({"max_request_bytes": 64})).await;
    for path in ["/signed", "/asked", "/raw"] {
        assert_eq!(post(&gateway, path, "application/octet-stream", BINARY, b"a!b").await, 500);
        let detail = gateway.decision().await["detail"].to_string();
        assert!(detail.contains("set `pack_as_bytes: true`"), "{path}: {detail}");
        assert_eq!(post(&gateway, path, "application/octet-stream", b"ab", b"ab").await, 200);
    }
    for path in ["/signed", "/raw"] {
        assert_eq!(post(&gateway, path, "text/plain", BINARY, b"a!b").await, 500, "{path}");
    }
    assert_eq!(post(&gateway, "/asked", "application/json", b"\"hi!\"", b"").await, 200);
    assert_eq!(service.seen().len(), 2);
}

#[tokio::test]
#[ignore = "needs Envoy and curl: run scripts/test"]
async fn the_shipped_patch_brings_the_bytes_whole() {
    let patch: Value = serde_yaml::from_str(&read("deploy/envoy-gateway/bodies.yaml")).unwrap();
    let operation = &patch["spec"]["jsonPatches"][0]["operation"];
    assert_eq!([&operation["op"], &operation["jsonPath"]], ["add", "..with_request_body"]);
    let key = operation["path"].as_str().unwrap();
    let (gateway, _service) =
        start(&json!({"max_request_bytes": 64, key: operation["value"]})).await;
    for (path, signed, status) in [
        ("/signed", BINARY, 200),
        ("/signed", b"a!b", 401),
        ("/asked", b"", 200),
        ("/raw", b"", 403),
    ] {
        let got = post(&gateway, path, "application/octet-stream", BINARY, signed).await;
        assert_eq!(got, status, "{path}");
    }
}
