//! The secrets of ezauthz's own connections: TLS keys, and what it shows to etcd and to a collector.

use crate::leaks::mistakes::refuse;
use crate::leaks::rig::Rig;
use crate::leaks::wires::Quoting;
use crate::support::pki::Authority;
use crate::support::process::{Process, free_port};
use crate::support::server::ezauthz;
use serde_json::json;

/// A second server in the rig's folder, which logs `message` and is then stopped.
async fn serve_until(rig: &Rig, config: &str, message: &str, drive: impl AsyncFn(&Process)) {
    std::fs::write(
        rig.server.path("other.yaml"),
        format!("{config}\nroutes: []\nlog_level: trace"),
    )
    .unwrap();
    let mut command = ezauthz();
    command.args(["serve", "-c", "other.yaml"]).current_dir(&rig.server.folder);
    let process = Process::start(command.envs(rig.environment.clone()));
    drive(&process).await;
    process.line_with(message).await;
    rig.keep("log", &process.output());
}

async fn address(process: &Process) -> String {
    process.nth_logged("listening", 1).await["address"].as_str().unwrap().to_owned()
}

const ONLY_PUBLIC: &str = "listen: 127.0.0.1:0\nauthz: {listen: false}\nadmin: {listen: false}\n";

#[tokio::test]
async fn tls_keys() {
    let rig = Rig::start("callers.yaml").await;
    let (key, other) =
        (std::fs::read_to_string(rig.server.path("tls.key")).unwrap(), Authority::new().issue("a"));
    rig.plant_key("mismatched-tls-key", &other.key);
    for (name, text) in [
        ("mismatched.key", other.key),
        ("cut.key", key.replace("-----END PRIVATE KEY-----", "")),
        ("joined.key", key.replace('\n', " ")),
    ] {
        std::fs::write(rig.server.path(name), text).unwrap();
    }
    for tls in [
        json!({"cert": "tls.crt", "key": "mismatched.key"}),
        json!({"cert": "tls.crt", "key": "cut.key"}),
        json!({"cert": "joined.key", "key": "joined.key"}),
        json!({"cert": "tls.key", "key": "tls.crt", "client_ca": "tls.key"}),
        json!({"cert": "tls.crt", "key": key}),
    ] {
        refuse(&rig, &format!("{}tls: {tls}\n", rig.config)).await;
    }
    let config = format!("{ONLY_PUBLIC}tls: {{cert: tls.crt, key: tls.key}}");
    serve_until(&rig, &config, "the TLS handshake failed", async |process| {
        let request = rig.client.get(format!("http://{}/", address(process).await));
        assert!(request.bearer_auth("hush!token-sent-without-tls!").send().await.is_err());
    })
    .await;
    rig.assert_shows_only(&[]).await;
}

#[tokio::test]
async fn etcds_password_and_a_grpc_collectors_headers() {
    let rig = Rig::start("callers.yaml").await;
    let (peer, closed_port) = (Quoting::grpc().await, free_port());
    for port in [peer.port, closed_port] {
        let etcd = json!({"endpoints": [format!("http://127.0.0.1:{port}")], "user": "me", "password": "hush!etcd-password!"});
        let admin = json!({"listen": false, "store": {"etcd": etcd}});
        let config = format!("listen: 127.0.0.1:0\nauthz: {{listen: false}}\nadmin: {admin}");
        serve_until(&rig, &config, "etcd at ", async |_| {}).await;
        let (code, text) =
            rig.run("admin export", &["admin", "export", "-c", "other.yaml", "backup.json"]).await;
        assert!(code != 0 && text.contains("etcd at "), "{text}");

        let endpoint = format!("http://127.0.0.1:{port}");
        let tracing = json!({"endpoint": endpoint, "sample_ratio": 1, "headers": {"x-collector": "$env://OTLP"}});
        serve_until(
            &rig,
            &format!("{ONLY_PUBLIC}tracing: {tracing}"),
            "cannot send traces",
            async |process| {
                let url = format!("http://{}/ezoidc/1.0/variables", address(process).await);
                assert_eq!(rig.client.get(url).send().await.unwrap().status(), 401);
            },
        )
        .await;
    }
    rig.assert_holds(&peer.heard(), "etcd-password tracing-header");
    rig.assert_shows_only(&[]).await;
}
