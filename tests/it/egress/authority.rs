//! The authority that workloads trust, and the Envoys that ezauthz does not start.

use super::*;
use crate::support::process::Process;
use crate::support::server::{blocks, ezauthz};
use std::os::unix::fs::PermissionsExt;
use std::process::Command;
use std::sync::atomic::{AtomicBool, Ordering};

/// Runs the guide's shell block that has `part`, in the server's folder, and waits for the reload.
async fn follow_guide(proxy: &Proxy, part: &str) {
    let server = &proxy.managed.server;
    let script = blocks("docs/guides/egress.md", "sh")
        .into_iter()
        .find(|block| block.contains(part))
        .unwrap();
    let mut shell = tokio::process::Command::new("sh");
    let output = shell.args(["-ec", &script]).current_dir(&server.folder).output().await.unwrap();
    assert!(output.status.success(), "{output:?}");
    let (expected, token) =
        (std::fs::read_to_string(proxy.ca_file()).unwrap(), proxy.token("agent"));
    let is_reloaded = async || {
        let call = crate::support::server::http()
            .get(format!("{}/ezoidc/1.0/variables?egress=true", proxy.host()));
        let reply: Value =
            serde_json::from_str(&call.bearer_auth(&token).send().await.ok()?.text().await.ok()?)
                .ok()?;
        (reply["egress"]["ca"] == expected).then_some(())
    };
    eventually(is_reloaded).await.unwrap();
}

#[tokio::test]
#[ignore = "needs Envoy, OpenSSL and Python 3.13: run scripts/test"]
async fn the_authority_is_rotated_as_the_guide_says_without_a_failed_request() {
    let authority = Authority::new();
    let port = third_party(Seen::default().routes(), &authority.issue("localhost")).await;
    let proxy = Proxy::start(&config(), &authority, &[port]).await;
    let (token, url, target) =
        (proxy.token("agent"), format!("https://localhost:{port}/"), format!("localhost:{port}"));
    let server = &proxy.managed.server;
    assert_eq!(
        std::fs::metadata(server.path("egress-ca.key")).unwrap().permissions().mode() & 0o777,
        0o600
    );
    std::fs::copy(proxy.ca_file(), server.path("first.crt")).unwrap();

    // Python 3.13 checks certificates strictly.
    let python_trusting = async |file: &str| {
        let mut python = tokio::process::Command::new("python-with-sdks");
        python.args([
            "-c",
            "import sys, urllib.request; print(urllib.request.urlopen(sys.argv[1]).status)",
            &url,
        ]);
        python
            .env("https_proxy", format!("http://x:{token}@{}", proxy.address()))
            .env("no_proxy", "");
        python.env("SSL_CERT_FILE", server.path(file)).output().await.unwrap().stdout == b"200\n"
    };
    let connecting_anew = || proxy.client(&token).pool_max_idle_per_host(0).build().unwrap();
    let while_asking = async |client: reqwest::Client, step: &str| {
        let is_done = AtomicBool::new(false);
        let asking = async {
            while !is_done.load(Ordering::Relaxed) {
                assert_eq!(client.get(&url).send().await.unwrap().status(), 200);
            }
        };
        let changing = async {
            follow_guide(&proxy, step).await;
            eventually(async || python_trusting("new.crt").await.then_some(())).await.unwrap();
            is_done.store(true, Ordering::Relaxed);
        };
        tokio::join!(asking, changing);
    };

    assert!(python_trusting("first.crt").await);
    let mut open = tunnel(&proxy, &token, &target, "localhost").await.unwrap();
    while_asking(connecting_anew(), "openssl req").await;
    assert_eq!(get(&mut open, "/", &format!("Host: {target}")).await.0, 200);
    assert!(python_trusting("first.crt").await);

    while_asking(connecting_anew(), "cp new.crt").await;
    eventually(async || (!python_trusting("first.crt").await).then_some(())).await.unwrap();
    assert_eq!(get(&mut open, "/", &format!("Host: {target}")).await.0, 407);
    assert!(!server.process.output().contains("Python 3.13 refuses"));
}

#[tokio::test]
#[ignore = "needs Envoy: run scripts/test"]
async fn an_envoy_of_ones_own_serves_the_proxy_from_either_printed_file() {
    use crate::support::peers::Issuer;
    use crate::support::process::free_port;
    use crate::support::server::{FREE_PORTS, Server, folder};
    let (authority, issuer, seen) = (Authority::new(), Issuer::start("").await, Seen::default());
    let port = third_party(seen.routes(), &authority.issue("localhost")).await;
    for kind in ["bootstrap", "config"] {
        let listen = format!("127.0.0.1:{}", free_port());
        let envoy = format!(
            "envoy: {{egress: {{listen: '{listen}', ports: {port}, trusted_ca: roots.pem}}}}"
        );
        let text = format!("{}{}{FREE_PORTS}{envoy}", config(), issuer.trusted());
        let server = Server::start_in(
            folder(&[("config.yaml", &text), ("roots.pem", &authority.pem())]),
            &[],
        )
        .await;
        let printed = ezauthz()
            .args(["envoy", kind, "--address", &server.authz])
            .current_dir(&server.folder)
            .output();
        std::fs::write(server.path("envoy.yaml"), printed.unwrap().stdout).unwrap();
        let options = ["-c", "envoy.yaml", "--concurrency", "1", "--disable-hot-restart"];
        let envoy = Process::start(Command::new("envoy").args(options).current_dir(&server.folder));

        let ca =
            reqwest::Certificate::from_pem(&std::fs::read(server.path("egress-ca.crt")).unwrap())
                .unwrap();
        let through = reqwest::Proxy::all(&listen)
            .unwrap()
            .basic_auth("x", &issuer.token(&json!({"sub": "agent"})));
        let client =
            reqwest::Client::builder().proxy(through).tls_certs_only([ca]).build().unwrap();
        let reply =
            eventually(async || client.get(format!("https://localhost:{port}/")).send().await.ok())
                .await;
        assert_eq!(reply.unwrap_or_else(|| panic!("{kind}: {}", envoy.output())).status(), 200);
        assert_eq!(seen.take()[0]["headers"]["authorization"], format!("Bearer {KEY}"));
    }
}
