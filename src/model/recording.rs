//! The recording: the outside facts that a live decision used, so that a replay can give a
//! candidate the same ones.

use super::replay_gaps::{self, READS_BODY, READS_OMITTED, mark_inconclusive};
use crate::base::cache::Key;
use crate::base::digest::Digest;
use crate::base::redact::is_redacted;
use crate::base::secret::Secret;
use crate::clients::http::{FetchError, HttpReply};
use crate::rego::{Value, value};
use serde::{Deserialize, Serialize};
use std::collections::BTreeMap;
use std::sync::Arc;

pub type Claims = serde_json::Map<String, serde_json::Value>;

/// The facts recorded for one request. The serialized fields are a stored format, and hold no
/// credential.
#[derive(Clone, Default, Deserialize, Serialize)]
#[serde(default)]
pub struct Recording {
    #[serde(skip_serializing_if = "Option::is_none")]
    pub token: Option<Token>,
    /// The results of credential checks, keyed by the plugin, a digest of its settings, and the
    /// credential location.
    #[serde(skip_serializing_if = "BTreeMap::is_empty")]
    pub credentials: BTreeMap<String, Credential>,
    /// The results of login checks, keyed by provider and client id.
    #[serde(skip_serializing_if = "BTreeMap::is_empty")]
    pub logins: BTreeMap<String, Login>,
    /// The provider's userinfo response. Empty if it had none.
    #[serde(skip_serializing_if = "Option::is_none")]
    pub userinfo: Option<Claims>,
    /// Whether the provider refused the userinfo request, or returned another user's.
    #[serde(skip_serializing_if = "std::ops::Not::not")]
    pub is_userinfo_refused: bool,
    /// For each limit, by its fingerprint: whether each rule admitted the request. `None` if its
    /// counter store failed.
    #[serde(skip_serializing_if = "Vec::is_empty")]
    pub limits: Vec<(Digest, Option<Vec<bool>>)>,
    /// The members that each listing of a family found, by the digest of the search. `None` if its
    /// provider failed.
    #[serde(skip_serializing_if = "Vec::is_empty")]
    pub listings: Vec<(Digest, Option<Vec<String>>)>,
    /// Whether the request got as far as loading variables' values.
    pub is_attaching: bool,
    /// A digest of the policy's definitions, if `is_attaching`.
    #[serde(skip_serializing_if = "String::is_empty")]
    pub definitions: String,
    /// HTTP replies, keyed by a digest of the call. They may hold secrets, so they are never
    /// logged.
    #[serde(skip)]
    pub replies: Vec<(Key, Result<HttpReply, FetchError>)>,
}

impl Recording {
    /// Whether it has any fact besides the token and how far the request got.
    pub fn has_answers(&self) -> bool {
        let Self { credentials, logins, userinfo, limits, listings, .. } = self;
        userinfo.is_some() || credentials.len() + logins.len() + limits.len() + listings.len() > 0
    }
}

#[derive(Clone, Deserialize, Serialize)]
pub struct Token {
    #[serde(skip)]
    pub text: Option<Secret>,
    pub algorithm: String,
    /// The issuer's name in the live configuration's `issuers`.
    pub issuer: Option<Arc<str>>,
    pub signature: Signature,
    /// The result of the Kubernetes `TokenReview`. `None` if there was none.
    #[serde(default, skip_serializing_if = "Option::is_none")]
    pub passed_review: Option<bool>,
    /// The token's claims if its signature is good, and otherwise only `iss`.
    pub claims: Claims,
}

#[derive(Clone, Copy, PartialEq, Eq, Deserialize, Serialize)]
#[serde(rename_all = "lowercase")]
pub enum Signature {
    Good,
    Bad,
    /// Not verified, because the token's issuer or algorithm was not accepted.
    Unchecked,
}

/// The result of checking a consumer's credential. Neither digest is derived from a secret.
#[derive(Clone, Deserialize, Serialize)]
#[serde(rename_all = "lowercase")]
pub enum Credential {
    /// Accepted. `fingerprint` is a digest of the credential's settings.
    Proven {
        consumer: Arc<str>,
        id: Option<Arc<str>>,
        #[serde(rename = "terms")]
        fingerprint: Digest,
    },
    /// Rejected. `among` is a digest of all the configured credentials.
    Refused { among: Digest },
}

/// The result of an `openid-connect` plugin's login check.
#[derive(Clone, Deserialize, Serialize)]
#[serde(rename_all = "lowercase")]
pub enum Login {
    /// An authenticated user. `scope` is the session's, or `None` for a bearer token.
    User {
        issuer: Option<Arc<str>>,
        claims: Claims,
        scope: Option<String>,
        /// Whether this is a session without userinfo.
        #[serde(default, skip_serializing_if = "std::ops::Not::not")]
        lacks_userinfo: bool,
        /// Whether userinfo is missing because the provider failed.
        #[serde(default, skip_serializing_if = "std::ops::Not::not")]
        awaits_userinfo: bool,
        /// The names of claims that the session should have but lacks.
        #[serde(default, skip_serializing_if = "Vec::is_empty")]
        lost_claims: Vec<String>,
        /// The ID token's values of the claims that userinfo overrode in `claims`.
        #[serde(default, skip_serializing_if = "Claims::is_empty")]
        overridden_claims: Claims,
    },
    Stranger,
    /// The plugin answered the request itself, to finish a login or a logout.
    Answered,
    Refused,
}

/// Marks the replay inconclusive if the policy reads an input path that the log redacted.
pub fn mark_if_input_redacted<'a>(input: &Value, paths: impl Iterator<Item = &'a [String]>) {
    fn holds_gap(part: &Value) -> bool {
        let mut inner = value::items(part).chain(value::fields(part).map(|(_, field)| field));
        value::as_str(part).is_some_and(is_redacted) || inner.any(holds_gap)
    }
    let Some(is_body_omitted) = replay_gaps::is_body_omitted() else {
        return;
    };
    for path in paths {
        let mut part = Some(input);
        for key in path {
            part = part.and_then(|part| match part {
                Value::Object(_) => value::get(part, key.as_str()),
                _ => Some(part),
            });
        }
        let is_above_body =
            path.last().is_none_or(|key| ["attributes", "request", "http"].contains(&key.as_str()));
        if is_body_omitted
            && (is_above_body || path.iter().any(|key| key.ends_with("body") || key == "params"))
        {
            mark_inconclusive(READS_BODY);
        } else if part.is_some_and(holds_gap) {
            let field: Vec<&str> =
                ["input"].into_iter().chain(path.iter().map(String::as_str)).collect();
            mark_inconclusive(format!("{READS_OMITTED} (in `{}`)", field.join(".")));
        }
    }
}
