//! Warnings about names that a policy compares with, and that nothing has.

use super::{Lint, prelude};
use crate::diagnostic::suggest;
use crate::rego::ast::{Callee, Rule, StatementKind, Term, TermKind};
use crate::rego::{Value, value};

/// Issuer names that need no entry in `issuers`. The others of that kind hold a `:`.
const BUILT_IN_ISSUERS: [&str; 1] = ["k8s"];

/// The literals that `rule` tests a term for, with `==`, `=`, `!=` or `in`, and where each is.
fn compared_literals(rule: &Rule, is_it: impl Fn(&Term) -> bool) -> Vec<(&str, &Term)> {
    let mut pairs: Vec<(&Term, &Term)> = Vec::new();
    for statement in rule.branches().flat_map(|branch| &branch.body.statements) {
        match &statement.kind {
            StatementKind::Unify(left, right) => pairs.extend([(left, right), (right, left)]),
            StatementKind::Test(Term {
                kind: TermKind::Call(Callee::Builtin(test), terms),
                ..
            }) => match (test.name(), terms.as_slice()) {
                ("equal" | "neq", [left, right]) => pairs.extend([(left, right), (right, left)]),
                ("internal.member_2", [member, collection]) => pairs.push((member, collection)),
                _ => {}
            },
            _ => {}
        }
    }
    let others = pairs.into_iter().filter(|(term, _)| is_it(term)).map(|(_, other)| other);
    others.flat_map(|term| literals(term).into_iter().map(move |text| (text, term))).collect()
}

fn literals(term: &Term) -> Vec<&str> {
    match &term.kind {
        TermKind::Const(constant) => {
            value::items(constant).chain([constant]).filter_map(value::as_str).collect()
        }
        TermKind::Array(terms) | TermKind::Set(terms) => {
            terms.iter().filter_map(Term::as_str).collect()
        }
        _ => Vec::new(),
    }
}

impl Lint<'_> {
    /// As in `allow.read(name) if name in {"a", "b"}`.
    pub(super) fn unknown_compared_names(&mut self) {
        for case in self.cases {
            let Some(TermKind::Var(param)) = case.rule.params.first().map(|param| &param.kind)
            else {
                continue;
            };
            let is_param = |term: &Term| matches!(&term.kind, TermKind::Var(id) if id == param);
            for (name, term) in compared_literals(&case.rule, is_param) {
                if self.catalog.position(name).is_none() {
                    let remedy = self.remedy_for_unknown(name);
                    self.found.push(
                        self.policy
                            .place(term.loc)
                            .warning(format!("there is no variable `{name}`"), remedy),
                    );
                }
            }
        }
    }

    /// `issuer` is a name from the configuration, and is easily taken for the URL.
    pub(super) fn unknown_issuers(&mut self) {
        let policy = self.policy;
        let issuers = policy.stored(&[Value::from("issuers")]).into_iter().flat_map(value::fields);
        let known: Vec<&str> = issuers.filter_map(|(name, _)| value::as_str(name)).collect();
        if known.is_empty() {
            return;
        }
        let is_issuer = |term: &Term| {
            policy.input_keys(term).is_some_and(|keys| keys.map(Term::as_str).eq([Some("issuer")]))
        };
        let is_unknown = |name: &str| {
            !known.contains(&name)
                && !BUILT_IN_ISSUERS.contains(&name)
                && (!name.contains(':') || name.starts_with("http"))
        };
        for rule in policy.rules_under(&prelude::path(&[])).filter(|rule| prelude::is_users(rule)) {
            for (name, term) in compared_literals(rule, is_issuer) {
                if is_unknown(name) {
                    let otherwise = format!("use its name in `issuers`: {}", known.join(", "));
                    self.found.push(policy.place(term.loc).warning(
                        format!("there is no issuer named `{name}`"),
                        suggest(name, known.iter().copied(), otherwise),
                    ));
                }
            }
        }
    }

    pub(super) fn unusable_exports(&mut self) {
        let is_identifier = |name: &str| {
            !name.starts_with(|c: char| c.is_ascii_digit())
                && name.chars().all(|c| c.is_ascii_alphanumeric() || c == '_')
        };
        for variable in self.catalog.all() {
            if variable.export.as_deref().is_some_and(|name| !is_identifier(name)) {
                self.found.push(variable.place.warning(
                    format!(
                        "a shell cannot set the `export` of `{}`, so `variables env` fails",
                        variable.name
                    ),
                    "use letters, digits and `_`, with no digit first",
                ));
            }
        }
    }
}
