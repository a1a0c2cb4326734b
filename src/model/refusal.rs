//! Refusals and their reason codes.

use http::StatusCode;

/// Why a request does not go upstream, and what its caller gets in its place.
///
/// A standard refusal, from [`Reason::because`], has only a message, which each API sends in its own
/// form. A custom one, from [`Refusal::custom`], is a whole HTTP response that a plugin has written.
#[derive(Clone, Debug)]
pub struct Refusal {
    pub reason: Reason,
    pub status: StatusCode,
    /// For the operator: the cause and the remedy. Logged, and never sent.
    pub detail: Option<String>,
    /// The message that the caller sees. `None` for a custom refusal.
    pub message: Option<&'static str>,
    /// The `WWW-Authenticate` of a standard 401, or the `Proxy-Authenticate` of a 407.
    pub challenge: Challenge,
    /// The headers and body of a custom refusal. Empty in a standard one.
    pub headers: Vec<(String, String)>,
    pub body: String,
}

#[derive(Clone, Copy, Debug)]
pub enum Challenge {
    Bearer,
    /// git sends its password only after receiving a Basic challenge.
    Basic,
}

impl Challenge {
    pub fn text(self) -> &'static str {
        match self {
            Self::Bearer => "Bearer",
            Self::Basic => r#"Basic realm="ezauthz""#,
        }
    }
}

