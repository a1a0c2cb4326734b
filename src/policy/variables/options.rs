//! Reports, at load, unknown options passed to ezoidc's utility functions.

use super::prelude;
use crate::base::diagnostic::Diagnostics;
use crate::policy::host;
use crate::rego::syntax::ast::{Callee, Term, TermKind};
use crate::rego::{Policy, value};
use crate::secrets::mint::options::unknown;

pub fn check(policy: &Policy, diagnostics: &mut Diagnostics) {
    for rule in policy.rules_under(&prelude::path(&[])) {
        rule.walk(&mut |term| {
            let TermKind::Call(Callee::Builtin(function), args) = &term.kind else { return };
            let known = host::find(function.name).and_then(|found| found.options.as_ref());
            let Some((known, given)) = known.zip(args.first()) else { return };
            for (name, at) in literal_keys(given) {
                if let Some(remedy) = unknown(name, known) {
                    let message = format!("`{}` has no option `{name}`", function.name);
                    diagnostics.push(policy.location(at.loc).error(message, remedy));
                }
            }
        });
    }
}

fn literal_keys(object: &Term) -> Vec<(&str, &Term)> {
    match &object.kind {
        TermKind::Object(entries) => {
            entries.iter().filter_map(|(key, _)| Some((key.as_str()?, key))).collect()
        }
        TermKind::Const(constant) => value::fields(constant)
            .filter_map(|(key, _)| Some((value::as_str(key)?, object)))
            .collect(),
        TermKind::Call(Callee::Builtin(function), args) if function.name == "object.union" => {
            args.iter().flat_map(literal_keys).collect()
        }
        _ => Vec::new(),
    }
}
