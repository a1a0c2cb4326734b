//! A configured issuer, and the checks of a token's `iss` and `aud` against it.

use super::identity::{audiences, canonical_issuer};
use super::{KeySet, Reviewer};
use crate::base::telemetry::logs;
use crate::model::refusal::{Reason, Refusal};
use crate::rego::{Value, value};
use std::sync::Arc;

pub struct Issuer {
    pub name: Arc<str>,
    /// The exact value that `iss` must have. See also [`Self::is_trust_domain`].
    pub url: String,
    /// Whether this is the Kubernetes cluster's own issuer. If so, `url` is a guess until the real
    /// one is fetched with the keys.
    pub automatic: bool,
    pub require_exp: bool,
    pub audience: Audience,
    pub keys: Arc<KeySet>,
    pub reviewer: Option<Arc<Reviewer>>,
}

#[derive(Clone)]
pub enum Audience {
    Any,
    OneOf(Vec<String>),
}

impl Issuer {
    /// Whether `url` is `spiffe://DOMAIN`. Such an issuer's tokens need no `iss`, and are only for
    /// subjects in that domain.
    pub fn is_trust_domain(&self) -> bool {
        let domain = self.url.strip_prefix("spiffe://");
        domain.is_some_and(|domain| !domain.trim_end_matches('/').contains('/'))
    }

    /// The URL that its tokens have as `iss`.
    pub fn current_url(&self) -> String {
        self.keys.issuer().unwrap_or_else(|| self.url.clone())
    }

    /// Whether `url` means this issuer, with or without a final slash.
    pub fn has_url(&self, url: &str) -> bool {
        canonical_issuer(url).trim_end_matches('/') == self.current_url().trim_end_matches('/')
    }

    /// Fetches the keys once, and returns their number. For CLI commands; a server refreshes them
    /// itself.
    pub async fn try_keys(&self) -> Result<usize, String> {
        let (keys, announced) = self.keys.try_once().await?;
        if let Some(name) = announced.filter(|name| *name != self.url) {
            return Err(format!("it calls itself `{name}`; set `issuer` to its tokens' `iss`"));
        }
        Ok(keys)
    }

    pub(super) fn is_named_by(&self, claims: &Value) -> bool {
        let text = |name| value::get(claims, name).and_then(value::as_str);
        if self.is_trust_domain() {
            let path = text("sub").and_then(|id| id.strip_prefix(self.url.trim_end_matches('/')));
            return path.is_some_and(|path| path.starts_with('/'))
                && text("iss").is_none_or(|named| named == self.url);
        }
        let learnt = self.keys.issuer();
        let (url, named) = (learnt.as_ref().unwrap_or(&self.url), text("iss").unwrap_or_default());
        url == named || url == canonical_issuer(named)
    }
}

impl Audience {
    pub fn of(listed: &[String]) -> Self {
        if listed.iter().any(|name| name == "*") { Self::Any } else { Self::OneOf(listed.to_vec()) }
    }

    pub(super) fn check(&self, claims: &Value) -> Result<(), Refusal> {
        let Self::OneOf(accepted) = self else { return Ok(()) };
        if audiences(claims).any(|name| accepted.iter().any(|accepted| accepted == name)) {
            return Ok(());
        }
        let claimed = value::get(claims, "aud");
        let remedy = match claimed {
            _ if accepted.is_empty() => "the file has no `audience`",
            None => {
                "if this issuer never sets it, give the issuer `audience: \"*\"`, and test the client in the policy"
            }
            Some(_) => "see `audience`",
        };
        let claimed = value::text(claimed.unwrap_or(&Value::Null));
        let detail = format!("`aud` is {}; {remedy}", logs::clip(&claimed, 200));
        Err(Reason::Audience.because("the token is for another audience").detail(detail))
    }
}
