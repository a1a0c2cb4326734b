//! Who a bearer token says the caller is.

mod discovery;
mod jwks;
mod key_set;
mod verifier;

#[cfg(test)]
pub mod tests;

pub use discovery::KeyLocation;
pub use jwks::{Keys, parse_algorithm};
pub use key_set::{KeySet, KeySets, KeySource};
pub use verifier::{Audience, Issuer, Rejection, Verifier};

use crate::rego::Value;
use std::sync::Arc;

/// A caller who has proved who it is.
#[derive(Debug)]
pub struct Identity {
    /// For a token, its issuer's name in the configuration. Other kinds have a `:`, which no name has.
    pub issuer: Option<Arc<str>>,
    pub subject: Option<Value>,
    pub claims: Value,
}

impl Identity {
    pub fn of_token(issuer: Arc<str>, claims: Value) -> Self {
        Self {
            issuer: Some(issuer),
            subject: crate::rego::value::get(&claims, "sub").cloned(),
            claims,
        }
    }

    /// It has no claims, since a consumer can sign what it likes.
    pub fn of_consumer() -> Self {
        Self { issuer: None, subject: None, claims: Value::new_object() }
    }

    pub fn of_certificate(principal: &str) -> Self {
        Self {
            issuer: Some("mtls:".into()),
            subject: Some(principal.into()),
            claims: Value::new_object(),
        }
    }
}
