//! Why a step of the plugin failed, and the response when the provider is at fault.

use crate::model::refusal::{Reason, Refusal};
use std::time::Duration;

/// Why an operation failed. The text is for the log.
#[derive(Clone, Debug, PartialEq, Eq)]
pub enum Failure {
    /// A permanent failure: a retry would get the same answer.
    Refused(String),
    /// The provider or Redis is unavailable, so the caller's credential may still be valid.
    Unavailable(String),
    /// The provider is rate-limiting us. Includes its `Retry-After`, if any.
    Throttled(String, Option<Duration>),
}

impl Failure {
    pub fn refused(why: impl Into<String>) -> Self {
        Self::Refused(why.into())
    }

    pub fn unavailable(why: impl Into<String>) -> Self {
        Self::Unavailable(why.into())
    }

    pub fn why(&self) -> &str {
        let (Self::Refused(why) | Self::Unavailable(why) | Self::Throttled(why, _)) = self;
        why
    }
}

/// The response to any failure that its step does not answer in a way of its own.
impl From<Failure> for Refusal {
    fn from(failure: Failure) -> Self {
        let refusal =
            Reason::ServiceUnavailable.custom(format!("openid-connect: {}", failure.why()));
        refusal.json("error", "the identity provider is not available")
    }
}
