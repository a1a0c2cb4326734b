//! The Rego engine: OPA's semantics, running on the regorus interpreter.
//!
//! regorus allows some requests that OPA denies, so it never sees a user's source text. A policy is
//! parsed (`syntax`), its names are resolved and checked (`resolve`, `graph`), and the part that a
//! query needs is rewritten (`emit`) into a small subset on which the two agree. All builtins are
//! in one table (`builtins`); calling any other is a load error.
//!
//! May use: `base`, `clients`, `secrets`.

mod analysis;
mod builtins;
mod data;
mod eval;
mod policy;
mod query;
mod suite;
pub mod syntax;
pub mod value;

#[cfg(test)]
mod tests;

pub use analysis::graph::Reads;
pub use analysis::secret_inputs::SecretInputs;
pub use analysis::table::GroupKind;
pub use builtins::{
    Caller, Effects, EvalEnv, HostCalls, decode_query, marshal, unmarshal, write_json,
};
pub use data::Data;
pub use eval::prefilter::{FieldPath, Prefilter};
pub use eval::program::{EvalError, Program};
pub use eval::runner::{Evaluated, Limits, STACK_SIZE, run};
pub use eval::trace::{Failure, Finding};
pub use policy::{Policy, Query};
pub use regorus::Value;
pub use suite::Test;
pub use syntax::ast::GroupId;
pub use syntax::source::{Loc, Source};
