//! The decision on a request and its log record, independent of any transport.

use super::refusal::{Reason, Refusal};
use super::request::Http;
use super::revocations::Revocable;
use super::scrubbing::Injected;
use super::slot::SlotRequest;
use crate::base::digest::Digest;
use crate::base::secret::Secret;
use crate::model::forwarding::{ForwardedRequest, Forwarding, ResponseEdits};
use crate::rego::Finding;
use http::StatusCode;
use serde::{Deserialize, Serialize};
use std::sync::Arc;

pub struct Decision {
    pub outcome: Outcome,
    pub record: Record,
}

#[derive(Debug)]
pub enum Outcome {
    /// The request goes upstream with these edits.
    Allow(RequestEdits),
    /// A Variables call returns these, sorted by name.
    Variables(Vec<Released>),
    Refuse(Refusal),
}

impl Outcome {
    /// The status that the client gets, or 200 if the request goes upstream.
    pub fn status(&self) -> StatusCode {
        match self {
            Self::Allow(_) | Self::Variables(_) => StatusCode::OK,
            Self::Refuse(refusal) => refusal.status,
        }
    }

    /// `allow`, `variables`, `answer` or `deny`.
    pub fn name(&self) -> &'static str {
        match self {
            Self::Allow(_) => "allow",
            Self::Variables(_) => "variables",
            Self::Refuse(Refusal { reason: Reason::Answered, .. }) => "answer",
            Self::Refuse(_) => "deny",
        }
    }

    /// `allowed`, or the code of a denial's reason.
    pub fn reason_code(&self) -> &'static str {
        self.cause().map_or("allowed", |(reason, _)| reason.code())
    }

    /// The request as a managed Envoy sends it on. Known only if the policies are traced.
    pub fn forwarded(&self) -> Option<&ForwardedRequest> {
        let Self::Allow(edits) = self else { return None };
        edits.forwarding.as_ref()?.described.as_ref()
    }

    /// For a denial, its reason and what the operator needs to know.
    pub fn cause(&self) -> Option<(Reason, Option<&str>)> {
        match self {
            Self::Allow(_)
            | Self::Variables(_)
            | Self::Refuse(Refusal { reason: Reason::Answered, .. }) => None,
            Self::Refuse(refusal) => Some((refusal.reason, refusal.detail.as_deref())),
        }
    }
}

#[derive(Debug, Default)]
pub struct RequestEdits {
    /// Headers to set. Each replaces every copy that the client sent.
    pub set: Vec<(Arc<str>, Secret)>,
    /// Headers to remove. Never names a header in `set`.
    pub remove: Vec<String>,
    /// Added to the upstream's response.
    pub response_headers: Vec<(String, String)>,
    /// A new path and query.
    pub target: Option<String>,
    pub query_set: Vec<(String, String)>,
    pub query_remove: Vec<String>,
    /// The `limit-conn` slots that the request must acquire before it goes upstream.
    pub slot_requests: Vec<SlotRequest>,
    /// The callers of a tunnel or WebSocket through a managed Envoy. No further Check comes for its
    /// traffic, so a revocation must end it.
    pub stream_owners: Vec<Revocable>,
    /// The attached secrets that the scrubber keeps out of the response.
    pub injected: Vec<Injected>,
    /// Where a managed Envoy sends the request. Only the chain sets it, after every plugin.
    pub forwarding: Option<Box<Forwarding>>,
}

impl RequestEdits {
    /// Sets the lower-case header `name`. Like `remove_header`, overrides earlier plugins' edits.
    pub fn set_header(&mut self, name: Arc<str>, value: Secret) {
        self.set.retain(|(earlier, _)| *earlier != name);
        self.set.push((name, value));
    }

    pub fn remove_header(&mut self, name: &str) {
        self.set.retain(|(earlier, _)| **earlier != *name);
        self.remove.push(name.to_owned());
    }

    /// Removes the client's copy of a header, but keeps a value that a plugin has set. `Cookie`
    /// goes entirely, since a plugin's value is only the client's, edited.
    pub fn remove_client_header(&mut self, name: &str) {
        if name == "cookie" {
            self.remove_header(name);
        } else {
            self.remove.push(name.to_owned());
        }
    }

    /// Rewrites the `Cookie` header. `edit` gets it as earlier plugins have left it.
    pub fn edit_cookies(&mut self, http: &Http, edit: impl FnOnce(&str) -> String) {
        let edited = self.set.iter().find(|(name, _)| &**name == "cookie");
        let is_removed = self.remove.iter().any(|name| name == "cookie");
        let header = edited
            .map(|(_, text)| &**text.expose())
            .or(http.header("cookie").filter(|_| !is_removed));
        match edit(header.unwrap_or_default()) {
            rest if rest.is_empty() => self.remove_header("cookie"),
            rest => self.set_header("cookie".into(), Secret::new(rest)),
        }
    }

    pub fn extend(&mut self, later: Self) {
        later.remove.iter().for_each(|name| self.remove_header(name));
        later.set.into_iter().for_each(|(name, value)| self.set_header(name, value));
        self.response_headers.extend(later.response_headers);
        self.query_set.extend(later.query_set);
        self.query_remove.extend(later.query_remove);
    }
}

#[derive(Clone, Debug)]
pub struct Released {
    pub name: Arc<str>,
    pub value: Secret,
    pub export: Option<Arc<str>>,
    pub redact: Option<bool>,
}

