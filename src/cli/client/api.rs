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
#[expect(clippy::struct_field_names, reason = "the names in the JSON")]
pub struct Variables {
    #[serde(deserialize_with = "null_as_empty")]
    variables: Vec<Variable>,
    /// The granted variables that failed to load. ezoidc never sends this field.
    #[serde(default, skip_serializing_if = "Vec::is_empty")]
    pub unavailable: Vec<String>,
    /// Only for [`Purpose::Egress`], and only from a server that has `envoy.egress`.
    #[serde(skip_serializing)]
    pub egress: Option<Egress>,
}

/// The body of a call.
#[derive(Serialize)]
pub struct Arguments<'a> {
    pub params: BTreeMap<&'a str, &'a str>,
    #[serde(skip_serializing_if = "<[_]>::is_empty")]
    pub names: &'a [String],
}

/// What a call asks for.
#[derive(Clone, Copy, PartialEq, Eq)]
pub enum Purpose {
    /// The readable variables.
    Reading,
    /// Those, and how to use the egress proxy.
    Egress,
}

#[derive(Deserialize)]
pub struct Egress {
    pub url: String,
    /// The PEM certificates of the CA that signs for the hosts that the proxy opens.
    pub ca: String,
    #[serde(default)]
    pub no_proxy: Vec<String>,
    #[serde(default)]
    pub placeholders: Vec<Placeholder>,
}

/// A variable that the proxy may inject, and whose client may refuse to start without some value.
#[derive(Deserialize)]
pub struct Placeholder {
    pub name: String,
    #[serde(default)]
    pub export: String,
    /// Any JSON, since some forms of `as` are objects.
    #[serde(default, rename = "as")]
    form: serde_json::Value,
}

impl Placeholder {
    pub fn is_for_aws(&self) -> bool {
        self.form == "aws_sigv4"
    }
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
        arguments: &Arguments<'_>,
        purpose: Purpose,
        limit: Duration,
    ) -> Result<Variables> {
        let body = serde_json::to_vec(arguments)?;
        let mut url = self.0.clone();
        url.set_query((purpose == Purpose::Egress).then_some("egress=true"));
        let reply = http::send(&url, token, Some(body), limit).await;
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
    match refusal(reply, token) {
        Some(refusal) => bail!("{status}: {refusal}"),
        None => bail!("{status}; {ELSEWHERE}, and that it is up"),
    }
}

/// A refusal's reason and request id, as one line. `None` if `reply` is not a refusal of ezauthz.
pub fn refusal(reply: &Reply, token: &Secret) -> Option<String> {
    let request = reply.header("x-request-id").map(|id| format!(" request {}", quoted(id, token)));
    let ErrorBody { error, reason } =
        serde_json::from_slice(&reply.body).ok().or_else(|| plugin_refusal(reply))?;
    let cause = reason.map_or(error.clone(), |reason| format!("{reason}: {error}"));
    Some(format!(
        "{}; see{} in the server's log",
        quoted(&cause, token),
        request.as_deref().unwrap_or(" the cause")
    ))
}
