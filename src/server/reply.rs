//! JSON replies in ezoidc's format, which every adapter sends.

use crate::model::decision::Released;
use crate::model::refusal::{Reason, Refusal};
use crate::model::request::RequestId;
use axum::response::{IntoResponse, Response};
use http::{HeaderMap, StatusCode};
use serde::Serialize;
use std::sync::Arc;

/// Carries the reason code when a plugin's custom body replaces ezoidc's JSON.
pub const REASON_HEADER: &str = "x-ezauthz-reason";

pub struct Reply {
    pub status: StatusCode,
    pub headers: Vec<(String, String)>,
    pub body: String,
}

#[derive(Serialize)]
struct Variable<'a> {
    name: &'a str,
    value: Value<'a>,
    #[serde(skip_serializing_if = "Option::is_none")]
    export: Option<&'a str>,
    #[serde(skip_serializing_if = "Option::is_none")]
    redact: Option<bool>,
}

#[derive(Serialize)]
struct Value<'a> {
    string: &'a str,
}

impl Reply {
    pub fn json(id: &RequestId, status: StatusCode, body: &impl Serialize) -> Self {
        let headers = [
            ("content-type", "application/json; charset=utf-8"),
            ("cache-control", "no-store"),
            ("x-request-id", id.as_str()),
        ];
        let headers =
            headers.into_iter().map(|(name, value)| (name.to_owned(), value.to_owned())).collect();
        Self { status, headers, body: serde_json::to_string(body).unwrap_or_default() }
    }

    #[must_use]
    pub fn with(mut self, headers: Vec<(String, String)>) -> Self {
        self.headers.extend(headers);
        self
    }

    /// The refusal of a Variables call: a plugin's body if it has one, or else the JSON that ezoidc's
    /// clients expect.
    pub fn refusal_of_variables(id: &RequestId, refusal: Refusal) -> Self {
        let reason = refusal.reason.code();
        if !refusal.body.is_empty() {
            let added = [("x-request-id", id.as_str()), (REASON_HEADER, reason)];
            return Self::refusal(id, refusal)
                .with(added.map(|(name, text)| (name.to_owned(), text.to_owned())).into());
        }
        Self::standard(id, &refusal)
    }

    pub fn variables(
        id: &RequestId,
        released: &[Released],
        unavailable: &[Arc<str>],
        egress: Option<serde_json::Value>,
    ) -> Self {
        #[derive(Serialize)]
        struct Body<'a> {
            variables: Vec<Variable<'a>>,
            #[serde(skip_serializing_if = "<[_]>::is_empty")]
            unavailable: &'a [Arc<str>],
            #[serde(skip_serializing_if = "Option::is_none")]
            egress: Option<serde_json::Value>,
        }
        let variables = released.iter().map(|Released { name, value, export, redact }| Variable {
            name,
            value: Value { string: value.expose() },
            export: export.as_deref(),
            redact: *redact,
        });
        Self::json(
            id,
            StatusCode::OK,
            &Body { variables: variables.collect(), unavailable, egress },
        )
    }

    /// A custom refusal as its plugin wrote it, and a standard one as JSON.
    pub fn refusal(id: &RequestId, refusal: Refusal) -> Self {
        if !refusal.is_custom() {
            return Self::standard(id, &refusal);
        }
        Self { status: refusal.status, headers: refusal.headers, body: refusal.body }
    }

    /// A refusal for a program that does not know of us, and may show its user only the body. So that
    /// has the request's id, unless a plugin has written it.
    pub fn identified(id: &RequestId, refusal: Refusal) -> Self {
        if !refusal.body.is_empty() || refusal.reason == Reason::Answered {
            return Self::refusal(id, refusal);
        }
        let body = serde_json::json!({
            "error": format!("ezauthz: {}", refusal.summary()),
            // Many SDKs show only this field.
            "message": format!("ezauthz: {} (request {})", refusal.summary(), id.as_str()),
            "reason": refusal.reason.code(),
            "request_id": id.as_str(),
        });
        let mut reply = Self::json(id, refusal.status, &body);
        if reply.status == StatusCode::PROXY_AUTHENTICATION_REQUIRED {
            reply
                .headers
                .push(("proxy-authenticate".to_owned(), refusal.challenge.text().to_owned()));
        }
        let is_own = |name: &str| ["content-type", "x-request-id"].contains(&name);
        reply.with(refusal.headers.into_iter().filter(|(name, _)| !is_own(name)).collect())
    }

    /// The same in XML, which alone AWS's SDKs read for S3, and for the services that take forms.
    pub fn identified_for_aws(id: &RequestId, refusal: Refusal, is_s3: bool) -> Self {
        if !refusal.body.is_empty() || refusal.reason == Reason::Answered {
            return Self::refusal(id, refusal);
        }
        let escaped = |text: &str| text.replace('&', "&amp;").replace('<', "&lt;");
        let (code, message, request) =
            (refusal.reason.code(), escaped(refusal.summary()), escaped(id.as_str()));
        let body = format!(
            "<Error><Code>{code}</Code><Message>ezauthz: {message} (request {request})</Message></Error>"
        );
        let body = if is_s3 { body } else { format!("<ErrorResponse>{body}</ErrorResponse>") };
        let mut reply = Self { body, ..Self::identified(id, refusal) };
        reply.headers.retain(|(name, _)| name != "content-type");
        reply.with(vec![("content-type".to_owned(), "application/xml".to_owned())])
    }

    pub fn standard(id: &RequestId, refusal: &Refusal) -> Self {
        let body = serde_json::json!({"error": refusal.summary(), "reason": refusal.reason.code()});
        let mut reply = Self::json(id, refusal.status, &body);
        if reply.status == StatusCode::UNAUTHORIZED && !refusal.is_custom() {
            reply
                .headers
                .push(("www-authenticate".to_owned(), refusal.challenge.text().to_owned()));
        }
        reply
    }
}

/// Maps an HTTP status to its gRPC code.
pub fn grpc_code(status: StatusCode) -> tonic::Code {
    match status {
        StatusCode::BAD_REQUEST => tonic::Code::InvalidArgument,
        StatusCode::UNAUTHORIZED => tonic::Code::Unauthenticated,
        StatusCode::NOT_FOUND => tonic::Code::NotFound,
        StatusCode::PAYLOAD_TOO_LARGE | StatusCode::TOO_MANY_REQUESTS => {
            tonic::Code::ResourceExhausted
        }
        StatusCode::INTERNAL_SERVER_ERROR => tonic::Code::Internal,
        StatusCode::BAD_GATEWAY | StatusCode::SERVICE_UNAVAILABLE | StatusCode::GATEWAY_TIMEOUT => {
            tonic::Code::Unavailable
        }
        _ => tonic::Code::PermissionDenied,
    }
}

impl IntoResponse for Reply {
    fn into_response(self) -> Response {
        let headers = self.headers.into_iter().filter_map(|(name, value)| {
            let value = http::HeaderValue::from_bytes(value.as_bytes()).ok()?;
            Some((http::HeaderName::try_from(name).ok()?, value))
        });
        (self.status, headers.collect::<HeaderMap>(), self.body).into_response()
    }
}