/// What the policy allows for one variable. Later variants take precedence.
#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord, Hash)]
pub enum Grant {
    Internal,
    Read,
    Inject,
}

impl Grant {
    /// The name of the function under `allow` that gives this grant.
    pub fn name(self) -> &'static str {
        match self {
            Self::Internal => "internal",
            Self::Read => "read",
            Self::Inject => "inject",
        }
    }
}

/// Identifies one case of a grant rule, by a digest of its text. Decision logs store it.
#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord, Hash)]
pub struct CaseId(pub u64);

impl CaseId {
    pub fn of<'a>(words: impl Iterator<Item = &'a str>) -> Self {
        // Twelve hex digits.
        Self(u64::try_from(Digest::of(words.map(str::as_bytes)).0 >> 80).unwrap_or_default())
    }
}

impl Serialize for CaseId {
    fn serialize<S: serde::Serializer>(&self, serializer: S) -> Result<S::Ok, S::Error> {
        serializer.collect_str(&format_args!("{:012x}", self.0))
    }
}

impl<'de> Deserialize<'de> for CaseId {
    fn deserialize<D: serde::Deserializer<'de>>(deserializer: D) -> Result<Self, D::Error> {
        let digits = String::deserialize(deserializer)?;
        u64::from_str_radix(&digits, 16).map(Self).map_err(serde::de::Error::custom)
    }
}

/// A variable that the definition of another has read.
#[derive(Clone, Debug)]
pub struct ReadBy {
    pub variable: Arc<str>,
    pub definition: Arc<str>,
}

/// The facts about a decision that the log records. Names variables, but never holds their values.
#[derive(Debug, Default)]
pub struct Record {
    pub route: Option<Arc<str>>,
    pub method: Option<String>,
    pub host: Option<String>,
    pub path: Option<String>,
    pub remote_addr: Option<std::net::IpAddr>,
    pub issuer: Option<Arc<str>>,
    pub subject: Option<Arc<str>>,
    pub consumer: Option<Arc<str>>,
    pub granted: Vec<(Arc<str>, Grant)>,
    /// The variables that were attached or returned.
    pub released: Vec<Arc<str>>,
    /// What the definitions of `released` have read. Use [`Self::reads`].
    pub read: Vec<ReadBy>,
    /// The cases that granted the variables in `released` and `read`. Use [`Self::used_cases`].
    pub cases: Vec<CaseId>,
    /// The variables that a Variables call would have returned, had they not failed to load.
    pub unavailable: Vec<Arc<str>>,
    /// The granted variables that the request may carry, whether or not they have values. Filled
    /// only in replays, and in decisions that are recorded for replay.
    pub offered: Vec<Arc<str>>,
    pub params: Vec<String>,
    /// What the plugins with `dry_run` would have answered.
    pub dry_runs: Vec<(&'static str, Refusal)>,
    /// Dynamic metadata, for the proxy's later filters and its access log.
    pub metadata: serde_json::Map<String, serde_json::Value>,
    /// Response headers for the caller, whatever the outcome. All but `set-cookie` and `vary`
    /// replace the upstream's.
    pub reply_headers: Vec<(String, String)>,
    /// Edits to the response's headers, whatever the outcome. Only a managed Envoy makes them.
    pub response_edits: Vec<ResponseEdits>,
    /// The plugins that ran. Empty unless the policies are traced.
    pub steps: Vec<Step>,
}

/// The trace of one plugin in one stage. The chain stops after a step that does not pass.
#[derive(Debug, Deserialize, Serialize)]
pub struct Step {
    pub plugin: String,
    pub stage: String,
    pub passed: bool,
    /// Why each rule held or failed. Empty unless the policies are traced.
    #[serde(rename = "rules")]
    pub findings: Vec<Finding>,
    /// Anything else that affected the result, such as a failed outbound call.
    pub warnings: Vec<String>,
}

impl Record {
    pub fn add_use(&mut self, mut read: Vec<ReadBy>, mut cases: Vec<CaseId>) {
        // There is seldom an earlier plugin's to keep, and this way nothing is copied.
        read.append(&mut self.read);
        cases.append(&mut self.cases);
        (self.read, self.cases) = (read, cases);
    }

    /// What the released variables' definitions have read. A late refusal releases nothing.
    pub fn reads(&self) -> &[ReadBy] {
        if self.released.is_empty() { &[] } else { &self.read }
    }

    pub fn used_cases(&self) -> &[CaseId] {
        if self.released.is_empty() { &[] } else { &self.cases }
    }

    /// Sets the lower-case response header `name`, in place of an earlier plugin's.
    pub fn set_reply_header(&mut self, name: &str, text: &str) {
        self.reply_headers.retain(|(earlier, _)| earlier != name);
        self.reply_headers.push((name.to_owned(), text.to_owned()));
    }
}

impl Decision {
    /// Replaces the outcome with `refusal`, and clears the record of released variables.
    pub fn overrule(&mut self, refusal: Refusal) {
        self.outcome = Outcome::Refuse(refusal);
        self.record.released.clear();
    }
}

impl From<Refusal> for Decision {
    fn from(refusal: Refusal) -> Self {
        Self { outcome: Outcome::Refuse(refusal), record: Record::default() }
    }
}
