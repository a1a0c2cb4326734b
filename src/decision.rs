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
}

#[derive(Debug, Default)]
pub struct Upstream {
    /// Each replaces every copy that the client sent.
    pub set: Vec<(Arc<str>, Secret)>,
    /// Never names a header in `set`.
    pub remove: Vec<String>,
}

#[derive(Clone, Debug)]
pub struct Released {
    pub name: Arc<str>,
    pub value: Secret,
    pub export: Option<Arc<str>>,
    pub redact: Option<bool>,
}

/// What the policy allows for one variable. A later one beats an earlier one.
#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord)]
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
    pub granted: Vec<(Arc<str>, Grant)>,
    /// The variables that were attached or returned.
    pub released: Vec<Arc<str>>,
    pub params: Vec<String>,
}

#[derive(Clone, Debug)]
pub struct Refusal {
    pub reason: Reason,
    /// For the caller.
    pub message: &'static str,
    /// For the operator: the cause and the remedy. Logged, and never sent.
    pub detail: Option<String>,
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
        Refusal { reason: self, message, detail: None }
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

    /// The proxy asks for something that this configuration cannot do.
    pub fn misconfigured(detail: impl Into<String>) -> Self {
        Reason::ProxyError.because("the proxy's configuration does not fit").detail(detail)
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