/// Declares [`Reason`]. Each line has a variant, its usual status and its reason code.
macro_rules! reasons {
    ($($(#[$attribute:meta])* $name:ident = $status:ident $code:literal,)*) => {
        #[derive(Clone, Copy, Debug, PartialEq, Eq)]
        pub enum Reason {
            $($(#[$attribute])* $name,)*
        }

        impl Reason {
            pub const CODES: &[&str] = &[$($code),*];

            pub fn status(self) -> StatusCode {
                match self { $(Self::$name => StatusCode::$status,)* }
            }

            pub fn code(self) -> &'static str {
                match self { $(Self::$name => $code,)* }
            }
        }
    };
}

reasons! {
    BadRequest = BAD_REQUEST "invalid:request",
    BadParams = BAD_REQUEST "invalid:params",
    TooLarge = PAYLOAD_TOO_LARGE "invalid:size",
    Jwt = UNAUTHORIZED "invalid:jwt",
    Kid = UNAUTHORIZED "invalid:kid",
    Issuer = UNAUTHORIZED "invalid:claims:iss",
    Audience = UNAUTHORIZED "invalid:claims:aud",
    Expired = UNAUTHORIZED "invalid:claims:exp",
    NotYetValid = UNAUTHORIZED "invalid:claims:nbf",
    IssuedInFuture = UNAUTHORIZED "invalid:claims:iat",
    Revoked = UNAUTHORIZED "invalid:revoked",
    Denied = FORBIDDEN "denied:request",
    NothingAttached = FORBIDDEN "denied:variables",
    NoRoute = NOT_FOUND "denied:route",
    OpaDenied = FORBIDDEN "denied:opa",
    Credential = UNAUTHORIZED "invalid:credential",
    LoginRequired = FOUND "denied:login",
    LoginFailed = BAD_REQUEST "invalid:login",
    Scope = FORBIDDEN "denied:scope",
    Claims = UNAUTHORIZED "invalid:claims",
    AddressDenied = FORBIDDEN "denied:address",
    UriDenied = FORBIDDEN "denied:uri",
    ConsumerDenied = FORBIDDEN "denied:consumer",
    ForwardAuthDenied = FORBIDDEN "denied:forward-auth",
    WorkflowDenied = FORBIDDEN "denied:workflow",
    CertificateDenied = FORBIDDEN "denied:certificate",
    UpgradeDenied = FORBIDDEN "denied:upgrade",
    HostDenied = FORBIDDEN "denied:host",
    PortDenied = FORBIDDEN "denied:port",
    /// For a plugin that has no code of its own.
    #[allow(dead_code, reason = "each plugin that ships has its own")]
    PluginDenied = FORBIDDEN "denied:plugin",
    Limited = TOO_MANY_REQUESTS "denied:limit",
    LimitFailed = INTERNAL_SERVER_ERROR "error:limit",
    /// No denial: a plugin serves the request itself, as at the end of a login.
    Answered = OK "allowed",
    ServiceUnavailable = SERVICE_UNAVAILABLE "unavailable:service",
    SecretUnavailable = SERVICE_UNAVAILABLE "unavailable:secret",
    /// An id in the configuration names no object.
    Dangling = SERVICE_UNAVAILABLE "error:reference",
    NoUpstream = SERVICE_UNAVAILABLE "error:upstream",
    /// No denial: a managed Envoy is asked to send the Check again, with the body.
    BodyNeeded = INTERNAL_SERVER_ERROR "error:proxy",
    /// A stored object does not compile on this node.
    Unfit = SERVICE_UNAVAILABLE "error:unfit",
    KeysUnavailable = SERVICE_UNAVAILABLE "unavailable:keys",
    VariableUnavailable = SERVICE_UNAVAILABLE "unavailable:variable",
    Busy = SERVICE_UNAVAILABLE "unavailable:busy",
    PolicyTimeout = SERVICE_UNAVAILABLE "unavailable:timeout",
    PolicyError = INTERNAL_SERVER_ERROR "error:policy",
    HeaderError = INTERNAL_SERVER_ERROR "error:header",
    Unscrubbed = BAD_GATEWAY "error:scrub",
    /// The proxy's own configuration is wrong.
    ProxyError = INTERNAL_SERVER_ERROR "error:proxy",
    Internal = INTERNAL_SERVER_ERROR "error:internal",
}

impl Reason {
    pub fn because(self, message: &'static str) -> Refusal {
        Refusal { message: Some(message), detail: None, ..self.custom("") }
    }

    /// A custom refusal with this reason's own status. `detail` is for the log.
    pub fn custom(self, detail: impl Into<String>) -> Refusal {
        Refusal::custom(self.status(), self, detail)
    }

    /// A generic message, which says nothing of the plugin that refused.
    pub fn summary(self) -> &'static str {
        match self {
            Self::Limited => "too many requests",
            Self::LimitFailed => "the request cannot be counted",
            _ => "the request is not allowed",
        }
    }
}

impl Refusal {
    pub fn detail(self, detail: impl Into<String>) -> Self {
        Self { detail: Some(detail.into()), ..self }
    }

    /// A custom refusal with no body yet. `detail` is for the log.
    pub fn custom(status: StatusCode, reason: Reason, detail: impl Into<String>) -> Self {
        let (detail, headers, body) = (Some(detail.into()), Vec::new(), String::new());
        Self { reason, status, detail, message: None, challenge: Challenge::Bearer, headers, body }
    }

    pub fn is_custom(&self) -> bool {
        self.message.is_none()
    }

    /// Makes the refusal a custom one. A standard refusal's message is then not sent.
    pub fn into_custom(self) -> Self {
        Self { detail: Some(self.cause().to_owned()), message: None, ..self }
    }

    /// The best explanation for the operator: the detail, or else the message.
    pub fn cause(&self) -> &str {
        self.detail.as_deref().or(self.message).unwrap_or_default()
    }

    /// The caller's message. For a custom refusal it is a generic one, for APIs that carry no body.
    pub fn summary(&self) -> &'static str {
        self.message.unwrap_or(self.reason.summary())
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
            .detail("Envoy sent a part of it; raise `envoy.max_body_bytes`, or your own Envoy's `max_request_bytes`")
    }

    /// A fault in ezauthz itself.
    pub fn internal(what: &str) -> Self {
        Reason::Internal.because("internal error").detail(format!("{what}; report this as a bug"))
    }

    /// Adds a header to a custom refusal.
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
