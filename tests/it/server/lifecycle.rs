//! Reloading and draining.

use super::*;
use crate::support::process::eventually;
use crate::support::server::{FREE_PORTS, channel, check_request, folder, http, http_request};
use std::fs;
use std::os::unix::fs::symlink;
use tokio::io::{AsyncReadExt, AsyncWriteExt};
use tonic_health::pb::health_check_response::ServingStatus;
use tonic_health::pb::{HealthCheckRequest, health_client::HealthClient};

const RELOADED: &str = "reloaded the configuration";
const FAILED: &str = "reload failed; the previous configuration stays in use";

fn config(issuer: &Issuer, value: &str) -> String {
    format!(
        "policy: allow.read(_) if subject\nvariables: {{v: {value}}}\n{}{FREE_PORTS}",
        issuer.trusted()
    )
}

#[tokio::test]
async fn edits_in_place_and_by_rename_are_loaded_and_bad_ones_are_not() {
    let issuer = Issuer::start("").await;
    let server = Server::start_in(folder(&[("config.yaml", &config(&issuer, "a"))]), &[]).await;
    let (path, token) = (server.path("config.yaml"), issuer.token(&json!({})));
    fs::write(&path, config(&issuer, "b")).unwrap();
    server.process.nth_logged(RELOADED, 1).await;
    assert_eq!(server.rest(&token).await["v"], "b");

    let moved = config(&issuer, "x").replace("listen: 127.0.0.1:0", "listen: 127.0.0.2:0");
    for (count, bad) in (1..).zip([
        Some(config(&issuer, "x").replace("subject", "nope(1)")),
        Some(String::new()),
        Some(moved),
        None,
    ]) {
        bad.map_or_else(|| fs::remove_file(&path), |text| fs::write(&path, text)).unwrap();
        server.process.nth_logged(FAILED, count).await;
        assert_eq!(server.rest(&token).await["v"], "b");
    }
    assert_eq!(
        server.process.nth_logged("`nope` is not a function", 1).await["location"],
        "config.yaml:1"
    );
    server.process.nth_logged("`listen` has changed", 1).await;

    // The token is in the cache, and must not outlive the audience that let it in.
    fs::write(server.path("next"), config(&issuer, "c").replace("audience: ", "audience: other"))
        .unwrap();
    fs::rename(server.path("next"), &path).unwrap();
    server.process.nth_logged(RELOADED, 2).await;
    assert_eq!(server.rest(&token).await, "invalid:claims:aud");
}

#[tokio::test]
async fn a_kubernetes_symlink_swap_and_policy_files_are_followed() {
    let issuer = Issuer::start("").await;
    let policy = "policy: |\n  allow.read(_) if subject\n  define.lib.value := concat(\"\", data.lib.parts)\npolicy_files: rego";
    let version =
        |value| config(&issuer, value).replace("policy: allow.read(_) if subject", policy);
    let folder = folder(&[
        ("..1/config.yaml", &version("a")),
        ("..2/config.yaml", &version("b")),
        ("rego/a.rego", "package lib\nparts contains \"1\""),
    ]);
    symlink("..1", folder.path().join("..data")).unwrap();
    symlink("..data/config.yaml", folder.path().join("config.yaml")).unwrap();
    let server = Server::start_in(folder, &[]).await;
    let after = async |count| {
        server.process.nth_logged(RELOADED, count).await;
        server.rest(&issuer.token(&json!({}))).await
    };

    symlink("..2", server.path("..data_tmp")).unwrap();
    fs::rename(server.path("..data_tmp"), server.path("..data")).unwrap();
    assert_eq!(after(1).await, json!({"v": "b", "lib": "1"}));
    fs::write(server.path("rego/a.rego"), "package lib\nparts contains \"2\"").unwrap();
    assert_eq!(after(2).await["lib"], "2");
    fs::write(server.path("rego/b.rego"), "package lib\nparts contains \"3\"").unwrap();
    assert_eq!(after(3).await["lib"], "23");
    server.process.signal("HUP");
    assert_eq!(after(4).await["lib"], "23");
}

#[tokio::test]
async fn a_reload_cannot_introduce_the_implicit_route() {
    let issuer = Issuer::start("").await;
    let server =
        Server::start_in(folder(&[("config.yaml", &(config(&issuer, "a") + "routes: []"))]), &[])
            .await;
    fs::write(server.path("config.yaml"), config(&issuer, "a")).unwrap();
    server.process.nth_logged("a reload cannot introduce the implicit route", 1).await;
    assert_eq!(
        server.check(check_request(http_request(&issuer.token(&json!({}))))).await["status"],
        404
    );
}

#[tokio::test]
async fn sigterm_finishes_the_requests_under_way() {
    let (mut server, _issuer, token) = main_server().await;
    let mut health = HealthClient::new(channel(&server.authz).await)
        .watch(HealthCheckRequest::default())
        .await
        .unwrap()
        .into_inner();
    assert_eq!(health.message().await.unwrap().unwrap().status(), ServingStatus::Serving);
    let mut stream = tokio::net::TcpStream::connect(&server.public).await.unwrap();
    let head = format!(
        "POST /ezoidc/1.0/variables HTTP/1.1\r\nhost: a\r\nauthorization: Bearer {token}\r\nexpect: 100-continue\r\ncontent-length: 2\r\n\r\n"
    );
    stream.write_all(head.as_bytes()).await.unwrap();
    stream.read_exact(&mut [0; "HTTP/1.1 100 Continue\r\n\r\n".len()]).await.unwrap();

    server.process.signal("TERM");
    assert_eq!(health.message().await.unwrap().unwrap().status(), ServingStatus::NotServing);
    assert_eq!(
        http().get(format!("http://{}/readyz", server.admin)).send().await.unwrap().status(),
        503
    );
    assert!(
        eventually(async || tokio::net::TcpStream::connect(&server.public).await.err())
            .await
            .is_some()
    );

    stream.write_all(b"{}").await.unwrap();
    let mut reply = String::new();
    stream.read_to_string(&mut reply).await.unwrap();
    assert!(reply.starts_with("HTTP/1.1 200") && reply.contains("eu-west-1"), "{reply}");
    assert!(server.process.exit().await.success());
    assert_eq!(server.process.nth_logged("stopped", 1).await["complete"], true);
}

#[tokio::test]
async fn idle_callers_cannot_use_up_the_open_files() {
    let files = folder(&[("config.yaml", FREE_PORTS)]);
    // With room to raise the limit every caller is served; without, the other listeners still are.
    for (limit, listener, path) in [("-Sn 64", 0, "ezoidc"), ("-n 64", 2, "healthz")] {
        let script = format!("ulimit {limit}; exec \"$0\"");
        let mut command = std::process::Command::new("sh");
        command.args(["-c", &script, env!("CARGO_BIN_EXE_ezauthz")]).current_dir(&files);
        let server = crate::support::process::Process::start(&mut command);
        server.nth_logged("ready", 1).await;
        let listening = server.logged("listening");
        let address = |at: usize| listening[at]["address"].as_str().unwrap();
        let _idle: Vec<_> =
            (0..100).map(|_| std::net::TcpStream::connect(address(0)).unwrap()).collect();
        let request = http().get(format!("http://{}/{path}", address(listener)));
        let reply = request.timeout(std::time::Duration::from_secs(20)).send().await;
        assert_eq!(reply.unwrap().status(), 200);
        assert_eq!(json!(server.logged("cannot accept a connection")), json!([]));
    }
}
