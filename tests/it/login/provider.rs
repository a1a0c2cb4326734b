//! Runs `provider.js`.

use super::*;
use crate::support::process::Process;
use crate::support::signer::Signer;

pub struct Provider {
    pub url: String,
    pub process: Process,
    /// Of the client `keyed`.
    pub client_key: Signer,
}

impl Provider {
    pub async fn start() -> Self {
        Self::with(&json!({})).await
    }

    /// Its access tokens expire within a test.
    pub async fn hasty() -> Self {
        Self::with(&json!({"lifetime": 4})).await
    }

    pub async fn outlive_tokens(&self) {
        tokio::time::sleep(Duration::from_millis(4100)).await;
    }

    pub async fn with(changes: &Value) -> Self {
        let client_key = Signer::new("ES256", "client");
        let mut settings = json!({"site": SITE, "lifetime": 3600, "clientKey": client_key.jwk()});
        settings.as_object_mut().unwrap().extend(changes.as_object().unwrap().clone());
        let mut command = std::process::Command::new("node-with-oidc");
        command.arg(repository("tests/it/login/provider.js")).env("SETTINGS", settings.to_string());
        let process = Process::start(&mut command);
        let url = process.nth_logged("listening", 1).await["url"].as_str().unwrap().to_owned();
        Self { url, process, client_key }
    }

    /// How often it has been asked for this grant type, or at this endpoint.
    pub async fn calls(&self, name: &str) -> u64 {
        let reply = http().get(format!("{}/calls", self.url)).send().await.unwrap();
        let calls: Value = serde_json::from_slice(&reply.bytes().await.unwrap()).unwrap();
        calls[name].as_u64().unwrap_or(0)
    }

    pub async fn post(&self, path: &str, client: &str, form: &str) -> Value {
        let secret: String =
            url::form_urlencoded::byte_serialize(CLIENT_SECRET.as_bytes()).collect();
        let request = http().post(format!("{}{path}", self.url)).basic_auth(client, Some(secret));
        let request = request.header("content-type", "application/x-www-form-urlencoded");
        let reply = request.body(form.to_owned()).send().await.unwrap().error_for_status().unwrap();
        serde_json::from_slice(&reply.bytes().await.unwrap()).unwrap_or_default()
    }

    /// Opaque, or with `resource` a JWT.
    pub async fn token(&self, client: &str, parameters: &str) -> String {
        let form = format!("grant_type=client_credentials&{parameters}");
        self.post("/token", client, &form).await["access_token"].as_str().unwrap().to_owned()
    }

    pub async fn is_active(&self, token: &str) -> bool {
        self.post("/token/introspection", "site", &format!("token={token}")).await["active"] == true
    }
}
