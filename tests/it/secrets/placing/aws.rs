//! `as: aws_sigv4`, with real boto3 and curl.

use super::*;
use crate::support::egress::Proxy;
use crate::support::managed::completed;
use crate::support::peers::tls_before;
use crate::support::pki::{Authority, Issued};
use crate::support::process::eventually;
use crate::support::recorder::Seen;
use crate::support::s3::{KEY_ID, S3, SECRET_KEY, output_of, python, python_under};
use crate::support::server::folder;
use std::collections::BTreeSet;

const PROGRAM: &str = "tests/it/secrets/placing/bucket.py";
/// boto3 sends its session token in this header, so that is where the caller's token goes.
const EZOIDC: &str = "ezoidc: {token_from: {header: x-amz-security-token}}";

fn policy(credentials: &Value, issuer: &Issuer) -> String {
    format!(
        r#"
policy: |
  allow.inject("aws") if {{ subject == "job"; input.request.aws.service != "iam" }}
variables:
  aws: {{value: {}, as: aws_sigv4, hosts: [localhost, 127.0.0.1, '*.example.com']}}
{}"#,
        json!(credentials.to_string()),
        issuer.trusted()
    )
}

fn boto3(url: &str, issuer: &Issuer) -> tokio::process::Command {
    let mut command = python(PROGRAM);
    command.envs([("AWS_ACCESS_KEY_ID", "dummy"), ("AWS_SECRET_ACCESS_KEY", "dummy")]);
    command.env("AWS_SESSION_TOKEN", issuer.token(&json!({}))).env("AWS_ENDPOINT_URL", url);
    command
}

/// The kinds of `X-Amz-Content-Sha256` on the uploads.
fn payload_forms(seen: &[Seen]) -> BTreeSet<&str> {
    let uploads = seen.iter().filter(|it| it.method == "PUT" && !it.body.is_empty());
    let forms = uploads.map(|it| it.header("x-amz-content-sha256"));
    forms.map(|form| if form.len() == 64 { "digest" } else { form }).collect()
}

