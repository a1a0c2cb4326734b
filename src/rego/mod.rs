//! The Rego engine: OPA's semantics, running on the regorus interpreter.
//!
//! regorus allows some requests that OPA denies, so it never sees a user's source text. A policy is
//! parsed (`syntax`), its names are resolved and checked (`analysis`), and the part that a
//! query needs is rewritten (`eval`) into a small subset on which the two agree. A policy can call
//! the functions in `builtins`, and the host functions that it is loaded with.
//!
//! May use: `base`.

mod ad_hoc;
mod analysis;
mod builtins;
mod data;
mod eval;
mod ids;
mod load;
mod origins;
mod source;
pub mod syntax;
mod test_rules;
mod trace;
pub mod value;

#[cfg(test)]
pub mod tests;

pub use analysis::graph::Reads;
pub use analysis::policy::{Policy, Query};
pub use analysis::secret_inputs::SecretInputs;
pub use analysis::table::GroupKind;
pub use builtins::{
    Access, Builtin, Builtins, CallResult, Effects, EvalEnv, HTTP_OPTIONS, ReadCalls, Readable,
    Stop, bytes, decode_query, marshal, to_json, unmarshal, write_json, yaml_unmarshal,
};
pub use data::Data;
pub use eval::findings::{Failure, Finding, Line};
pub use eval::prefilter::{FieldPath, Prefilter};
pub use eval::program::{EvalError, Evaluated, Program};
pub use eval::runner::{Host, STACK_SIZE, run};
pub use ids::{GroupId, VarId};
pub use origins::Origins;
pub use regorus::Value;
pub use source::{Loc, PrivatePackage, Source};
pub use test_rules::{Test, separate_tests};
