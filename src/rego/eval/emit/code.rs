//! The generated module, and what each of its calls of an extension function does.

use crate::rego::Value;
use crate::rego::analysis::view::ViewBuilder;
use crate::rego::builtins::Builtin;
use crate::rego::source::Loc;
use crate::rego::trace::Probe;
use std::collections::BTreeSet;

pub const ENTRY: &str = "data.p.q";

/// What one call of an extension function does. Generated code selects one by its index.
#[derive(Clone, Debug)]
pub enum ExtensionOp {
    Builtin(&'static Builtin, Loc),
    Constant(Value),
    IsArray {
        length: usize,
    },
    IsObject {
        length: usize,
    },
    /// Looks up a key in the data files. Takes the parent value, the key, and one array for each
    /// `with` that could replace the value (non-empty if it has).
    Stored,
    Assemble(ViewBuilder, Loc),
    /// Evaluates this rule in a new interpreter, whose depth starts again at zero.
    Detached(String),
    /// A bare test that returns its argument, or `false` for the string `"false"`.
    StringBoolean(Loc),
    /// Takes an argument of the secret call at this location, as an array of its values. Records a
    /// denial if the array is empty.
    Argument(Loc),
    /// Records its argument in the trace, and returns it.
    Probe(Probe),
}

#[derive(Default)]
pub struct Code {
    pub text: String,
    pub ops: Vec<ExtensionOp>,
    /// The argument counts that operations are called with. Each needs its own extension function.
    pub arities: BTreeSet<usize>,
    /// The source location of each `#n` marker line in `text`.
    pub marks: Vec<Loc>,
}
