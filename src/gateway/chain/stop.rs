//! How a chain ends early, and the refusals that the chain and the router share.

use crate::model::decision::Released;
use crate::model::refusal::{Reason, Refusal};

/// Why a chain ends early.
pub enum Stop {
    Refuse(Refusal),
    /// The caller gets these variables, and the upstream is not called.
    Variables(Vec<Released>),
}

impl From<Refusal> for Stop {
    fn from(refusal: Refusal) -> Self {
        Self::Refuse(refusal)
    }
}

/// The 404 for a request that no route takes.
pub fn no_route(detail: &str) -> Refusal {
    Reason::NoRoute.custom(detail).json("error_msg", "404 Route Not Found")
}

/// The refusal for an id, named by `what`, that refers to no object.
pub fn dangling(what: &str) -> Refusal {
    Reason::Dangling.custom(format!("{what} names an object that does not exist"))
}
