//! A server with the Admin API, and the calls that tests make to it.

pub use crate::support::peers::Issuer;
pub use crate::support::process::eventually;
pub use crate::support::server::{
    Server, blocks, channel, check_request, ezauthz, folder, http, http_request, repository,
};
pub use envoy_types::pb::envoy::service::auth::v3::CheckRequest;
pub use envoy_types::pb::envoy::service::auth::v3::authorization_client::AuthorizationClient;
pub use envoy_types::pb::envoy::service::auth::v3::check_response::HttpResponse;
pub use serde_json::{Value, json};
pub use std::path::Path;

pub const KEY: &str = "key-of-the-admin";
pub const OPERATOR: &str = "key-of-the-operator";
pub const VIEWER: &str = "key-of-the-viewer";
pub const ENVIRONMENT: [(&str, &str); 2] =
    [("ADMIN_KEY", KEY), ("DEPLOY_KEY", "value-of-the-deploy-key")];

/// A server with the Admin API.
pub struct Node(pub Server);

impl std::ops::Deref for Node {
    type Target = Server;

    fn deref(&self) -> &Server {
        &self.0
    }
}

/// `admin` is added to that key's settings.
pub fn complete(config: &str, admin: &str) -> String {
    format!(
        "{config}\nlisten: 127.0.0.1:0\nauthz: {{listen: '127.0.0.1:0'}}
admin: {{listen: '127.0.0.1:0', key: '$env://ADMIN_KEY', operator_key: {OPERATOR}, viewer_key: {VIEWER}, {admin}}}\n"
    )
}

pub fn request(target: &str, headers: &[(&str, &str)]) -> CheckRequest {
    let mut request = http_request("");
    target.clone_into(&mut request.path);
    request.headers = headers.iter().map(|(name, text)| ((*name).into(), (*text).into())).collect();
    check_request(request)
}

/// The exit code, and all that it prints.
pub fn run(folder: &Path, arguments: &str) -> (i32, String) {
    let output = ezauthz()
        .args(arguments.split(' '))
        .envs(ENVIRONMENT)
        .current_dir(folder)
        .output()
        .unwrap();
    (
        output.status.code().unwrap(),
        String::from_utf8([output.stdout, output.stderr].concat()).unwrap(),
    )
}

#[track_caller]
pub fn assert_says((status, body): &(u16, Value), expected: u16, part: &str) {
    assert!(*status == expected && body.to_string().contains(part), "{status} {body}");
}

impl Node {
    pub async fn start(config: &str, admin: &str) -> Self {
        Self::start_with(config, admin, &[]).await
    }

    pub async fn start_with(config: &str, admin: &str, files: &[(&str, &str)]) -> Self {
        let config = complete(config, admin);
        Self(
            Server::start_in(folder(&[files, &[("config.yaml", &config)]].concat()), &ENVIRONMENT)
                .await,
        )
    }

    /// Kills it, and gives its folder.
    pub async fn kill(mut self) -> tempfile::TempDir {
        self.0.process.signal("KILL");
        self.0.process.exit().await;
        self.0.folder
    }

    pub async fn resume(folder: tempfile::TempDir) -> Self {
        Self(Server::start_in(folder, &ENVIRONMENT).await)
    }

    /// `line` is a method and a path. One that does not start with `/` is APISIX's.
    pub async fn try_send(
        &self,
        line: &str,
        headers: &[(&str, &str)],
        body: &str,
    ) -> Option<(u16, Value)> {
        let (method, path) = line.split_once(' ').unwrap();
        let prefix = if path.starts_with('/') { "" } else { "/apisix/admin/" };
        let request =
            http().request(method.parse().unwrap(), format!("http://{}{prefix}{path}", self.admin));
        let request =
            headers.iter().fold(request, |request, (name, text)| request.header(*name, *text));
        let reply = request.body(body.to_owned()).send().await.ok()?;
        let (status, text) = (reply.status().as_u16(), reply.text().await.ok()?);
        Some((status, serde_json::from_str(&text).unwrap_or(text.into())))
    }

    pub async fn send(&self, line: &str, body: impl ToString) -> (u16, Value) {
        self.try_send(line, &[("x-api-key", KEY)], &body.to_string()).await.unwrap()
    }

    /// For a call that must work.
    pub async fn call(&self, line: &str, body: impl ToString) -> Value {
        let (status, reply) = self.send(line, body).await;
        assert!((200..300).contains(&status), "{line}: {status} {reply}");
        reply
    }

    pub async fn add_consumer(&self, name: &str) {
        let plugins = json!({"key-auth": {"key": format!("key-of-{name}")}});
        self.call("PUT consumers", json!({"username": name, "plugins": plugins})).await;
    }

    /// 200 for an allow.
    pub async fn decide(&self, request: CheckRequest) -> u16 {
        let reply = AuthorizationClient::new(channel(&self.authz).await).check(request).await;
        match reply.unwrap().into_inner().http_response.unwrap() {
            HttpResponse::DeniedResponse(denial) => denial.status.unwrap().code.try_into().unwrap(),
            _ => 200,
        }
    }

    pub async fn status(&self, target: &str, headers: &[(&str, &str)]) -> u16 {
        self.decide(request(target, headers)).await
    }

    pub async fn as_consumer(&self, name: &str) -> u16 {
        self.status("/", &[("apikey", &format!("key-of-{name}"))]).await
    }

    pub async fn metrics(&self) -> String {
        http()
            .get(format!("http://{}/metrics", self.admin))
            .send()
            .await
            .unwrap()
            .text()
            .await
            .unwrap()
    }

    /// Waits for a line of `/metrics`.
    pub async fn shows(&self, line: &str) {
        let has = async || {
            self.metrics().await.lines().any(|it| it.strip_prefix("ezauthz_") == Some(line))
        };
        let shown = eventually(async || has().await.then_some(())).await;
        assert!(
            shown.is_some(),
            "{line} is not in:\n{}\n{}",
            self.metrics().await,
            self.process.output()
        );
    }

    /// Waits for this many lines of the decision log.
    pub async fn decisions(&self, count: usize) -> Vec<Value> {
        let read = async || {
            let text = std::fs::read_to_string(self.path("decisions.jsonl")).ok()?;
            let lines: Option<Vec<Value>> =
                text.lines().map(|line| serde_json::from_str(line).ok()).collect();
            lines.filter(|lines| lines.len() >= count)
        };
        eventually(read).await.unwrap()
    }
}

/// A route that takes every request of a consumer.
pub fn guarded() -> Value {
    json!({"uri": "/*", "plugins": {"key-auth": {}}})
}
