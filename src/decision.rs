//! The answer to a request, in terms of no transport.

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

#[derive(Clone, Debug)]
pub struct Response {
    pub status: StatusCode,
    pub headers: Vec<(String, String)>,
    pub body: String,
    /// These two are for the log.
    pub reason: Reason,
    pub detail: String,
}

impl Response {
    /// With no body. `detail` is for the log.
    pub fn new(status: StatusCode, reason: Reason, detail: impl Into<String>) -> Self {
        Self { status, headers: Vec::new(), body: String::new(), reason, detail: detail.into() }
    }

    pub fn header(mut self, name: &str, value: impl Into<String>) -> Self {
        self.headers.push((name.to_owned(), value.into()));
        self
    }

    /// Replaces the body. APISIX calls all of its own plain text, JSON too.
    pub fn text(mut self, body: impl Into<String>) -> Self {
        self.headers
            .retain(|(name, _)| !["content-type", "content-encoding"].contains(&name.as_str()));
        Self { body: body.into(), ..self }.header("content-type", "text/plain; charset=utf-8")
    }

    /// `{"error_msg":"text"}` if there is a text, and else no body.
    pub fn error_msg(self, text: Option<&str>) -> Self {
        text.into_iter().fold(self, |response, text| response.json("error_msg", text))
    }

    /// A body such as `{"message":"text"}`.
    pub fn json(self, key: &str, text: &str) -> Self {
        self.text(format!("{}\n", serde_json::json!({key: text})))
    }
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
    pub claims: Vec<crate::limits::Claim>,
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
    pub fn edit_cookies(&mut self, http: &crate::request::Http, edit: impl FnOnce(&str) -> String) {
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
    pub findings: Vec<crate::rego::Finding>,
    /// What else shaped the result, such as a call to the outside that failed.
    pub warnings: Vec<String>,
}

#[derive(Clone, Debug)]
pub struct Refusal {
    pub reason: Reason,
    /// For the caller.
    pub message: &'static str,
    /// For the operator: the cause and the remedy. Logged, and never sent.
    pub detail: Option<String>,
    /// The `WWW-Authenticate` of a 401.
    pub challenge: &'static str,
}

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Reason {
    BadRequest,
    BadParams,
    TooLarge,
    Jwt,
    Kid,
    Issuer,
    Audience,
    Expired,
    NotYetValid,
    IssuedInFuture,
    Denied,
    NothingAttached,
    NoRoute,
    OpaDenied,
    Credential,
    LoginRequired,
    LoginFailed,
    Scope,
    Claims,
    AddressDenied,
    UriDenied,
    ConsumerDenied,
    ForwardAuthDenied,
    WorkflowDenied,
    Limited,
    LimitFailed,
    /// No refusal: ezauthz itself has what the request asks for.
    Answered,
    ServiceUnavailable,
    SecretUnavailable,
    Dangling,
    KeysUnavailable,
    VariableUnavailable,
    Busy,
    PolicyTimeout,
    PolicyError,
    HeaderError,
    ProxyError,
    Internal,
}

impl Reason {
    pub fn because(self, message: &'static str) -> Refusal {
        Refusal { reason: self, message, detail: None, challenge: "Bearer" }
    }

    pub fn code(self) -> &'static str {
        self.describe().1
    }

    pub fn status(self) -> StatusCode {
        self.describe().0
    }

