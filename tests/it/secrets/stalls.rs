//! A slow service or a hanging file holds up only those who need it, and takes only its share.

use super::versions::POLICY;
use super::*;
use crate::support::peers::tls_upstream;
use crate::support::pki::Authority;
use crate::support::process::{Process, eventually};
use crate::support::recorder::{Recorder, json_reply};
use envoy_types::pb::envoy::service::auth::v3::attribute_context::HttpRequest;
use envoy_types::pb::envoy::service::auth::v3::authorization_client::AuthorizationClient;
use envoy_types::pb::envoy::service::auth::v3::check_response::HttpResponse;
use futures_util::future::join_all;
use std::process::Command;
use std::time::Duration;
use tokio::sync::watch;
use tonic::transport::Channel;

/// With this limit there are 32 outbound connections, and 16 to one service.
const OPEN_FILES: usize = 256;
const TO_ONE_SERVICE: usize = 16;

/// A server with few descriptors, and one connection to it, as Envoy keeps.
struct Tight {
    process: Process,
    folder: tempfile::TempDir,
    channel: Channel,
    issuer: Issuer,
}

impl Tight {
    async fn start(config: &str, environment: &[(&str, &str)]) -> Self {
        let issuer = Issuer::start("").await;
        // Its key is in the file, so that the server makes no call of its own.
        let keys = json!({"keys": [issuer.signer.jwk()]});
        let trusted = issuer.trusted().replace("'}", &format!("', jwks: '{keys}'}}"));
        let folder = folder(&[("config.yaml", &format!("{config}\n{trusted}\n{FREE_PORTS}"))]);
        let script = format!(r#"ulimit -n {OPEN_FILES} && exec "$0" serve"#);
        let mut command = Command::new("/bin/sh");
        command.args(["-c", &script, env!("CARGO_BIN_EXE_ezauthz")]).env_clear();
        let process =
            Process::start(command.envs(environment.iter().copied()).current_dir(&folder));
        process.nth_logged("ready", 1).await;
        let mut listening = process.logged("listening").into_iter();
        let authz = listening.find(|line| line["listener"] == "authz.listen").unwrap();
        let channel = crate::support::server::channel(authz["address"].as_str().unwrap()).await;
        Self { process, folder, channel, issuer }
    }

    /// 200 for an allow.
    async fn status(&self, path: &str, subject: &str) -> i32 {
        let token = self.issuer.token(&json!({"sub": subject}));
        let request = check_request(HttpRequest { path: path.into(), ..http_request(&token) });
        let response = AuthorizationClient::new(self.channel.clone()).check(request).await;
        match response.unwrap().into_inner().http_response.unwrap() {
            HttpResponse::DeniedResponse(denial) => denial.status.unwrap().code,
            _ => 200,
        }
    }

    async fn flood(&self, count: usize, path: &str, subject: &str) -> Vec<i32> {
        join_all((0..count).map(|_| self.status(path, subject))).await
    }

    fn descriptors(&self) -> usize {
        std::fs::read_dir(format!("/proc/{}/fd", self.process.id())).unwrap().count()
    }
}

/// It answers as any service would, once the gate is open. Paths with `quick` in them never wait.
async fn gated() -> (watch::Sender<bool>, Recorder) {
    let (open, gate) = watch::channel(false);
    let service = Recorder::start(move |seen| {
        let mut gate = gate.clone();
        async move {
            gate.wait_for(|is_open| *is_open || seen.target.contains("quick")).await.unwrap();
            let data = json!({"path": "kv/", "key": "value"});
            json_reply(200, &json!({"access_token": "t", "result": {"allow": true}, "data": data}))
        }
    })
    .await;
    (open, service)
}

async fn has_seen(service: &Recorder, count: usize) {
    eventually(async || (service.seen().len() >= count).then_some(())).await.unwrap();
}

fn minting(name: &str, url: &str) -> String {
    let options = json!({"token_url": url, "subject_token": "t"});
    format!("  define.{name}.value := oauth2_token_exchange({options}).access_token\n")
}

#[tokio::test]
async fn a_slow_service_takes_only_its_share_of_connections() {
    let (_open, healthy) = gated().await;
    for (path, subject) in
        [("/", "minted"), ("/", "sent"), ("/", "assumed"), ("/forward-auth", ""), ("/opa", "")]
    {
        let (open, slow) = gated().await;
        let url = &slow.url;
        let config = format!(
            r#"
routes:
  - {{uri: /, plugins: {{ezoidc: {{}}}}}}
  - {{uri: /forward-auth, plugins: {{forward-auth: {{uri: '{url}', timeout: 60000}}}}}}
  - {{uri: /opa, plugins: {{opa: {{host: '{url}', policy: a, timeout: 60000}}}}}}
policy: |
  allow.read(name) if name == subject
  define.sent.value := http.send({{"method": "GET", "url": "{url}", "timeout": "60s"}}).body.access_token
  define.assumed.value := aws_assume_role({{"role_arn": "arn:aws:iam::1:role/a"}}).Credentials.SessionToken
{}{}"#,
            minting("minted", url),
            minting("other", &format!("{}/quick", healthy.url)),
        );
        let aws =
            ["AWS_ACCESS_KEY_ID", "AWS_SECRET_ACCESS_KEY", "AWS_REGION"].map(|name| (name, "a"));
        let server =
            Tight::start(&config, &[&aws[..], &[("AWS_ENDPOINT_URL", url)]].concat()).await;
        let at_rest = server.descriptors();
        let meanwhile = async {
            has_seen(&slow, TO_ONE_SERVICE).await;
            // It follows the whole flood on the one connection.
            assert_eq!(server.status("/", "other").await, 200, "{path} {subject}");
            assert!(server.descriptors() < at_rest + OPEN_FILES / 4, "{path} {subject}");
            open.send_replace(true);
        };
        let (statuses, ()) = tokio::join!(server.flood(OPEN_FILES + 50, path, subject), meanwhile);
        // A minting call has a deadline that a busy machine can miss.
        if !["minted", "assumed"].contains(&subject) {
            assert!(statuses.iter().all(|status| *status == 200), "{path} {subject} {statuses:?}");
        }
        assert!(server.descriptors() < at_rest + OPEN_FILES / 4, "{path} {subject}");
    }
}

#[tokio::test]
async fn idle_connections_to_many_services_are_bounded_together() {
    let config = r#"
policy: |
  allow.request if http.send({"method": "GET", "url": subject, "timeout": "60s"}).status_code == 200
"#;
    let server = Tight::start(config, &[]).await;
    for _ in 0..OPEN_FILES / 2 {
        let (_open, service) = gated().await;
        assert_eq!(server.status("/", &format!("{}/quick", service.url)).await, 200);
    }
    let is_bounded = async || (server.descriptors() < OPEN_FILES / 4).then_some(());
    assert!(eventually(is_bounded).await.is_some(), "{}", server.descriptors());
}

#[tokio::test]
async fn waiting_for_a_connection_is_not_taken_for_an_outage() {
    let (_open, service) = gated().await;
    let route = |uri, timeout, degrades| {
        let settings =
            json!({"uri": service.url, "timeout": timeout, "allow_degradation": degrades});
        json!({"uri": uri, "plugins": {"forward-auth": settings}})
    };
    let routes = json!([route("/patient", 60_000, false), route("/degrading", 500, true)]);
    let server = Tight::start(&format!("routes: {routes}"), &[]).await;
    tokio::select! {
        statuses = server.flood(TO_ONE_SERVICE, "/patient", "") => panic!("{statuses:?}"),
        () = async {
            has_seen(&service, TO_ONE_SERVICE).await;
            assert_eq!(server.status("/degrading", "").await, 403);
            server.process.line_with("waiting behind other outbound calls").await;
        } => {}
    }
    // A service that leaves its calls unanswered for all of their time is down, also for those who wait.
    let degrades = async || {
        let statuses = server.flood(4 * TO_ONE_SERVICE, "/degrading", "").await;
        statuses.iter().all(|status| *status == 200).then_some(())
    };
    eventually(degrades).await.unwrap();
}

#[tokio::test]
#[cfg(target_os = "linux")]
async fn https_works_again_once_descriptors_are_free() {
    let authority = Authority::new();
    let address = tls_upstream(&authority.issue("127.0.0.1")).await;
    let roots = folder(&[("roots.pem", &authority.pem())]);
    let config = format!(
        "routes: [{{uri: /, plugins: {{forward-auth: {{uri: 'https://{address}', timeout: 60000}}}}}}, {{uri: /open}}]"
    );
    let roots = roots.path().join("roots.pem");
    let server = Tight::start(&config, &[("SSL_CERT_FILE", roots.to_str().unwrap())]).await;
    let limit = |files: usize| {
        let (id, most) = (server.process.id().try_into().unwrap(), OPEN_FILES as u64);
        rlimit::prlimit(id, rlimit::Resource::NOFILE, Some((files as u64, most)), None).unwrap();
    };
    assert_eq!(server.status("/open", "").await, 200);
    limit(3);
    assert_eq!(server.status("/", "").await, 403);
    limit(OPEN_FILES);
    assert_eq!(server.status("/", "").await, 200);
}

#[tokio::test]
async fn a_hanging_file_holds_up_no_other_and_can_be_replaced() {
    let config = format!(
        "{POLICY}variables: {{user: {{value: {{file: user}}}}, password: {{value: {{file: password}}}}}}"
    );
    let server = Tight::start(&config, &[]).await;
    let path = |name| server.folder.path().join(name);
    std::fs::write(path("user"), "here").unwrap();
    assert!(Command::new("mkfifo").arg(path("password")).status().unwrap().success());
    assert_eq!(server.flood(100, "/", "password").await, [503; 100]);
    server.process.line_with("the file system gave no answer in 3s").await;
    assert_eq!(server.flood(100, "/", "user").await, [200; 100]);

    std::fs::write(path("new"), "here").unwrap();
    std::fs::rename(path("new"), path("password")).unwrap();
    assert_eq!(server.status("/", "password").await, 200);
}

#[tokio::test]
async fn references_leave_vault_to_variables() {
    let (_open, vault) = gated().await;
    let consumer = |number| {
        let key = format!("$secret://vault/1/{number}/key");
        json!({"username": format!("c{number}"), "plugins": {"key-auth": {"key": key}}})
    };
    let config = format!(
        "{POLICY}variables: {{user: {{value: {{vault: kv/quick#key}}}}, password: none}}
secrets: [{{id: vault/1, uri: '{}', prefix: kv, token: t}}]
routes: [{{uri: /, plugins: {{ezoidc: {{}}}}}}]
consumers: {}",
        vault.url,
        (0..500).map(consumer).collect::<Value>()
    );
    let server = Tight::start(&config, &[("VAULT_ADDR", &vault.url), ("VAULT_TOKEN", "t")]).await;
    has_seen(&vault, 1).await;
    assert_eq!(server.status("/", "user").await, 200, "{}", server.process.output());
}

#[tokio::test]
async fn a_request_does_not_wait_for_a_load_that_is_too_old_for_it() {
    // The first call of each kind never ends.
    let service = Recorder::start(async |seen| {
        if seen.target.contains("/mounts/") {
            return json_reply(404, &json!({}));
        } else if [0, 2, 5].contains(&seen.number) {
            std::future::pending::<()>().await;
        }
        json_reply(200, &json!({"access_token": "t", "data": {"key": "t"}}))
    })
    .await;
    let url = &service.url;
    let config = format!(
        r#"
policy: |
  allow.read(name) if name == subject
  define.minted.value := oauth2_token_exchange({{"token_url": "{url}", "subject_token": "t", "cache_ttl": 0.05}}).access_token
  define.fetched.value := fetch({{"url": "{url}", "cache_ttl": 0.05}}).body.access_token
variables:
  stored: {{value: {{vault: kv/a#key}}, cache_ttl: 50ms}}
"#
    );
    let server = Tight::start(&config, &[("VAULT_ADDR", url)]).await;
    for (name, calls) in [("minted", 1), ("fetched", 3), ("stored", 6)] {
        let late = async {
            has_seen(&service, calls).await;
            tokio::time::sleep(Duration::from_millis(60)).await;
            server.status("/", name).await
        };
        tokio::select! {
            status = server.status("/", name) => panic!("{name}: {status} {}", server.process.output()),
            status = late => assert_eq!(status, 200, "{name}"),
        }
    }
}

#[tokio::test]
async fn a_cache_that_is_full_of_expired_replies_still_caches() {
    let service = Recorder::start(async |_| json_reply(200, &json!("x".repeat(900 << 10)))).await;
    let config = format!(
        r#"
policy: |
  ttl := 3600 if startswith(subject, "new") else := 3
  allow.request if fetch({{"url": concat("/", ["{}", subject]), "cache_ttl": ttl}}).status_code == 200
"#,
        service.url
    );
    let server = Tight::start(&config, &[]).await;
    let fetch = async |kind: &str, count| {
        for number in 0..count {
            assert_eq!(server.status("/", &format!("{kind}{number}")).await, 200);
        }
    };
    fetch("old", 40).await;
    tokio::time::sleep(Duration::from_secs(3)).await;
    fetch("new", 10).await;
    fetch("new", 10).await;
    assert_eq!(service.seen().len(), 50);
}
