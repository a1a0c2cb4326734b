//! The answer to a request, in terms of no transport.

use crate::limits::Claim;
use crate::refusal::{Reason, Refusal, Response};
use crate::rego::Finding;
use crate::request::Http;
use crate::secret::Secret;
use http::StatusCode;
use std::sync::Arc;

pub struct Decision {
    pub outcome: Outcome,
    pub record: Record,
}

#[derive(Debug)]
pub enum Outcome {
    /// The request goes upstream, changed like this.
    Allow(Upstream),
    /// The caller gets these, sorted by name.
    Variables(Vec<Released>),
    Refuse(Refusal),
    /// A plugin answers in words of its own.
    Respond(Response),
}

impl Outcome {
    /// The status that the client gets, or 200 if the request goes upstream.
    pub fn status(&self) -> StatusCode {
        match self {
            Self::Allow(_) | Self::Variables(_) => StatusCode::OK,
            Self::Refuse(refusal) => refusal.reason.status(),
            Self::Respond(response) => response.status,
        }
    }

    /// `allow`, `variables`, `answer` or `deny`.
    pub fn name(&self) -> &'static str {
        match self {
            Self::Allow(_) => "allow",
            Self::Variables(_) => "variables",
            Self::Respond(Response { reason: Reason::Answered, .. }) => "answer",
            Self::Refuse(_) | Self::Respond(_) => "deny",
        }
    }

    /// `allowed`, or the code of a denial's reason.
    pub fn reason_code(&self) -> &'static str {
        self.cause().map_or("allowed", |(reason, _)| reason.code())
    }

    /// For a denial, its reason and what the operator needs to know.
    pub fn cause(&self) -> Option<(Reason, Option<&str>)> {
        match self {
            Self::Allow(_)
            | Self::Variables(_)
            | Self::Respond(Response { reason: Reason::Answered, .. }) => None,
            Self::Refuse(refusal) => Some((refusal.reason, refusal.detail.as_deref())),
            Self::Respond(response) => Some((response.reason, Some(&response.detail))),
        }
    }
}

#[derive(Debug, Default)]
pub struct Upstream {
    /// Each replaces every copy that the client sent.
    pub set: Vec<(Arc<str>, Secret)>,
    /// Never names a header in `set`.
    pub remove: Vec<String>,
    /// Added to the upstream's response.
    pub response_headers: Vec<(String, String)>,
    /// A new path and query.
    pub target: Option<String>,
    pub query_set: Vec<(String, String)>,
    pub query_remove: Vec<String>,
    /// The slots that the request must get before it goes on.
    pub claims: Vec<Claim>,
}

impl Upstream {
    /// `name` is in lower case. This and `remove_header` undo what earlier plugins did to it.
    pub fn set_header(&mut self, name: Arc<str>, value: Secret) {
        self.set.retain(|(earlier, _)| *earlier != name);
        self.set.push((name, value));
    }

    pub fn remove_header(&mut self, name: &str) {
        self.set.retain(|(earlier, _)| **earlier != *name);
        self.remove.push(name.to_owned());
    }

    /// Leaves a header that a plugin has set, except for `Cookie`: that is the client's, edited.
    pub fn remove_clients(&mut self, name: &str) {
        if name == "cookie" {
            self.remove_header(name);
        } else {
            self.remove.push(name.to_owned());
        }
    }

    /// `edit` gets the `Cookie` header as earlier plugins have left it.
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

/// What the policy allows for one variable. A later one beats an earlier one.
#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord, Hash)]
pub enum Grant {
    Internal,
    Read,
    Inject,
}

impl Grant {
    /// The function under `allow` that gives it.
    pub fn name(self) -> &'static str {
        match self {
            Self::Internal => "internal",
            Self::Read => "read",
            Self::Inject => "inject",
        }
    }
}

/// What the log says of a decision. Holds names, never values.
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
    /// Those that a Variables call would have returned, but for a failure.
    pub unavailable: Vec<Arc<str>>,
    /// Those of the granted ones that the request may carry, whether or not they have values. Only
    /// reruns, and the decisions that they repeat, have them.
    pub offered: Vec<Arc<str>>,
    pub params: Vec<String>,
    /// What the plugins with `dry_run` would have answered.
    pub dry_runs: Vec<(&'static str, Response)>,
    /// For the proxy's later filters and its access log.
    pub metadata: serde_json::Map<String, serde_json::Value>,
    /// For the caller, whatever the outcome. All but `set-cookie` replace the upstream's.
    pub reply_headers: Vec<(String, String)>,
    /// Empty unless the policies are traced.
    pub steps: Vec<Step>,
}

/// One plugin's part in one stage. The chain stops after one that does not pass.
#[derive(Debug, serde::Serialize)]
pub struct Step {
    pub plugin: &'static str,
    pub stage: &'static str,
    pub passed: bool,
    /// Empty unless the policies are traced.
    #[serde(rename = "rules")]
    pub findings: Vec<Finding>,
    /// What else shaped the result, such as a call to the outside that failed.
    pub warnings: Vec<String>,
}

impl Decision {
    /// Refuses after all, so nothing counts as released.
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
