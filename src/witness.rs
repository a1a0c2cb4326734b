//! What a live decision learnt from outside the configuration, so that a candidate can be given the
//! same; and the doubts of such a rerun where that is not enough.

use crate::cache::Key;
use crate::limits::Name;
use crate::outbound::{FetchError, HttpReply};
use crate::rego::{Value, value};
use crate::secret::Secret;
use serde::{Deserialize, Serialize};
use std::cell::RefCell;
use std::collections::BTreeMap;
use std::sync::Arc;

/// Stands for what a log leaves out.
pub const OMITTED: &str = "<omitted>";
/// Stands for the token that [`Witness::token`] is about.
pub const OMITTED_TOKEN: &str = "<omitted>token";
/// How `Basic` credentials start whose user is [`OMITTED`].
const OMITTED_IN_BASE64: &str = "PG9taXR0ZWQ+";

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
    },
    Stranger,
    /// It ended a login or a session.
    Answered,
    Refused,
}

/// Why a rerun may not have gone as the request would.
#[derive(Default)]
pub struct Doubts {
    /// The first that could have changed the outcome or the grants.
    pub early: Option<&'static str>,
    /// Whether the grants are settled.
    pub is_attaching: bool,
    /// Whether, after that, a value was made from a stand-in.
    pub has_stand_ins: bool,
    pub is_body_omitted: bool,
}

tokio::task_local! {
    // Expressions and builtins have no way to the world, and any of them may meet a gap.
    static DOUBTS: RefCell<Doubts>;
}

/// Runs a decision as a rerun: it logs nothing, and its doubts are collected.
pub async fn rerun<T>(is_body_omitted: bool, deciding: impl Future<Output = T>) -> (T, Doubts) {
    let doubts = RefCell::new(Doubts { is_body_omitted, ..Doubts::default() });
    DOUBTS.scope(doubts, async { (deciding.await, DOUBTS.with(RefCell::take)) }).await
}

pub fn is_rerun() -> bool {
    DOUBTS.try_with(|_| ()).is_ok()
}

/// Does nothing outside a rerun. `why` completes "it cannot be repeated, because".
pub fn doubt(why: &'static str) {
    let _ = DOUBTS.try_with(|doubts| match &mut *doubts.borrow_mut() {
        Doubts { is_attaching: true, has_stand_ins, .. } => *has_stand_ins = true,
        Doubts { early, .. } => *early = early.or(Some(why)),
    });
}

pub fn settle_grants() {
    let _ = DOUBTS.try_with(|doubts| doubts.borrow_mut().is_attaching = true);
}

const READS_OMITTED: &str = "the candidate reads a credential, which the log leaves out";
pub const READS_BODY: &str = "the candidate reads the body, which the log leaves out";

pub fn has_gap(text: &str) -> bool {
    text.contains(OMITTED) || text.contains(OMITTED_IN_BASE64)
}

/// For text of the request on which the decision depends.
pub fn notice(text: &str) {
    if is_rerun() && has_gap(text) {
        doubt(READS_OMITTED);
    }
}

/// The same for the paths into its input that a policy reads.
pub fn notice_input<'a>(input: &Value, paths: impl Iterator<Item = &'a [String]>) {
    fn holds_gap(part: &Value) -> bool {
        let mut inner = value::items(part).chain(value::fields(part).map(|(_, field)| field));
        value::as_str(part).is_some_and(has_gap) || inner.any(holds_gap)
    }
    let Ok(is_body_omitted) = DOUBTS.try_with(|doubts| doubts.borrow().is_body_omitted) else {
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
