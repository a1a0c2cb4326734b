//! `token_from` and `identity`.

use super::*;
use crate::support::envoy::Envoy;
use crate::support::peers::upstream;
use crate::support::pki::Authority;
use crate::support::recorder::Recorder;
use axum::response::IntoResponse;
use base64::Engine;
use base64::engine::general_purpose::STANDARD;
use tokio::process::Command;

const POLICY: &str = r#"
policy: |
  allow.inject("key") if { issuer == "ci"; subject == "job"; print("info: saw", input.request.headers) }
  allow.inject("key") if { issuer == "mtls:"; subject == "spiffe://mesh/shop"; claims == {} }
variables:
  key: {value: Basic dXBzdHJlYW06a2V5, header: authorization, hosts: [api.example.com, 127.0.0.1]}
"#;

async fn with_plugin(settings: &str) -> Rig {
    Rig::start(&format!("{POLICY}routes: [{{uri: /*, plugins: {{ezoidc: {settings}}}}}]"), &[], &[])
        .await
}

#[tokio::test]
async fn the_token_comes_from_the_listed_places_only() {
    let rig = with_plugin("{token_from: [{header: X-Goog-Api-Key}, basic]}").await;
    let token = rig.issuer.token(&json!({}));
    let basic = |pair: &str| format!("basic {}", STANDARD.encode(pair));
    let check = async |headers: &[(&str, &str)]| {
        let mut request = http_request("");
        request.headers =
            headers.iter().map(|(name, value)| ((*name).to_owned(), (*value).to_owned())).collect();
        let answer = rig.server.check(check_request(request)).await;
        answer.get("remove").unwrap_or(&answer["status"]).clone()
    };
    assert_eq!(
        check(&[("x-goog-api-key", &token), ("x-copy", &format!("k={token}"))]).await,
        json!(["x-copy", "x-goog-api-key"])
    );
    assert_eq!(
        check(&[("x-goog-api-key", &format!("token {token}"))]).await,
        json!(["x-goog-api-key"])
    );
    assert_eq!(
        check(&[("authorization", &basic(&format!("git:{token}")))]).await,
        json!(["x-goog-api-key"])
    );
    for refused in [
        &[("authorization", &*format!("Bearer {token}"))][..],
        &[("authorization", &basic(&token))],
        &[("authorization", "Basic !")],
        &[("x-goog-api-key", "forged"), ("authorization", &basic(&format!("git:{token}")))],
        &[],
    ] {
        assert_eq!(check(refused).await, 401);
    }
    rig.logs("no token is where `token_from` says").await;
    rig.logs("saw {").await;
    rig.assert_unlogged(8, &[&token]).await;

    let explain = [
        "explain",
        "--claims",
        r#"{"sub": "job"}"#,
        "--url",
        "http://api.example.com/",
        "-f",
        "json",
    ];
    let explained =
        run(Command::from(ezauthz()).args(explain).current_dir(&rig.server.folder)).await;
    assert_eq!(serde_json::from_str::<Value>(&explained).unwrap()["status"], 200, "{explained}");
}

#[tokio::test]
#[ignore = "needs Envoy and git: run scripts/test"]
async fn git_clones_with_the_token_as_its_password() {
    let work = folder(&[("origin/README", "cloned")]);
    let git = async |arguments: &str| {
        let mut git = Command::new("git");
        let isolated = [
            ("GIT_CONFIG_GLOBAL", "/dev/null"),
            ("GIT_CONFIG_NOSYSTEM", "1"),
            ("GIT_TERMINAL_PROMPT", "0"),
            ("no_proxy", "*"),
        ];
        run(git.args(arguments.split(' ')).envs(isolated).current_dir(&work)).await
    };
    for step in [
        "init -q",
        "add .",
        "-c user.name=test -c user.email=test@example.com commit -qm first",
        "update-server-info",
    ] {
        git(&format!("-C origin {step}")).await;
    }
    let stored = work.path().join("origin/.git");
    let host = Recorder::start(move |seen| {
        let file = std::fs::read(stored.join(&seen.target.split('?').next().unwrap()[1..])).ok();
        let file = file.filter(|_| seen.header("authorization") == "Basic dXBzdHJlYW06a2V5");
        async move { file.ok_or(http::StatusCode::NOT_FOUND).into_response() }
    })
    .await;
    let rig = with_plugin("{token_from: basic}").await;
    let envoy = Envoy::start(
        &rig.server.authz,
        host.url.trim_start_matches("http://").parse().unwrap(),
        &[],
    )
    .await;
    git(&format!("clone -q http://git:{}@{}/ copy", rig.issuer.token(&json!({})), envoy.address))
        .await;
    assert_eq!(std::fs::read_to_string(work.path().join("copy/README")).unwrap(), "cloned");
    let refused = http().get(format!("http://{}/", envoy.address)).send().await.unwrap();
    assert_eq!(refused.headers()["www-authenticate"], r#"Basic realm="ezauthz""#);
}

#[tokio::test]
#[ignore = "needs Envoy: run scripts/test"]
async fn a_mesh_workload_needs_no_token() {
    let authority = Authority::new();
    let serving = authority.issue("127.0.0.1");
    let tls = json!({"name": "tls", "typed_config": {
        "@type": "type.googleapis.com/envoy.extensions.transport_sockets.tls.v3.DownstreamTlsContext",
        "common_tls_context": {
            "tls_certificates": [{"certificate_chain": {"inline_string": serving.cert}, "private_key": {"inline_string": serving.key}}],
            "validation_context": {"trusted_ca": {"inline_string": authority.pem()}},
        },
    }});
    let rig = with_plugin("{identity: [token, mtls]}").await;
    let change = ("- filters:", &*format!("- transport_socket: {tls}\n          filters:"));
    let envoy = Envoy::start(&rig.server.authz, upstream().await, &[change]).await;
    let status = async |name: Option<&str>, headers: &[(&'static str, &str)]| {
        let request = authority
            .client(name.map(|name| authority.issue(name)).as_ref())
            .get(format!("https://{}/", envoy.address));
        let request =
            headers.iter().fold(request, |request, (name, value)| request.header(*name, *value));
        request.send().await.unwrap().status().as_u16()
    };
    let (shop, bearer) =
        (Some("spiffe://mesh/shop"), format!("Bearer {}", rig.issuer.token(&json!({}))));
    assert_eq!(status(shop, &[]).await, 200);
    let line = rig.server.process.nth_logged("decision", 1).await;
    assert_eq!((&line["issuer"], &line["subject"]), (&json!("mtls:"), &json!(shop)));
    assert_eq!(status(Some("spiffe://mesh/other"), &[]).await, 403);
    assert_eq!(status(None, &[("x-forwarded-client-cert", "URI=spiffe://mesh/shop")]).await, 401);
    assert_eq!(status(None, &[("authorization", &bearer)]).await, 200);
    assert_eq!(status(shop, &[("authorization", "Bearer forged")]).await, 401);
}
