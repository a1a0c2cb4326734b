//! Lints references to variables, issuers, inputs and data that do not exist, and invalid exports.

use super::{Lint, prelude};
use crate::base::diagnostic::{nearest, suggest};
use crate::policy::variables::{input, naming};
use crate::rego::syntax::ast::{Doc, Rule, Statement, Term, TermKind};
use crate::rego::{Value, value};

/// Issuer names that need no entry in `issuers`. All other built-in names contain a `:`.
const BUILT_IN_ISSUERS: [&str; 1] = ["k8s"];

/// A string literal that a term is compared with, by `==`, `=`, `!=` or `in`.
struct Compared<'a> {
    literal: &'a str,
    term: &'a Term,
    is_inequality: bool,
}

fn compared_literals(rule: &Rule, is_it: impl Fn(&Term) -> bool) -> Vec<Compared<'_>> {
    let mut found = Vec::new();
    for (relation, left, right) in rule.statements().filter_map(Statement::relation) {
        let pairs = match relation {
            "equal" | "neq" => vec![(left, right), (right, left)],
            "internal.member_2" => vec![(left, right)],
            _ => Vec::new(),
        };
        for (term, other) in pairs.into_iter().filter(|(term, _)| is_it(term)) {
            let (literals, is_inequality) =
                (naming::literals(other).into_iter(), relation == "neq");
            found.extend(literals.map(|literal| Compared { literal, term, is_inequality }));
        }
    }
    found
}

impl Lint<'_> {
    /// Warns of unknown variables in comparisons such as `allow.read(name) if name in {"a", "b"}`.
    pub(super) fn unknown_compared_names(&mut self) {
        for case in self.cases {
            let is_param = |term: &Term| case.is_name(term);
            for Compared { literal: name, term, .. } in compared_literals(&case.rule, is_param) {
                if self.catalog.position(name).is_none() && !self.catalog.has_source(name) {
                    self.unknown_variable(term.loc, name);
                }
            }
        }
    }

    /// Reports comparisons of `issuer` with an unknown name. `issuer` is the name from the
    /// configuration, but is easily mistaken for the URL.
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
        for rule in prelude::own_rules(policy) {
            for Compared { literal: name, term, is_inequality } in
                compared_literals(rule, is_issuer)
            {
                if is_unknown(name) {
                    // Only a URL or a near miss is surely a mistake. A removed issuer's name is
                    // harmless.
                    let is_mistaken =
                        name.starts_with("http") || nearest(name, known.iter().copied()).is_some();
                    let otherwise = format!("use its name in `issuers`: {}", known.join(", "));
                    self.error_if(
                        term.loc,
                        is_mistaken && is_inequality != self.refusing.contains(&term.loc),
                        format!("there is no issuer named `{name}`"),
                        suggest(name, known.iter().copied(), otherwise),
                    );
                }
            }
        }
    }

    pub(super) fn misspelt_inputs(&mut self) {
        let policy = self.policy;
        for rule in policy.rules_under(&[]).filter(|rule| self.usage.is_used(rule)) {
            // A shared module may also serve an `opa` route, which has a different input.
            let is_own = policy.is_private(rule.loc);
            rule.walk(&mut |term| {
                let Some(keys) = policy.input_keys(term) else { return };
                let path: Vec<String> = keys.map_while(Term::as_str).map(str::to_owned).collect();
                if let Some((name, known)) = input::misspelt(&path) {
                    self.error_if(
                        term.loc,
                        is_own && self.refusing.contains(&term.loc),
                        format!("the input has no `{name}` there"),
                        suggest(name, known, "see the inputs in docs/reference/policy.md"),
                    );
                }
            });
        }
    }

    /// Reports `data` paths that do not exist. Data is fixed at load, so they are always undefined.
    pub(super) fn unknown_data(&mut self) {
        let policy = self.policy;
        let is_relevant = |rule: &&Rule| policy.is_private(rule.loc) || self.usage.is_used(rule);
        for rule in policy.rules_under(&[]).filter(is_relevant) {
            rule.walk(&mut |term| {
                let TermKind::Doc(Doc::Base, keys) = &term.kind else { return };
                let path: Vec<_> =
                    keys.iter().map_while(|key| key.as_str().map(Value::from)).collect();
                let Some((last, parent)) = path.split_last() else { return };
                if policy.stored(&path).is_some() {
                    return;
                }
                let siblings = policy.stored(parent).into_iter().flat_map(value::fields);
                let siblings = siblings.filter_map(|(key, _)| value::as_str(key));
                let near = nearest(value::as_str(last).unwrap_or_default(), siblings);
                // A missing last key may be deliberate, as in `not data.flags.frozen` with an
                // optional flag.
                let may_be_flag = path.len() == keys.len()
                    && !parent.is_empty()
                    && policy.stored(parent).is_some()
                    && near.is_none();
                let loosens = self.refusing.contains(&term.loc) && !may_be_flag;
                self.error_if(
                    term.loc,
                    loosens && !self.context.may_gain_data,
                    format!("no rule or data file has `data.{}`", value::path_text(&path)),
                    near.map_or(
                        "correct the path, or add it in `policy_files`".to_owned(),
                        |near| format!("did you mean `{near}`?"),
                    ),
                );
            });
        }
    }

    pub(super) fn unusable_exports(&mut self) {
        let is_identifier = |name: &str| {
            !name.starts_with(|c: char| c.is_ascii_digit())
                && name.chars().all(|c| c.is_ascii_alphanumeric() || c == '_')
        };
        for variable in self.catalog.all().iter().chain(self.catalog.prototypes().map(|it| it.1)) {
            if variable.export.as_deref().is_some_and(|name| !is_identifier(name)) {
                self.diagnostics.push(variable.location.warning(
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
