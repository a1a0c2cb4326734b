//! Adds `grpc-status` and `grpc-message` to a refusal when the proxy's client speaks gRPC.
//!
//! Envoy would derive a code from our HTTP status, which makes a spent quota look like an outage.
//! It keeps these headers, except that a reply's body replaces `grpc-message`.

use super::reply::grpc_code;
use crate::model::refusal::{Reason, Refusal};
use crate::model::request::{Incoming, RequestId};
use percent_encoding::{AsciiSet, CONTROLS, utf8_percent_encode};
use tonic::Code;

const STATUS: &str = "grpc-status";
const MESSAGE: &str = "grpc-message";
const ESCAPED: &AsciiSet = &CONTROLS.add(b'%');

/// Whether the client's request is gRPC or gRPC-Web.
pub fn is_grpc_request(incoming: &Incoming) -> bool {
    incoming.method == "POST"
        && incoming.headers.get("content-type").is_some_and(|it| it.starts_with("application/grpc"))
}

/// The gRPC headers to add to a refusal, except those that a policy has already set on it.
pub fn headers(id: &RequestId, refusal: &Refusal) -> Vec<(String, String)> {
    let Refusal { reason, status, headers: own, .. } = refusal;
    let code = match reason {
        // A limit's status is 503 by default, which would map to `Unavailable`.
        Reason::Limited => Code::ResourceExhausted,
        Reason::LoginRequired => Code::Unauthenticated,
        Reason::NoRoute => Code::Unimplemented,
        Reason::ServiceUnavailable => Code::Unavailable,
        _ => grpc_code(*status),
    };
    let message = format!("{}: {} (request {})", reason.code(), reason.summary(), id.as_str());
    let message = utf8_percent_encode(&message, ESCAPED).to_string();
    let all = [(STATUS, i32::from(code).to_string()), (MESSAGE, message)].into_iter();
    let lacking = all.filter(|(name, _)| own.iter().all(|(given, _)| given != name));
    lacking.map(|(name, text)| (name.to_owned(), text)).collect()
}
