//! Who a bearer token says the caller is.

mod jwks;
mod key_set;
mod verifier;

#[cfg(test)]
mod tests;

pub use jwks::{Keys, parse_algorithm};
pub use key_set::{KeySet, KeySets, KeySource};
pub use verifier::{Audience, Issuer, Rejection, Verifier};

use crate::rego::Value;
use std::sync::Arc;

/// A caller whose token has been verified.
#[derive(Debug)]
pub struct Identity {
    /// The issuer's name in the configuration.
    pub issuer: Arc<str>,
    pub claims: Value,
}

impl Identity {
    pub fn subject(&self) -> Option<&Value> {
        crate::rego::value::get(&self.claims, "sub")
    }
}
