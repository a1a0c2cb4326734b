//! The ways in which a store can fail.

use crate::base::diagnostic::{Diagnostic, Location};

/// A message is written as `CAUSE; REMEDY`, or as the cause alone if a retry is the remedy.
#[derive(Clone, Debug, thiserror::Error)]
pub enum StoreError {
    /// A transient failure: a retry may succeed.
    #[error("{0}")]
    Unavailable(String),
    /// A failure that only an operator can fix.
    #[error("{0}")]
    Unusable(String),
    /// The store's file is missing or empty, so an import has nothing to discard.
    #[error("{0}")]
    Gone(String),
    /// Another node found that the store lost writes, so the state that this node read is
    /// incomplete.
    #[error("{0}")]
    MarkedLost(String),
    /// etcd has reached its quota.
    #[error("{0}")]
    Full(String),
    #[error("{0}")]
    TooLarge(String),
    #[error("another node wrote first")]
    Conflict,
}

impl StoreError {
    pub fn to_diagnostic(&self, location: &Location) -> Diagnostic {
        let text = self.to_string();
        let (cause, remedy) = text.rsplit_once("; ").unwrap_or((&text, "try again"));
        location.error(cause, remedy)
    }
}
