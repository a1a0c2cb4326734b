//! What a policy's result means for the request, in every dialect.

use crate::model::decision::RequestEdits;
use crate::model::refusal::{Reason, Refusal};
use crate::rego::Value;
use http::StatusCode;

/// Why a policy gave no result.
pub enum NoResult {
    Undefined,
    Failed(String),
    Unreachable(String),
}

/// The policy's decision.
pub enum Verdict {
    Allow(RequestEdits),
    Deny(Refusal),
}

impl NoResult {
    pub fn refuse(self, status: StatusCode) -> Refusal {
        let (reason, detail) = match self {
            Self::Undefined => (Reason::OpaDenied, "the result is undefined".to_owned()),
            Self::Failed(detail) | Self::Unreachable(detail) => (Reason::PolicyError, detail),
        };
        Refusal::custom(status, reason, detail)
    }
}

pub fn denied(status: StatusCode) -> Refusal {
    NoResult::Undefined.refuse(status).detail("the policy does not allow the request")
}

pub fn malformed(what: &str) -> NoResult {
    NoResult::Failed(format!("the policy's result is not usable: {what}"))
}

pub fn only_true(result: Result<Value, NoResult>) -> Verdict {
    match result {
        Ok(Value::Bool(true)) => Verdict::Allow(RequestEdits::default()),
        Ok(_) => Verdict::Deny(denied(StatusCode::FORBIDDEN)),
        Err(none) => Verdict::Deny(none.refuse(StatusCode::FORBIDDEN)),
    }
}

/// Reads a final HTTP status, from 200 to 599.
pub fn status(code: &Value) -> Option<StatusCode> {
    StatusCode::from_u16(code.as_u16().ok().filter(|code| (200..600).contains(code))?).ok()
}