    fn describe(self) -> (StatusCode, &'static str) {
        match self {
            Self::BadRequest => (StatusCode::BAD_REQUEST, "invalid:request"),
            Self::BadParams => (StatusCode::BAD_REQUEST, "invalid:params"),
            Self::TooLarge => (StatusCode::PAYLOAD_TOO_LARGE, "invalid:size"),
            Self::Jwt => (StatusCode::UNAUTHORIZED, "invalid:jwt"),
            Self::Kid => (StatusCode::UNAUTHORIZED, "invalid:kid"),
            Self::Issuer => (StatusCode::UNAUTHORIZED, "invalid:claims:iss"),
            Self::Audience => (StatusCode::UNAUTHORIZED, "invalid:claims:aud"),
            Self::Expired => (StatusCode::UNAUTHORIZED, "invalid:claims:exp"),
            Self::NotYetValid => (StatusCode::UNAUTHORIZED, "invalid:claims:nbf"),
            Self::IssuedInFuture => (StatusCode::UNAUTHORIZED, "invalid:claims:iat"),
            Self::Denied => (StatusCode::FORBIDDEN, "denied:request"),
            Self::NothingAttached => (StatusCode::FORBIDDEN, "denied:variables"),
            Self::OpaDenied => (StatusCode::FORBIDDEN, "denied:opa"),
            Self::Credential => (StatusCode::UNAUTHORIZED, "invalid:credential"),
            Self::LoginRequired => (StatusCode::FOUND, "denied:login"),
            Self::LoginFailed => (StatusCode::BAD_REQUEST, "invalid:login"),
            Self::Scope => (StatusCode::FORBIDDEN, "denied:scope"),
            Self::Claims => (StatusCode::UNAUTHORIZED, "invalid:claims"),
            Self::AddressDenied => (StatusCode::FORBIDDEN, "denied:address"),
            Self::UriDenied => (StatusCode::FORBIDDEN, "denied:uri"),
            Self::ConsumerDenied => (StatusCode::FORBIDDEN, "denied:consumer"),
            Self::ForwardAuthDenied => (StatusCode::FORBIDDEN, "denied:forward-auth"),
            Self::WorkflowDenied => (StatusCode::FORBIDDEN, "denied:workflow"),
            Self::Limited => (StatusCode::TOO_MANY_REQUESTS, "denied:limit"),
            Self::LimitFailed => (StatusCode::INTERNAL_SERVER_ERROR, "error:limit"),
            Self::Answered => (StatusCode::OK, "allowed"),
            Self::ServiceUnavailable => (StatusCode::SERVICE_UNAVAILABLE, "unavailable:service"),
            Self::SecretUnavailable => (StatusCode::SERVICE_UNAVAILABLE, "unavailable:secret"),
            Self::Dangling => (StatusCode::SERVICE_UNAVAILABLE, "error:reference"),
            Self::NoRoute => (StatusCode::NOT_FOUND, "denied:route"),
            Self::KeysUnavailable => (StatusCode::SERVICE_UNAVAILABLE, "unavailable:keys"),
            Self::VariableUnavailable => (StatusCode::SERVICE_UNAVAILABLE, "unavailable:variable"),
            Self::Busy => (StatusCode::SERVICE_UNAVAILABLE, "unavailable:busy"),
            Self::PolicyTimeout => (StatusCode::SERVICE_UNAVAILABLE, "unavailable:timeout"),
            Self::PolicyError => (StatusCode::INTERNAL_SERVER_ERROR, "error:policy"),
            Self::HeaderError => (StatusCode::INTERNAL_SERVER_ERROR, "error:header"),
            Self::ProxyError => (StatusCode::INTERNAL_SERVER_ERROR, "error:proxy"),
            Self::Internal => (StatusCode::INTERNAL_SERVER_ERROR, "error:internal"),
        }
    }
}

impl Refusal {
    pub fn detail(self, detail: impl Into<String>) -> Self {
        Self { detail: Some(detail.into()), ..self }
    }

    /// With no body.
    pub fn into_response(self) -> Response {
        let detail = self.detail.unwrap_or_else(|| self.message.to_owned());
        Response::new(self.reason.status(), self.reason, detail)
    }

    /// The proxy asks for something that this configuration cannot do.
    pub fn misconfigured(detail: impl Into<String>) -> Self {
        Reason::ProxyError.because("the proxy's configuration does not fit").detail(detail)
    }

    pub fn policy_error(detail: String) -> Self {
        Reason::PolicyError.because("the policy failed").detail(detail)
    }

    pub fn partial_body() -> Self {
        Reason::TooLarge
            .because("the request body is too large")
            .detail("Envoy sent a part of it; raise `max_request_bytes`")
    }

    /// A fault in ezauthz itself.
    pub fn internal(what: &str) -> Self {
        Reason::Internal.because("internal error").detail(format!("{what}; report this as a bug"))
    }
}

impl From<Refusal> for Decision {
    fn from(refusal: Refusal) -> Self {
        Self { outcome: Outcome::Refuse(refusal), record: Record::default() }
    }
}