#[tokio::test]
#[ignore = "needs Envoy, MinIO and python-with-sdks: run scripts/test"]
async fn boto3_uses_a_bucket_through_a_managed_envoy_over_tls() {
    let (s3, issuer, authority) = (S3::start().await, Issuer::start("").await, Authority::new());
    let Issued { cert, key } = authority.issue("localhost");
    let config = format!(
        "{}envoy: {{tls_listen: '127.0.0.1:0', max_body_bytes: 1024}}
ssls: [{}]
routes: [{{uri: /*, host: localhost, upstream: {{nodes: {{'{}': 1}}}}, plugins: {{{EZOIDC}}}}}]",
        policy(&S3::keys(), &issuer),
        json!({"id": "own", "sni": "localhost", "cert": cert, "key": key}),
        s3.address
    );
    let files = folder(&[("config.yaml", &completed(&config)), ("ca.pem", &authority.pem())]);
    let gateway = Managed::start_in(files, &[]).await;
    let url = gateway.address_of("envoy.tls_listen").replace("127.0.0.1", "https://localhost");
    output_of(boto3(&url, &issuer).env("AWS_CA_BUNDLE", gateway.server.path("ca.pem"))).await;
    let seen = s3.assert_signed_with(&S3::keys()).await;
    assert_eq!(payload_forms(&seen), ["STREAMING-UNSIGNED-PAYLOAD-TRAILER"].into());
    assert!(!gateway.server.process.output().contains(SECRET_KEY));
}

#[tokio::test]
#[ignore = "needs Envoy, MinIO and python-with-sdks: run scripts/test"]
async fn boto3_uses_a_bucket_through_a_users_own_envoy_with_a_session() {
    let (s3, issuer) = (S3::start().await, Issuer::start("").await);
    let session = s3.session().await;
    let routes = format!("routes: [{{uri: /*, plugins: {{{EZOIDC}}}}}]");
    let server = Server::start(&(policy(&session, &issuer) + &routes)).await;
    let envoy = Envoy::start(&server.authz, s3.address.parse().unwrap(), &[]).await;
    output_of(&mut boto3(&format!("http://{}", envoy.address), &issuer)).await;
    assert_eq!(payload_forms(&s3.assert_signed_with(&session).await), ["digest"].into());
}

#[tokio::test]
#[ignore = "needs Envoy, MinIO and python-with-sdks: run scripts/test"]
async fn unmodified_boto3_under_run_holds_only_dummy_keys() {
    let (s3, authority) = (S3::start().await, Authority::new());
    let session = s3.session().await;
    let port = tls_before(&s3.address, &authority.issue("localhost")).await.port();
    let config = format!(
        r#"
policy: allow.inject("s3") if subject == "job"
variables: {{s3: {{value: {}, as: aws_sigv4, hosts: [localhost]}}}}"#,
        json!(session.to_string())
    );
    let proxy = Proxy::start(&config, &authority, &[port]).await;
    let token = proxy.token("job");
    let mut command = python_under(&[env!("CARGO_BIN_EXE_ezauthz"), "run", "--"], PROGRAM);
    command.env("EZOIDC_HOST", proxy.host()).env("EZOIDC_TOKEN", &token);
    command.env("AWS_ENDPOINT_URL", format!("https://localhost:{port}"));
    // The egress proxy, unlike a gateway, keeps a header with `_` in its name.
    let printed = output_of(command.args(["key", "under_score"])).await;

    let environment: Value = serde_json::from_str(&printed).unwrap();
    assert!(environment["AWS_ACCESS_KEY_ID"].is_string(), "{environment}");
    let real =
        ["AccessKeyId", "SecretAccessKey", "SessionToken"].map(|it| session[it].as_str().unwrap());
    let log = proxy.managed.server.process.output();
    for secret in real.into_iter().chain([KEY_ID, SECRET_KEY, &token]) {
        assert!(!printed.contains(secret) && !log.contains(secret), "{secret}");
    }
    let seen = s3.assert_signed_with(&session).await;
    assert_eq!(payload_forms(&seen), ["STREAMING-UNSIGNED-PAYLOAD-TRAILER"].into());
    assert!(seen.iter().all(|request| !format!("{:?}", request.headers).contains(&token)));

    let refused = "import boto3\nfor call in boto3.client('s3').list_buckets, boto3.client('sts', 'us-east-1').get_caller_identity:\n  try: call()\n  except Exception as error: print(error)";
    let mut command = tokio::process::Command::from(crate::support::server::ezauthz());
    command.args(["run", "--host", &proxy.host(), "--", "python-with-sdks", "-c", refused]);
    command
        .env("EZOIDC_TOKEN", proxy.token("stranger"))
        .env("AWS_ENDPOINT_URL", format!("https://localhost:{port}"));
    let printed =
        output_of(command.envs([("AWS_ACCESS_KEY_ID", "a"), ("AWS_SECRET_ACCESS_KEY", "b")])).await;
    assert!(
        printed.matches("(denied:variables)").count() == 2 && printed.contains("request (request "),
        "{printed}"
    );
}

/// A managed Envoy before `s3`, with a route for each of several ways to change a request.
async fn rewriting_gateway(s3: &S3, issuer: &Issuer) -> Managed {
    let nodes = format!("nodes: {{'{}': 1}}", s3.address);
    let rewrite = "{uri: '/moved/a=b?x=1+2', method: PUT, host: b.example.com, headers: {set: {x-amz-meta-a: new}, remove: [x-amz-meta-b]}}";
    Managed::start(&format!(
        "{}decision_log: {{path: decisions.jsonl, include_input: true}}
services: [{{id: aws, hosts: [api.example.com], upstream: {{{nodes}}}, plugins: {{{EZOIDC}}}}}]
routes:
  - {{uri: /*, service_id: aws, plugins: {{limit-count: {{count: 100, time_window: 600}}}}}}
  - {{uri: /rewritten, service_id: aws, plugins: {{proxy-rewrite: {rewrite}}}}}
  - {{uri: /fixed, service_id: aws, upstream: {{{nodes}, pass_host: rewrite, upstream_host: c.example.com}}}}
  - {{uri: /node, service_id: aws, upstream: {{{nodes}, pass_host: node}}}}",
        policy(&S3::keys(), issuer)
    ))
    .await
}

async fn signed(
    gateway: &Managed,
    issuer: &Issuer,
    (service, target): (&str, &str),
    more: &[&str],
) -> crate::support::envoy::Reply {
    let scope = format!("aws:amz:us-east-1:{service}");
    let token = format!("x-amz-security-token: {}", issuer.token(&json!({})));
    let options = ["--no-path-as-is", "--aws-sigv4", &scope, "--user", "dummy:dummy", "-H", &token];
    gateway.curl(target, &[&options, more].concat()).await
}

#[tokio::test]
#[ignore = "needs Envoy, curl, MinIO and python-with-sdks: run scripts/test"]
async fn the_signature_is_of_the_request_that_goes_upstream() {
    let (s3, issuer) = (S3::start().await, Issuer::start("").await);
    let gateway = rewriting_gateway(&s3, &issuer).await;
    let send = async |request, more: &[&str]| signed(&gateway, &issuer, request, more).await;

    let assumed = send(("sts", "/"), &["-d", "Action=AssumeRole&Version=2011-06-15"]).await;
    assert!(assumed.body.contains("<SessionToken>"), "{}", assumed.body);
    // The second Check, which brings the body, is the same decision.
    assert!(assumed.head.contains("x-ratelimit-remaining: 99\r"), "{}", assumed.head);
    assert_eq!(send(("s3", "/moved"), &["-X", "PUT"]).await.status, 200);
    let metadata = ["-H", "x-amz-meta-a: old", "-H", "x-amz-meta-b: old", "-d", "text"];
    assert_eq!(send(("s3", "/rewritten"), &metadata).await.status, 200);
    assert_eq!(send(("s3", "/moved/a=b"), &["--compressed"]).await.body, "text");
    send(("s3", "/fixed"), &["-H", "x-amz-meta-c: 1", "-H", "x-amz-meta-c: 2"]).await;
    let chunked = ["-H", "transfer-encoding: chunked", "-d", "{\"a\": \"!\"}"];
    send(("lambda", "/functions/arn%3Aaws%3Aa%20b/invocations?b=%2F&a&a-b=~"), &chunked).await;
    assert_eq!(s3.assert_signed_with(&S3::keys()).await.len(), 6);

    assert_eq!(send(("iam", "/"), &[]).await.status, 403);
    assert_eq!(send(("s3", "/node"), &[]).await.status, 500);
    gateway.server.process.line_with("use `pass_host: rewrite`").await;
    let in_chunks = "x-amz-content-sha256: STREAMING-AWS4-HMAC-SHA256-PAYLOAD";
    let refused = send(("s3", "/moved/b"), &["-H", in_chunks, "-d", "text"]).await;
    assert!(refused.status == 400 && refused.body.contains("turn off chunked encoding"));
    assert_eq!(s3.recorder.seen().len(), 6);
}

#[tokio::test]
#[ignore = "needs Envoy, curl and MinIO: run scripts/test"]
async fn replay_and_explain_see_the_clients_service() {
    let (s3, issuer) = (S3::start().await, Issuer::start("").await);
    let gateway = rewriting_gateway(&s3, &issuer).await;
    let server = &gateway.server;
    for service in ["s3", "sqs"] {
        signed(&gateway, &issuer, (service, "/"), &[]).await;
    }
    let read = |name| std::fs::read_to_string(server.path(name)).unwrap();
    let log =
        eventually(async || Some(read("decisions.jsonl")).filter(|it| it.lines().count() == 2));
    assert!(!log.await.unwrap().contains("dummy"));
    let replay = |candidate: &str| {
        std::fs::write(server.path("candidate.yaml"), candidate).unwrap();
        let (_, text) = run(server, &["replay", "-c", "candidate.yaml", "decisions.jsonl"]);
        text
    };
    let text = replay(&read("config.yaml"));
    assert!(text.contains("2 the same"), "{text}");
    let text = replay(&read("config.yaml").replace("\"iam\"", "\"sqs\""));
    assert!(text.contains("1 the same") && text.contains("inject aws"), "{text}");

    for (service, verdict) in [("s3", "ALLOW"), ("iam", "DENY 403")] {
        let header = format!(
            "authorization: AWS4-HMAC-SHA256 Credential=a/20300131/us-east-1/{service}/aws4_request, SignedHeaders=host, Signature=0"
        );
        let request = ["--url", "http://api.example.com/", "--header", &header];
        let (_, text) =
            run(server, &[&["explain", "--claims", r#"{"sub": "job"}"#], &request[..]].concat());
        assert!(text.starts_with(verdict), "{text}");
    }
}
