//! Calls `/ezoidc/1.0/variables` on an ezauthz or ezoidc server, and parses the reply.

use super::http::{self, Reply, quoted};
use crate::base::format::http_url;
use crate::base::secret::Secret;
use anyhow::{Context, Result, anyhow, bail, ensure};
use reqwest::StatusCode;
use serde::{Deserialize, Serialize};
use std::collections::BTreeMap;
use std::time::Duration;
use url::Url;

const PATH: &str = "/ezoidc/1.0/variables";

#[derive(Deserialize, Serialize)]
pub struct Variables {
    #[serde(deserialize_with = "null_as_empty")]
    variables: Vec<Variable>,
    /// The granted variables that failed to load. ezoidc never sends this field.
    #[serde(default, skip_serializing_if = "Vec::is_empty")]
    pub unavailable: Vec<String>,
}

#[derive(Deserialize, Serialize)]
pub struct Variable {
    pub name: String,
    #[serde(default)]
    value: Value,
    #[serde(default, skip_serializing_if = "String::is_empty")]
    pub export: String,
    #[serde(skip_serializing_if = "Option::is_none")]
    redact: Option<bool>,
}

/// A variable's value. ezoidc omits `string` when it is empty.
#[derive(Default, Deserialize, Serialize)]
struct Value {
    #[serde(default)]
    string: String,
}

/// ezoidc can write an empty list as `null`.
fn null_as_empty<'de, D: serde::Deserializer<'de>>(list: D) -> Result<Vec<Variable>, D::Error> {
    Option::deserialize(list).map(Option::unwrap_or_default)
}

impl Variables {
    pub fn iter(&self) -> impl Iterator<Item = &Variable> {
        self.variables.iter()
    }
}

impl Variable {
    pub fn value(&self) -> &str {
        &self.value.string
    }

    pub fn is_secret(&self) -> bool {
        self.redact != Some(false)
    }
}

/// The URL of a server's variables endpoint.
pub struct Endpoint(Url);

impl Endpoint {
    pub fn parse(base: &str) -> Result<Self> {
        let mut url = http_url::parse(base)
            .context("not a URL; write it as https://HOST or http://HOST:PORT")?;
        ensure!(
            url.username().is_empty()
                && [url.password(), url.query(), url.fragment()] == [None, None, None],
            "the URL has a user, a query or a fragment; remove it"
        );
        url.set_path(&format!("{}{PATH}", url.path().trim_end_matches('/')));
        Ok(Self(url))
    }

    pub async fn variables(
        &self,
        token: &Secret,
        params: &BTreeMap<&str, &str>,
        limit: Duration,
    ) -> Result<Variables> {
        #[derive(Serialize)]
        struct Body<'a> {
            params: &'a BTreeMap<&'a str, &'a str>,
        }
        let body = serde_json::to_vec(&Body { params })?;
        let reply = http::send(&self.0, token, Some(body), limit).await;
        reply.and_then(|reply| read(&reply, token)).with_context(|| self.0.to_string())
    }
}

#[derive(Deserialize)]
struct ErrorBody {
    error: String,
    reason: Option<String>,
}

/// Parses the refusal of a `variables_api` plugin, whose body is in APISIX's format.
fn plugin_refusal(reply: &Reply) -> Option<ErrorBody> {
    let body: serde_json::Value = serde_json::from_slice(&reply.body).unwrap_or_default();
    let words = ["message", "error_msg"].into_iter().find_map(|key| body.get(key)?.as_str());
    let reason = reply.header(crate::server::REASON_HEADER);
    let error = words.or(reason.map(|_| "the request is not allowed"))?;
    Some(ErrorBody { error: error.to_owned(), reason: reason.map(str::to_owned) })
}

fn read(reply: &Reply, token: &Secret) -> Result<Variables> {
    const ELSEWHERE: &str = "check that --host is the server's `listen` address";
    let status = reply.status;
    if status == StatusCode::OK {
        // Drop serde's message, which could quote a secret value.
        return serde_json::from_slice(&reply.body)
            .map_err(|_| anyhow!("the reply is not a list of variables; {ELSEWHERE}"));
    }
    if status.is_redirection() {
        let target = quoted(reply.header("location").unwrap_or("another address"), token);
        bail!(
            "{status} to {target}, and a token follows no redirect; if you trust that server, name it in --host"
        );
    }
    let request = reply.header("x-request-id").map(|id| format!(" request {}", quoted(id, token)));
    let refusal = serde_json::from_slice(&reply.body).ok().or_else(|| plugin_refusal(reply));
    let Some(ErrorBody { error, reason }) = refusal else {
        bail!("{status}; {ELSEWHERE}, and that it is up");
    };
    let cause = reason.map_or(error.clone(), |reason| format!("{reason}: {error}"));
    bail!(
        "{status}: {}; see{} in the server's log",
        quoted(&cause, token),
        request.as_deref().unwrap_or(" the cause")
    )
}
