//! Rewrites a resolved policy as one regorus module.
//!
//! The output keeps to a subset on which regorus and OPA agree:
//!
//! - Rules have flat, generated names. Packages, imports and reference heads are gone.
//! - Each variable is set once, by `:=` or `some ... in` over a collection, before any use.
//! - Rule heads and the operands of `not` are variables, literals or plain references.
//! - Builtins are the extensions `x0`, `x1`, ..., whose first argument picks an [`ExtensionOp`].
//! - All state that `with` can change is in `input`: `i` is the user's input, `d` the data
//!   files, `p` marks the replaced paths and `f` the replaced functions.

mod body;
mod code;
mod emitter;
mod expr;
mod probes;
mod terms;
mod units;

pub use code::{Code, ENTRY, ExtensionOp};

use crate::base::diagnostic::{Diagnostic, Diagnostics};
use crate::rego::analysis::policy::{Policy, Query};
use emitter::{EmittedUnit, Emitter, Unit};
use std::collections::{BTreeMap, BTreeSet};
use std::fmt::Write;

/// regorus's recursion limit.
const NATIVE_DEPTH: usize = 64;
/// The recursion depth used up by a call that hands a rule to a new interpreter.
const DETACHED_DEPTH: usize = 8;

/// Reports unbound variables in every rule.
pub fn check(policy: &Policy, diagnostics: &mut Diagnostics) {
    let mut emitter = Emitter::new(policy);
    for rule in policy.rules_under(&[]) {
        if let Err(unbound) = emitter.rule(rule) {
            diagnostics.push(unbound.diagnostic(policy));
        }
    }
}

pub fn query(policy: &Policy, query: &Query) -> Result<Code, Diagnostic> {
    let mut emitter = Emitter::new(policy);
    let mut units = BTreeMap::new();
    emitter.names.insert(Unit::Query, "q".to_owned());
    emitter.pending.push(Unit::Query);
    while let Some(unit) = emitter.pending.pop() {
        emitter.temporaries = 0;
        emitter.write(&unit, query).map_err(|unbound| unbound.diagnostic(policy))?;
        units.insert(unit, std::mem::take(&mut emitter.unit));
    }
    let mut detached = BTreeSet::new();
    height(&Unit::Query, &units, &mut BTreeMap::new(), &mut detached);

    let mut text = "package p\n".to_owned();
    for (unit, emitted) in &units {
        let mut name = emitter.name(unit.clone());
        if detached.contains(unit) {
            text += &emitter.detach(&name, emitted.arity);
            name += "_own";
        }
        for (loc, definition) in &emitted.definitions {
            let _ = writeln!(text, "{}{name}{definition}", emitter.mark(*loc));
        }
    }
    Ok(Code { text, ..emitter.code })
}

/// Returns the recursion depth that `unit` needs. Dependencies that would exceed regorus's limit
/// are added to `detached`, to be run in a new interpreter.
fn height(
    unit: &Unit,
    units: &BTreeMap<Unit, EmittedUnit>,
    heights: &mut BTreeMap<Unit, usize>,
    detached: &mut BTreeSet<Unit>,
) -> usize {
    let Some(own) = units.get(unit) else { return 0 };
    if let Some(height) = heights.get(unit) {
        return *height;
    }
    // A provisional entry breaks cycles: a mock may call the function that it replaces.
    heights.insert(unit.clone(), NATIVE_DEPTH);
    let mut deepest = 0;
    for used in &own.uses {
        let mut below = height(used, units, heights, detached);
        if own.depth + below + DETACHED_DEPTH > NATIVE_DEPTH {
            detached.insert(used.clone());
            below = DETACHED_DEPTH;
        }
        deepest = deepest.max(below);
    }
    heights.insert(unit.clone(), own.depth + deepest);
    own.depth + deepest
}
