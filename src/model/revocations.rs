//! Revocations: the subjects and tokens that an operator has cut off, whatever the policy says.

use super::refusal::{Reason, Refusal};
use crate::base::digest::Digest;
use crate::base::format::json;
use crate::base::format::time::Timestamp;

use serde::{Deserialize, Serialize};
use std::collections::HashMap;
use std::sync::Arc;
use std::time::SystemTime;

/// One revocation. This is a stored format.
#[derive(Clone, Debug, Deserialize, Serialize)]
pub struct Revocation {
    /// The issuer as the log names it. `None` only for a token, which may then be any issuer's.
    pub issuer: Option<String>,
    /// The issuer's URL, by which the revocation still holds once the issuer has another name.
    pub issuer_url: Option<String>,
    #[serde(flatten)]
    pub target: Target,
    pub since: Timestamp,
    /// `None` if it lasts until it is lifted.
    pub until: Option<Timestamp>,
    /// The role of the key that made it.
    pub role: String,
    pub note: Option<String>,
}

#[derive(Clone, Debug, PartialEq, Eq, Hash, Deserialize, Serialize)]
#[serde(rename_all = "lowercase")]
pub enum Target {
    Subject(String),
    /// The token with this `jti` claim.
    Jti(String),
}

impl Revocation {
    /// Its key in the store. Revoking the same caller again replaces the earlier revocation.
    pub fn id(&self) -> String {
        let (kind, text) = match &self.target {
            Target::Subject(subject) => ("subject", subject),
            Target::Jti(jti) => ("jti", jti),
        };
        Digest::of_texts(&[self.issuer.as_deref().unwrap_or_default(), kind, text]).to_string()
    }

    pub fn holds_at(&self, now: SystemTime) -> bool {
        self.until.is_none_or(|until| now < until.0)
    }

    fn refusal(&self) -> Refusal {
        let Self { since, role, .. } = self;
        let (message, what) = match self.target {
            Target::Subject(_) => ("the caller is revoked", "subject"),
            Target::Jti(_) => ("the token is revoked", "token"),
        };
        let until = self.until.map(|until| format!(", until {until}")).unwrap_or_default();
        Reason::Revoked.because(message).detail(format!(
            "the {role} key revoked this {what} at {since}{until}; see `ezauthz revoke --list`"
        ))
    }
}

/// What a revocation can name of a caller.
#[derive(Debug, Default, Deserialize, Serialize)]
pub struct Revocable {
    pub issuer: Option<Arc<str>>,
    pub subject: Option<String>,
    /// From [`Self::digest_of`].
    pub jti: Option<Digest>,
}

impl Revocable {
    /// For a token that no issuer has made. `None` if it has no `jti`.
    pub fn of_token(claims: &serde_json::Map<String, serde_json::Value>) -> Option<Self> {
        let jti = Self::digest_of(&json::plain_text(claims.get("jti")?));
        Some(Self { jti: Some(jti), ..Self::default() })
    }

    /// A `jti` is kept as a digest, since some issuers use an opaque token itself as its `jti`.
    pub fn digest_of(jti: &str) -> Digest {
        Digest::of_texts(&[jti])
    }
}

/// A revocation, and the names that its issuer has on this node. `None` is every issuer.
struct Indexed {
    revocation: Revocation,
    issuers: Option<Vec<String>>,
}

/// The revocations of one configuration, indexed for requests.
#[derive(Default)]
pub struct Revocations {
    subjects: HashMap<String, Vec<Indexed>>,
    tokens: HashMap<Digest, Vec<Indexed>>,
}

impl Revocations {
    /// `aliases` are the other names of the revocation's issuer.
    pub fn add(&mut self, revocation: Revocation, mut aliases: Vec<String>) {
        let issuers = revocation.issuer.clone().map(|issuer| {
            aliases.push(issuer);
            aliases
        });
        let same = match &revocation.target {
            Target::Subject(subject) => self.subjects.entry(subject.clone()).or_default(),
            Target::Jti(jti) => self.tokens.entry(Revocable::digest_of(jti)).or_default(),
        };
        same.push(Indexed { revocation, issuers });
    }

    /// All of them, the expired ones too, in no order.
    pub fn iter(&self) -> impl Iterator<Item = &Revocation> {
        self.subjects.values().chain(self.tokens.values()).flatten().map(|one| &one.revocation)
    }

    pub fn is_empty(&self) -> bool {
        self.subjects.is_empty() && self.tokens.is_empty()
    }

    /// Refuses a caller whose subject or token is revoked.
    pub fn screen(&self, caller: &Revocable, now: SystemTime) -> Result<(), Refusal> {
        let of_subject = caller.subject.as_ref().and_then(|subject| self.subjects.get(subject));
        let of_token = caller.jti.and_then(|jti| self.tokens.get(&jti));
        let issuer = caller.issuer.as_deref().map(|issuer| issuer.trim_end_matches('/'));
        let applies = |Indexed { revocation, issuers }: &&Indexed| {
            let is_named = |name: &String| Some(name.trim_end_matches('/')) == issuer;
            revocation.holds_at(now) && issuers.as_ref().is_none_or(|all| all.iter().any(is_named))
        };
        let found = of_subject.into_iter().chain(of_token).flatten().find(applies);
        found.map_or(Ok(()), |one| Err(one.revocation.refusal()))
    }
}
