//! Secrets from real stores, and credentials minted on demand.

mod aws;
mod caching;
mod cluster;
mod egress;
mod fakes;
mod families;
mod kubernetes;
mod masking;
mod minting;
mod placing;
mod retries;
mod ssh;
mod stalls;
mod vault;
mod vault_logins;
mod versions;

use crate::support::peers::Issuer;
use crate::support::server::{
    FREE_PORTS, Server, check_request, ezauthz, folder, http, http_request, repository,
};
use serde_json::{Value, json};

/// A server, and an issuer that it trusts.
struct Rig {
    server: Server,
    issuer: Issuer,
}

impl Rig {
    async fn start(config: &str, files: &[(&str, &str)], environment: &[(&str, &str)]) -> Self {
        let issuer = Issuer::start("").await;
        let config = if config.contains("\nissuers:") {
            config.replace("https://token.actions.githubusercontent.com", &issuer.url)
        } else {
            format!("{config}\n{}", issuer.trusted())
        };
        let config = format!("{config}\nlog_level: trace\n{FREE_PORTS}");
        let files = folder(&[files, &[("config.yaml", &config)]].concat());
        Self { server: Server::start_in(files, environment).await, issuer }
    }

    /// The variables of a caller with these claims, by name.
    async fn variables(&self, claims: &Value) -> Value {
        self.server.rest(&self.issuer.token(claims)).await
    }

    async fn with_params(&self, claims: &Value, params: &Value) -> Value {
        let request = http().post(format!("http://{}/ezoidc/1.0/variables", self.server.public));
        let request = request
            .bearer_auth(self.issuer.token(claims))
            .body(json!({"params": params}).to_string());
        let reply: Value =
            serde_json::from_slice(&request.send().await.unwrap().bytes().await.unwrap()).unwrap();
        let variables = reply["variables"].as_array().unwrap_or_else(|| panic!("{reply}")).iter();
        variables
            .map(|one| (one["name"].as_str().unwrap(), one["value"]["string"].clone()))
            .collect()
    }

    async fn check(&self, claims: &Value) -> Value {
        self.server.check(check_request(http_request(&self.issuer.token(claims)))).await
    }

    async fn logs(&self, part: &str) -> String {
        self.server.process.line_with(part).await
    }

    /// Call it after the `count`th decision.
    async fn assert_unlogged(&self, count: usize, secrets: &[&str]) {
        self.server.process.nth_logged("decision", count).await;
        let log = self.server.process.output();
        for secret in secrets {
            assert!(!log.contains(secret), "{secret} is in:\n{log}");
        }
    }
}

fn example(path: &str) -> String {
    std::fs::read_to_string(repository(&format!("examples/{path}"))).unwrap()
}

/// The standard output of a command that must succeed.
async fn run(command: &mut tokio::process::Command) -> String {
    let output = command.output().await.unwrap();
    let [out, errors] =
        [output.stdout, output.stderr].map(|bytes| String::from_utf8(bytes).unwrap());
    assert!(output.status.success(), "{command:?}: {out}{errors}");
    out
}

#[tokio::test]
async fn the_examples_are_clean_and_their_cases_pass() {
    for name in ["egress", "github-app", "r2", "sigv4", "teams", "totp"] {
        let inside = || {
            let mut command = tokio::process::Command::from(ezauthz());
            command.current_dir(repository(&format!("examples/{name}")));
            command
        };
        assert_eq!(run(inside().arg("check")).await, "config.yaml: 0 errors, 0 warnings\n");
        let count = example(&format!("{name}/cases.yaml")).matches(" name: ").count();
        let summary = run(inside().args(["test", "-c", "config.yaml", "cases.yaml"])).await;
        assert!(summary.contains(&format!("PASS: {count}/{count}")), "{summary}");
    }
}
