//! `serve --with-envoy`, and upstreams that say who they are.

use super::envoy::{Reply, curl};
use super::peers::{past_the_scrubber, serve};
use super::server::{Server, folder, http};
use axum::extract::Request;
use axum::response::IntoResponse;
use serde_json::{Value, json};
use std::net::SocketAddr;
use tempfile::TempDir;

pub const ON_A_FREE_PORT: &str = "envoy: {listen: '127.0.0.1:0'}\n";
pub const RELOADED: &str = "reloaded the configuration";
pub const NOT_RELOADED: &str = "reload failed; the previous configuration stays in use";

/// Answers with its `name` and the request's `method`, `target`, `headers` and `body`, in JSON. The
/// request's `x-status` and `x-sleep`, in milliseconds, shape the response.
pub async fn named_upstream(name: &'static str) -> SocketAddr {
    let echo = async move |request: Request| {
        let (head, body) = request.into_parts();
        let number = |name| head.headers.get(name).map(|it| it.to_str().unwrap().parse().unwrap());
        let body = axum::body::to_bytes(body, usize::MAX).await.unwrap();
        let pause: u16 = number("x-sleep").unwrap_or(0);
        tokio::time::sleep(std::time::Duration::from_millis(pause.into())).await;
        let lines = |name| head.headers.get_all(name).iter().map(|it| it.to_str().unwrap());
        let headers: Value = head
            .headers
            .keys()
            .map(|name| (name.as_str(), lines(name).collect::<Value>()))
            .collect();
        let seen = json!({"name": name, "method": head.method.as_str(), "target": head.uri.to_string(), "headers": headers, "body": String::from_utf8_lossy(&body)});
        let status = http::StatusCode::from_u16(number("x-status").unwrap_or(200)).unwrap();
        (status, [("server", "echo"), ("vary", "Accept")], past_the_scrubber(&head.headers, &seen))
            .into_response()
    };
    serve(axum::Router::new().fallback(echo)).await
}

/// `config` with the server's own listeners on free ports, and the Admin API open.
pub fn completed(config: &str) -> String {
    let envoy = if config.contains("envoy: {") { "" } else { ON_A_FREE_PORT };
    format!(
        "{config}\n{envoy}listen: false\nauthz: {{listen: '127.0.0.1:0'}}\nadmin: {{listen: '127.0.0.1:0', key_required: false}}\n"
    )
}

pub struct Managed {
    pub server: Server,
    /// The private folder's parent, so that a killed server leaves nothing behind.
    pub temporary: TempDir,
}

impl Managed {
    pub async fn start(config: &str) -> Self {
        Self::start_in(folder(&[("config.yaml", &completed(config))]), &[]).await
    }

    pub async fn start_in(files: TempDir, environment: &[(&str, &str)]) -> Self {
        let temporary = folder(&[]);
        let environment = [environment, &[("TMPDIR", temporary.path().to_str().unwrap())]].concat();
        Self { server: Server::serve(files, &environment, &["--with-envoy"]).await, temporary }
    }

    /// The address of one of the running Envoy's listeners.
    pub fn address_of(&self, key: &str) -> String {
        let lines = self.server.process.logged("listening");
        let line = lines.iter().rfind(|line| line["listener"] == key).unwrap();
        line["address"].as_str().unwrap().to_owned()
    }

    pub fn address(&self) -> String {
        self.address_of("envoy.listen")
    }

    pub async fn curl(&self, target: &str, options: &[&str]) -> Reply {
        curl(&self.address(), target, options).await
    }

    pub async fn get(&self, target: &str, headers: &[&str]) -> Reply {
        self.curl(target, &headers.iter().flat_map(|line| ["-H", line]).collect::<Vec<_>>()).await
    }

    /// The name of the upstream that answers, or else the status.
    pub async fn who(&self, target: &str, headers: &[&str]) -> String {
        let reply = self.get(target, headers).await;
        let seen: Value = serde_json::from_str(&reply.body).unwrap_or_default();
        seen["name"].as_str().map_or(reply.status.to_string(), str::to_owned)
    }
}

impl Server {
    /// Replaces the file, and says whether the server takes it.
    pub async fn reload(&self, config: &str) -> bool {
        self.reload_after(config, || ()).await
    }

    /// Like [`Self::reload`], and calls `replaced` once the new file is in place.
    pub async fn reload_after(&self, config: &str, replaced: impl FnOnce()) -> bool {
        let counts = || [RELOADED, NOT_RELOADED].map(|it| self.process.logged(it).len());
        let before = counts();
        std::fs::write(self.path("next"), config).unwrap();
        std::fs::rename(self.path("next"), self.path("config.yaml")).unwrap();
        replaced();
        let after = super::process::eventually(async || Some(counts()).filter(|it| *it != before));
        after.await.expect("the server reads the file")[0] > before[0]
    }

    /// Calls `admin.listen` without a key. `line` is a method and a path.
    pub async fn call(&self, line: &str, body: &Value) -> (u16, String) {
        let (method, path) = line.split_once(' ').unwrap();
        let request =
            http().request(method.parse().unwrap(), format!("http://{}{path}", self.admin));
        let reply = request.body(body.to_string()).send().await.unwrap();
        (reply.status().as_u16(), reply.text().await.unwrap())
    }

    pub async fn put(&self, path: &str, object: &Value) {
        let (status, text) = self.call(&format!("PUT /apisix/admin/{path}"), object).await;
        assert!(status == 200 || status == 201, "{path}: {status} {text}");
    }
}
