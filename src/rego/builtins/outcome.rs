//! What a builtin returns: a value, or the reason that it has none.

use crate::rego::Value;

/// Why a builtin gives no value.
#[derive(Clone, Copy, Debug)]
pub enum Stop {
    /// The arguments are wrong. As in OPA, only this expression fails.
    Undefined,
    TimeLimit,
    /// The evaluation must stop until a host call has been made, or a name has been loaded.
    PendingCall,
    /// OPA's result cannot be reproduced, so the evaluation fails. Holds the cause and the remedy.
    Unsupported(&'static str),
}

pub type Outcome = Result<Value, Stop>;

/// Makes the call undefined unless `holds`.
pub fn require(holds: bool) -> Result<(), Stop> {
    holds.then_some(()).or_undefined()
}

/// Turns a failure caused by a bad argument into `Stop::Undefined`.
pub trait OrUndefined<T> {
    fn or_undefined(self) -> Result<T, Stop>;
}

impl<T> OrUndefined<T> for Option<T> {
    fn or_undefined(self) -> Result<T, Stop> {
        self.ok_or(Stop::Undefined)
    }
}

impl<T, E> OrUndefined<T> for Result<T, E> {
    fn or_undefined(self) -> Result<T, Stop> {
        self.map_err(|_| Stop::Undefined)
    }
}
