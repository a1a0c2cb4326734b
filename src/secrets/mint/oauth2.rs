//! OAuth 2 grants: client credentials (RFC 6749, 4.4) and token exchange (RFC 8693).

use super::function::{Mint, Minted};
use super::options::{HttpUrl, Texts, Trimmed};
use crate::base::expiry;
use crate::clients::Clients;
use crate::clients::http::{HttpCall, Retry};
use crate::clients::service::{self, ServiceError};
use serde::Deserialize;
use serde_json::{Value, json};
use std::time::SystemTime;
use url::Url;

const JWT_TYPE: &str = "urn:ietf:params:oauth:token-type:jwt";

#[derive(Clone, Copy, Default, Deserialize)]
enum AuthMethod {
    /// The default, since RFC 6749 requires every server to support it.
    #[default]
    #[serde(rename = "client_secret_basic")]
    Basic,
    #[serde(rename = "client_secret_post")]
    Post,
}

#[derive(Deserialize)]
pub struct ClientCredentials {
    token_url: HttpUrl,
    client_id: Trimmed,
    client_secret: Trimmed,
    #[serde(default)]
    auth_method: AuthMethod,
    #[serde(default)]
    scope: Texts,
    #[serde(default)]
    audience: Texts,
    #[serde(default)]
    resource: Texts,
}

#[derive(Deserialize)]
pub struct TokenExchange {
    token_url: HttpUrl,
    subject_token: Trimmed,
    subject_token_type: Option<String>,
    actor_token: Option<Trimmed>,
    actor_token_type: Option<String>,
    requested_token_type: Option<String>,
    client_id: Option<Trimmed>,
    client_secret: Option<Trimmed>,
    #[serde(default)]
    auth_method: AuthMethod,
    #[serde(default)]
    scope: Texts,
    #[serde(default)]
    audience: Texts,
    #[serde(default)]
    resource: Texts,
}

/// A request to a token endpoint.
struct Grant {
    call: HttpCall,
    form: Vec<(&'static str, String)>,
}

impl Grant {
    fn new(url: Url, kind: &str, scope: &Texts, audience: Texts, resource: Texts) -> Self {
        let mut form = vec![("grant_type", kind.to_owned())];
        form.extend((!scope.0.is_empty()).then(|| ("scope", scope.0.join(" "))));
        form.extend(audience.0.into_iter().map(|name| ("audience", name)));
        form.extend(resource.0.into_iter().map(|name| ("resource", name)));
        Self { call: HttpCall::new(http::Method::POST, url).idempotent(), form }
    }

    fn authenticate(mut self, method: AuthMethod, id: String, secret: Option<String>) -> Self {
        match (method, secret) {
            (AuthMethod::Basic, Some(secret)) => {
                self.call = self.call.client_basic(&id, &secret);
            }
            (_, secret) => {
                self.form.push(("client_id", id));
                self.form.extend(secret.map(|secret| ("client_secret", secret)));
            }
        }
        self
    }

    async fn ask(self) -> Result<Minted, ServiceError> {
        let service =
            format!("the token endpoint at {}", self.call.url.host_str().unwrap_or_default());
        let call = self.call.form(&self.form);
        let reply = service::send(&service, &call).await?;
        let value: Value = service::read(&service, &reply)?;
        // Some servers report an error with status 200.
        let token = value.get("access_token").and_then(Value::as_str).unwrap_or_default();
        if token.trim().is_empty() {
            return Err(ServiceError(format!(
                "{}, with no `access_token`",
                service::refusal(&service, &service::masked(&call, reply))
            )));
        }
        Ok(Minted { lifetime: expiry::time_left(&value, SystemTime::now()), value })
    }
}

fn stand_in() -> Value {
    json!({"access_token": "<access_token>", "token_type": "Bearer", "expires_in": 3600})
}

impl Mint for ClientCredentials {
    const NAME: &str = "oauth2_client_credentials";
    const RESTRICTIONS: &[&str] = &["audience", "resource", "scope"];

    fn url(&self) -> Option<&Url> {
        Some(&self.token_url.0)
    }

    async fn mint(self, _: &Clients) -> Result<Minted, ServiceError> {
        let kind = "client_credentials";
        let grant = Grant::new(self.token_url.0, kind, &self.scope, self.audience, self.resource);
        let (id, secret) = (self.client_id.0, self.client_secret.0);
        grant.authenticate(self.auth_method, id, Some(secret)).ask().await
    }

    fn stand_in() -> Value {
        stand_in()
    }
}

impl Mint for TokenExchange {
    const NAME: &str = "oauth2_token_exchange";
    /// Without `actor_token`, the token is the subject's own and names no delegate.
    const RESTRICTIONS: &[&str] = &["actor_token", "audience", "resource", "scope"];

    fn check(&self) -> Result<(), ServiceError> {
        if self.actor_token_type.is_some() && self.actor_token.is_none() {
            return Err("`actor_token_type` needs `actor_token`".into());
        } else if self.client_secret.is_some() && self.client_id.is_none() {
            return Err("`client_secret` needs `client_id`".into());
        }
        Ok(())
    }

    fn url(&self) -> Option<&Url> {
        Some(&self.token_url.0)
    }

    async fn mint(self, _: &Clients) -> Result<Minted, ServiceError> {
        let kind = "urn:ietf:params:oauth:grant-type:token-exchange";
        let mut grant =
            Grant::new(self.token_url.0, kind, &self.scope, self.audience, self.resource);
        // Do not retry freely: a server may treat a reused refresh token as stolen.
        let mut kinds = self.subject_token_type.iter().chain(&self.actor_token_type);
        if kinds.any(|kind| kind.ends_with("refresh_token")) {
            grant.call.retry = Retry::IfThrottled;
        }
        let or_jwt = |kind: Option<String>| kind.unwrap_or_else(|| JWT_TYPE.to_owned());
        grant.form.push(("subject_token", self.subject_token.0));
        grant.form.push(("subject_token_type", or_jwt(self.subject_token_type)));
        grant.form.extend(self.requested_token_type.map(|kind| ("requested_token_type", kind)));
        if let Some(token) = self.actor_token {
            let kind = or_jwt(self.actor_token_type);
            grant.form.extend([("actor_token", token.0), ("actor_token_type", kind)]);
        }
        if let Some(id) = self.client_id {
            let secret = self.client_secret.map(|secret| secret.0);
            grant = grant.authenticate(self.auth_method, id.0, secret);
        }
        grant.ask().await
    }

    fn stand_in() -> Value {
        stand_in()
    }
}
