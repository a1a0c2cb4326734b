//! What a live decision learnt from outside the configuration, so that a candidate can be given the
//! same.

use crate::cache::Key;
use crate::doubts::{self, READS_BODY, READS_OMITTED, doubt, has_gap};
use crate::limits::Name;
use crate::outbound::{FetchError, HttpReply};
use crate::rego::{Value, value};
use crate::secret::Secret;
use serde::{Deserialize, Serialize};
use std::collections::BTreeMap;
use std::sync::Arc;

pub type Claims = serde_json::Map<String, serde_json::Value>;

/// Its serialized part holds no credential, and is a stored format.
#[derive(Clone, Default, Deserialize, Serialize)]
#[serde(default)]
pub struct Witness {
    #[serde(skip_serializing_if = "Option::is_none")]
    pub token: Option<Token>,
    /// By the plugin, a digest of its settings, and the place of the credential.
    #[serde(skip_serializing_if = "BTreeMap::is_empty")]
    pub credentials: BTreeMap<String, Credential>,
    /// By the provider and the client's id.
    #[serde(skip_serializing_if = "BTreeMap::is_empty")]
    pub logins: BTreeMap<String, Login>,
    /// Empty if the provider had none.
    #[serde(skip_serializing_if = "Option::is_none")]
    pub userinfo: Option<Claims>,
    /// Whether the provider refused it, or gave another user's.
    #[serde(skip_serializing_if = "std::ops::Not::not")]
    pub is_userinfo_refused: bool,
    /// By a digest of a limit's terms: whether each rule admitted. `None` if its store failed.
    #[serde(skip_serializing_if = "Vec::is_empty")]
    pub limits: Vec<(Name, Option<Vec<bool>>)>,
    /// Whether the request got as far as loading values.
    pub is_attaching: bool,
    /// If so, a digest of the definitions.
    #[serde(skip_serializing_if = "String::is_empty")]
    pub definitions: String,
    /// By a digest of the call. They may hold secrets, so no log has them.
    #[serde(skip)]
    pub replies: Vec<(Key, Result<HttpReply, FetchError>)>,
}

#[derive(Clone, Deserialize, Serialize)]
pub struct Token {
    #[serde(skip)]
    pub text: Option<Secret>,
    pub algorithm: String,
    /// The name that it had in `issuers`.
    pub issuer: Option<Arc<str>>,
    pub signature: Signature,
    /// `None` if the API server gave no `TokenReview`.
    #[serde(default, skip_serializing_if = "Option::is_none")]
    pub passed_review: Option<bool>,
    /// Only `iss`, unless the signature is good.
    pub claims: Claims,
}

#[derive(Clone, Copy, PartialEq, Eq, Deserialize, Serialize)]
#[serde(rename_all = "lowercase")]
pub enum Signature {
    Good,
    Bad,
    /// Its issuer or algorithm was not accepted.
    Unchecked,
}

/// Neither digest is made from a secret.
#[derive(Clone, Deserialize, Serialize)]
#[serde(rename_all = "lowercase")]
pub enum Credential {
    /// `terms` is a digest of its settings.
    Proven { consumer: Arc<str>, id: Option<Arc<str>>, terms: Name },
    /// `among` is a digest of all credentials.
    Refused { among: Name },
}

/// Whom an `openid-connect` plugin found.
#[derive(Clone, Deserialize, Serialize)]
#[serde(rename_all = "lowercase")]
pub enum Login {
    /// `scope` is a session's, and `None` for a bearer token.
    User {
        issuer: Option<Arc<str>>,
        claims: Claims,
        scope: Option<String>,
        /// Whether it is a session that has no userinfo.
        #[serde(default, skip_serializing_if = "std::ops::Not::not")]
        lacks_userinfo: bool,
        /// Whether that is because the provider has failed.
        #[serde(default, skip_serializing_if = "std::ops::Not::not")]
        awaits_userinfo: bool,
        /// The claims that a session should have had, and has not.
        #[serde(default, skip_serializing_if = "Vec::is_empty")]
        lost_claims: Vec<String>,
        /// Those of a session's ID token for which `claims` has userinfo's value.
        #[serde(default, skip_serializing_if = "Claims::is_empty")]
        overridden_claims: Claims,
    },
    Stranger,
    /// It ended a login or a session.
    Answered,
    Refused,
}

/// Doubts a rerun whose policy reads these paths into its input, if the log has left a gap there.
pub fn notice_input<'a>(input: &Value, paths: impl Iterator<Item = &'a [String]>) {
    fn holds_gap(part: &Value) -> bool {
        let mut inner = value::items(part).chain(value::fields(part).map(|(_, field)| field));
        value::as_str(part).is_some_and(has_gap) || inner.any(holds_gap)
    }
    let Some(is_body_omitted) = doubts::is_body_omitted() else {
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
            doubt(READS_BODY);
        } else if part.is_some_and(holds_gap) {
            doubt(READS_OMITTED);
        }
    }
}
