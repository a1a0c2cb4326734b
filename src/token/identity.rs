//! An authenticated caller, and how its `iss` and `aud` claims are read.

use super::times::LEEWAY_SECONDS;
use crate::base::format::time::since_1970;
use crate::model::decision::Record;
use crate::model::refusal::{Reason, Refusal};
use crate::model::revocations::{Revocable, Revocations};
use crate::rego::{Value, value};
use std::sync::Arc;
use std::time::{Duration, SystemTime};

/// The issuer of a caller that a client certificate identifies.
pub const CERTIFICATE_ISSUER: &str = "mtls:";
pub const GOOGLE: &str = "https://accounts.google.com";

/// An authenticated caller.
#[derive(Debug)]
pub struct Identity {
    /// For a token, its issuer's configured name. Other kinds of identity contain a `:`, which no
    /// configured name does.
    pub issuer: Option<Arc<str>>,
    pub subject: Option<Value>,
    pub claims: Value,
    /// True for a login whose userinfo request failed. A missing claim may then be one that the
    /// user has.
    pub awaits_userinfo: bool,
}

impl Record {
    pub fn identify(&mut self, identity: &Identity) {
        self.issuer.clone_from(&identity.issuer);
        self.subject =
            identity.subject.as_ref().and_then(|subject| subject.as_string().ok().cloned());
    }
}

impl Identity {
    /// The identity for an OpenID provider's token. `issuer` is the provider's URL.
    pub fn of_provider(issuer: &str, claims: Value) -> Self {
        Self::of_token(provider_name(issuer).into(), claims)
    }

    /// Refuses this caller if its subject or its token is revoked.
    pub fn screen(&self, revocations: &Revocations, now: SystemTime) -> Result<(), Refusal> {
        if revocations.is_empty() { Ok(()) } else { revocations.screen(&self.revocable(), now) }
    }

    pub fn revocable(&self) -> Revocable {
        // An issuer may send either claim as a number.
        let jti = value::get(&self.claims, "jti").map(value::plain_text);
        Revocable {
            issuer: self.issuer.clone(),
            subject: self.subject.as_ref().map(value::plain_text),
            jti: jti.as_deref().map(Revocable::digest_of),
        }
    }

    /// For how long from `now` the caller's token is accepted.
    pub fn remaining(&self, now: SystemTime) -> Duration {
        let Some(end) = value::get(&self.claims, "exp").and_then(|end| end.as_f64().ok()) else {
            return Duration::MAX;
        };
        let seconds = end + LEEWAY_SECONDS - since_1970(now).as_secs_f64();
        Duration::try_from_secs_f64(seconds.max(0.0)).unwrap_or(Duration::MAX)
    }

    pub fn of_token(issuer: Arc<str>, claims: Value) -> Self {
        Self {
            issuer: Some(issuer),
            subject: value::get(&claims, "sub").cloned(),
            claims,
            awaits_userinfo: false,
        }
    }

    /// Whether the missing userinfo could supply the claim at `path`, or add fields to it.
    pub fn awaits_claim(&self, path: &[String]) -> bool {
        let get = |object, key: &String| value::get(object, key.as_str());
        let found = || path.iter().try_fold(&self.claims, get);
        self.awaits_userinfo && found().is_none_or(|claim| matches!(claim, Value::Object(_)))
    }

    /// Refuses if userinfo is missing. For a `reader` that must not mistake an unfetched claim for
    /// an absent one.
    pub fn require_userinfo(&self, reader: impl std::fmt::Display) -> Result<(), Refusal> {
        if !self.awaits_userinfo {
            return Ok(());
        }
        let refusal = Reason::ServiceUnavailable.because("the identity provider is not available");
        Err(refusal.detail(format!(
            "{reader} may need the provider's userinfo, which it has failed to give; if it never has any, set `use_userinfo: false` on `openid-connect`"
        )))
    }

    /// A consumer's identity. It has no claims, since a consumer can sign whatever it likes.
    pub fn of_consumer() -> Self {
        Self { issuer: None, subject: None, claims: Value::new_object(), awaits_userinfo: false }
    }

    pub fn of_certificate(principal: &str) -> Self {
        Self {
            issuer: Some(CERTIFICATE_ISSUER.into()),
            subject: Some(principal.into()),
            ..Self::of_consumer()
        }
    }
}

/// The name that policies and logs give the OpenID provider with this `iss`.
pub fn provider_name(issuer: &str) -> String {
    format!("oidc:{}", canonical_issuer(issuer))
}

/// Normalizes an `iss`. Google writes its own with or without the scheme.
pub fn canonical_issuer(named: &str) -> &str {
    if GOOGLE.strip_prefix("https://") == Some(named) { GOOGLE } else { named }
}

/// The token's audiences. `aud` may be a string or a list.
pub(super) fn audiences(claims: &Value) -> impl Iterator<Item = &str> {
    let claimed = value::get(claims, "aud").unwrap_or(&Value::Null);
    value::items(claimed).chain([claimed]).filter_map(value::as_str)
}
