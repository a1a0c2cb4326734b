//! Refusals, their reason codes, and the custom responses that plugins send.

use http::StatusCode;

#[derive(Clone, Debug)]
pub struct Refusal {
    pub reason: Reason,
    /// The message that the caller sees.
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
    Revoked,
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
    /// Not a refusal: ezauthz serves the response itself, in place of the upstream.
    Answered,
    ServiceUnavailable,
    SecretUnavailable,
    Dangling,
    Unfit,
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
            Self::Revoked => (StatusCode::UNAUTHORIZED, "invalid:revoked"),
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
            Self::Unfit => (StatusCode::SERVICE_UNAVAILABLE, "error:unfit"),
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

    /// Converts the refusal to a response with no body.
    pub fn into_response(self) -> Response {
        let detail = self.detail.unwrap_or_else(|| self.message.to_owned());
        Response::new(self.reason.status(), self.reason, detail)
    }

    /// A refusal because the proxy's configuration does not match ours.
    pub fn misconfigured(detail: impl Into<String>) -> Self {
        Reason::ProxyError.because("the proxy's configuration does not fit").detail(detail)
    }

    /// Refuses a request that `what`, a stored object which does not compile on this node, might
    /// have decided.
    pub fn unfit(what: impl std::fmt::Display) -> Self {
        Reason::Unfit.because("the configuration is not usable").detail(format!(
            "{what} does not fit this node; correct or delete it, or give every node the same file and environment"
        ))
    }

    pub fn lost_store() -> Self {
        Reason::Unfit.because("the configuration is not usable").detail(
            "this node has read its store after that lost writes; restore it with `ezauthz admin import --replace`",
        )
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

#[derive(Clone, Debug)]
pub struct Response {
    pub status: StatusCode,
    pub headers: Vec<(String, String)>,
    pub body: String,
    /// `reason` and `detail` are logged, and are not part of the response.
    pub reason: Reason,
    pub detail: String,
}

impl Response {
    /// A response with no body. `detail` is for the log.
    pub fn new(status: StatusCode, reason: Reason, detail: impl Into<String>) -> Self {
        Self { status, headers: Vec::new(), body: String::new(), reason, detail: detail.into() }
    }

    pub fn header(mut self, name: &str, value: impl Into<String>) -> Self {
        self.headers.push((name.to_owned(), value.into()));
        self
    }

    /// Sets `x-request-id` to the id that the log uses, replacing any other.
    pub fn identify(&mut self, request_id: &str) {
        self.headers.retain(|(name, _)| !name.eq_ignore_ascii_case("x-request-id"));
        self.headers.push(("x-request-id".to_owned(), request_id.to_owned()));
    }

    /// Replaces the body. The type is `text/plain` even for JSON, as in APISIX.
    pub fn text(mut self, body: impl Into<String>) -> Self {
        self.headers
            .retain(|(name, _)| !["content-type", "content-encoding"].contains(&name.as_str()));
        Self { body: body.into(), ..self }.header("content-type", "text/plain; charset=utf-8")
    }

    /// Sets the body to `{"error_msg":"text"}` if there is a `text`.
    pub fn error_msg(self, text: Option<&str>) -> Self {
        text.into_iter().fold(self, |response, text| response.json("error_msg", text))
    }

    /// Sets a JSON body with one field, such as `{"message":"text"}`.
    pub fn json(self, key: &str, text: &str) -> Self {
        self.text(format!("{}\n", serde_json::json!({key: text})))
    }
}
