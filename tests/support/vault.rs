//! Real Vault, in its development mode.

use super::process::{Process, eventually, free_port};
use super::server::{folder, http};
use serde_json::{Value, json};
use std::process::Command;

pub const ROOT_TOKEN: &str = "root-token-of-the-test";

/// Has version 2 of the key-value engine at `secret/`, and version 1 at `team/kv/`.
pub struct Vault {
    pub url: String,
    _process: Process,
    _folder: tempfile::TempDir,
}

impl Vault {
    pub async fn start() -> Self {
        let (address, folder) = (
            format!("127.0.0.1:{}", free_port()),
            folder(&[("vault.hcl", "disable_clustering = true")]),
        );
        let process = Process::start(
            Command::new("vault")
                .args(["server", "-dev", "-dev-no-store-token", "-config=vault.hcl"])
                .args([
                    format!("-dev-listen-address={address}"),
                    format!("-dev-root-token-id={ROOT_TOKEN}"),
                ])
                .current_dir(&folder),
        );
        process.line_with("Root Token:").await;
        let vault = Self { url: format!("http://{address}"), _process: process, _folder: folder };
        vault.write("sys/mounts/team/kv", &json!({"type": "kv"})).await;
        vault
    }

    pub async fn write(&self, path: &str, body: &Value) -> Value {
        self.call(http::Method::POST, path, body).await
    }

    /// A new engine refuses calls until it has set itself up.
    pub async fn call(&self, method: http::Method, path: &str, body: &Value) -> Value {
        let reply = eventually(async || {
            let request = http().request(method.clone(), format!("{}/v1/{path}", self.url));
            let reply = request
                .header("x-vault-token", ROOT_TOKEN)
                .body(body.to_string())
                .send()
                .await
                .unwrap();
            let (status, text) = (reply.status(), reply.text().await.unwrap());
            assert!(
                status.is_success() || text.to_lowercase().contains("upgrad"),
                "{path}: {text}"
            );
            status.is_success().then_some(text)
        });
        serde_json::from_str(&reply.await.unwrap()).unwrap_or_default()
    }
}
