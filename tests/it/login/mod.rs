//! `openid-connect` against a certified provider, behind real proxies.

mod agent;
mod bearer;
mod browser;
mod flow;
mod logout;
mod provider;
mod proxies;
mod sessions;

use crate::support::envoy::Envoy;
use crate::support::process::{eventually, free_port};
use crate::support::server::{Server, folder, http, repository};
use agent::{Agent, Page};
use provider::Provider;
use serde_json::{Value, json};
use std::time::Duration;

/// Clients are led from here to Envoy's port.
const SITE: &str = "http://localhost:8000";
const CLIENT_SECRET: &str = "the site's secret: 100% +/= and long enough for HS256";
const SESSION_SECRET: &str = "a secret for the sessions";
const DASHBOARD_TOKEN: &str = "token-of-the-dashboard";

/// One ezauthz, its Envoy, and an upstream that echoes and sets a cookie.
struct Node {
    server: Server,
    envoy: Envoy,
}

fn read(path: &str) -> String {
    std::fs::read_to_string(repository(path)).unwrap()
}

/// The manual's file, with these replacements.
fn example(changes: &[(&str, &str)]) -> String {
    changes.iter().fold(read("examples/login/config.yaml"), |text, (old, new)| {
        assert!(text.contains(old), "{old}");
        text.replace(old, new)
    })
}

async fn serve(config: &str) -> Server {
    let environment = [
        ("OIDC_CLIENT_SECRET", CLIENT_SECRET),
        ("OIDC_SESSION_SECRET", SESSION_SECRET),
        ("DASHBOARD_TOKEN", DASHBOARD_TOKEN),
    ];
    Server::start_in(folder(&[("config.yaml", config)]), &environment).await
}

impl Node {
    async fn start(config: &str, provider: &Provider) -> Self {
        Self::with_admin(config, "", provider).await
    }

    /// `admin` has further fields of that key.
    async fn with_admin(config: &str, admin: &str, provider: &Provider) -> Self {
        let config = format!(
            "{}\nlog_level: trace\nlisten: false\nadmin: {{listen: false, {admin}}}\nauthz: {{listen: '127.0.0.1:{}'}}\n",
            config.replace("https://login.example.com", &provider.url),
            free_port()
        );
        let server = serve(&config).await;
        let echo = format!("http://{}", crate::support::peers::upstream().await);
        let upstream = crate::support::recorder::Recorder::start(move |seen| {
            let echo = echo.clone();
            async move {
                let mut reply = seen.forward(&echo).await;
                reply.headers_mut().append("set-cookie", "theme=dark; Path=/".parse().unwrap());
                reply
            }
        })
        .await;
        let upstream = upstream.url.trim_start_matches("http://").parse().unwrap();
        Self { envoy: Envoy::start(&server.authz, upstream, &[]).await, server }
    }

    /// A new process on the same address, with this text replaced in its file.
    async fn restart(&mut self, old: &str, new: &str) {
        let config = std::fs::read_to_string(self.server.path("config.yaml")).unwrap();
        self.server.process.signal("KILL");
        self.server.process.exit().await;
        self.server = serve(&config.replace(old, new)).await;
        let is_back = async || Agent::at(self).get("/goodbye").await.status == 200;
        eventually(async || is_back().await.then_some(())).await.unwrap();
    }

    fn assert_unlogged(&self, secrets: &[&str]) {
        let log = self.server.process.output() + &self.envoy.process.output();
        assert!(log.contains("\"decision\""));
        for secret in secrets.iter().chain(&[CLIENT_SECRET, SESSION_SECRET, DASHBOARD_TOKEN]) {
            assert!(!log.contains(secret), "{secret} is in:\n{log}");
        }
    }
}

#[test]
fn the_manuals_example_passes_its_cases() {
    assert!(read("docs/guides/login.md").contains(&example(&[])));
    let mut command = crate::support::server::ezauthz();
    command.args(["test", "-c", "config.yaml", "cases.yaml"]);
    let output = command.current_dir(repository("examples/login")).output().unwrap();
    assert_eq!(String::from_utf8_lossy(&[output.stdout, output.stderr].concat()), "PASS: 4/4\n");
}
