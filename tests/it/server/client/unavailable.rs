//! A granted variable that has no value, from the provider to the client's exit status.

use super::*;
use crate::support::server::{channel, check_request, http, http_request, proto};

const CONFIG: &str = r#"
policy: |
  allow.read(name) if { name != "hidden"; subject == "job" }
  allow.internal("hidden")
  define.made.value := read("hidden")
  define.unmet.value := "x" if claims.none
variables:
  fine: {value: "", export: FINE}
  unset: {value: {env: UNSET}}
  empty: {value: {env: EMPTY}}
  blank: {value: {file: blank.txt}, cache_ttl: 1h}
  hidden: {value: {file: none.txt}}
"#;

#[tokio::test]
async fn an_empty_secret_is_unavailable_on_every_api() {
    let issuer = Issuer::start("").await;
    let config = format!("{CONFIG}{}{FREE_PORTS}", issuer.trusted());
    let files = folder(&[("config.yaml", &config), ("blank.txt", "\u{feff} \r\n")]);
    let server = Server::start_in(files, &[("EMPTY", "")]).await;
    let (url, token) = (format!("http://{}", server.public), issuer.token(&json!({})));
    let client = async |line: &str| {
        let environment = [("EZOIDC_HOST", &*url), ("EZOIDC_TOKEN", &token)];
        sh(&format!("GITHUB_ENV=/dev/null ezauthz variables {line}"), &environment).await
    };

    let check = server.check(check_request(http_request(&token))).await;
    assert_eq!(check["body"]["reason"], "unavailable:variable");
    assert_eq!(server.rest(&token).await, json!({"fine": ""}));
    let mut request = tonic::Request::new(proto::GetVariablesRequest::default());
    request.metadata_mut().insert("authorization", format!("Bearer {token}").parse().unwrap());
    let mut grpc = proto::variables_client::VariablesClient::new(channel(&server.public).await);
    let reply = grpc.get_variables(request).await.unwrap().into_inner();
    assert_eq!(reply.unavailable, ["blank", "empty", "made", "unset"]);
    server.process.line_with("the environment variable UNSET is unset or blank").await;

    let metrics = http().get(format!("http://{}/metrics", server.admin)).send().await.unwrap();
    let metrics = metrics.text().await.unwrap();
    assert!(metrics.contains(r#"unavailable_variables_total{variable="made"} 3"#), "{metrics}");

    for command in ["json", "env", "exec echo ran", "github"] {
        client(command).await.refused("unavailable: blank, empty, made, unset;");
    }
    assert_eq!(client("exec --allow-unavailable echo ran").await.ok(), "ran\n");

    std::fs::write(server.path("blank.txt"), "filled").unwrap();
    assert_eq!(server.rest(&token).await["blank"], "filled");
}

#[tokio::test]
async fn a_refusal_by_variables_api_names_its_reason_and_request() {
    let issuer = Issuer::start("").await;
    for (plugin, words) in [
        (
            "ip-restriction: {whitelist: [192.0.2.1]}",
            "denied:address: Your IP address is not allowed",
        ),
        (
            "limit-count: {count: 1, time_window: 600, rejected_msg: slow down}",
            "denied:limit: slow down",
        ),
        ("limit-count: {count: 1, time_window: 600}", "denied:limit: too many requests"),
    ] {
        let config = format!("{MAIN}{}variables_api: {{plugins: {{{plugin}}}}}", issuer.trusted());
        let (server, token) = (Server::start(&config).await, issuer.token(&json!({})));
        server.rest(&token).await;
        let url = format!("http://{}", server.public);
        let ran =
            sh("ezauthz variables json", &[("EZOIDC_HOST", &url), ("EZOIDC_TOKEN", &token)]).await;
        let id = server.process.nth_logged("decision", 2).await["request_id"].clone();
        ran.refused(&format!("{words}; see request {}", id.as_str().unwrap()));
    }
}
