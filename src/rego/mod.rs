//! The Rego engine: OPA's semantics, running on the regorus interpreter.
//!
//! regorus allows some requests that OPA denies, so it never sees a user's source text. A policy is
//! parsed (`syntax`), its names are resolved and checked (`resolve`, `graph`), and the part that a
//! query needs is rewritten (`emit`) into a small subset on which the two agree. All builtins are
//! in one table (`builtins`); calling any other is a load error.

pub mod ast;
mod builtins;
mod claims;
mod data;
mod emit;
mod graph;
mod guard;
mod ingredients;
mod input_flow;
mod policy;
mod program;
mod query;
mod resolve;
mod runner;
mod secret_calls;
mod source;
mod suite;
mod syntax;
mod table;
mod trace;
pub mod value;
mod view;

#[cfg(test)]
mod tests;

pub use ast::GroupId;
pub use builtins::{Caller, Effects, Host, Outside, decode_query, marshal, unmarshal, write_json};
pub use data::Data;
pub use graph::Reads;
pub use guard::{FieldPath, Guard};
pub use ingredients::Ingredients;
pub use policy::{Policy, Query};
pub use program::{EvalError, Program};
pub use regorus::Value;
pub use runner::{Evaluated, Limits, STACK_SIZE, run};
pub use source::{Loc, Source};
pub use suite::Test;
pub use table::GroupKind;
pub use trace::{Failure, Finding};
