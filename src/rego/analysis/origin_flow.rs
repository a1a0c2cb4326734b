//! Data-flow analysis that finds what a term's value may be computed from. An explanation uses it
//! to mask a value that comes from a secret, however it was transformed on the way.

use super::policy::Policy;
use crate::base::redact::detect::is_secret_name;
use crate::rego::ids::{GroupId, VarId};
use crate::rego::origins::{OriginTable, Origins};
use crate::rego::syntax::ast::{Callee, Doc, Rule, StatementKind, Term, TermKind};
use crate::rego::{Value, value};
use std::collections::BTreeSet;

/// Results are followed before arguments. Otherwise one caller's arguments would seem to reach the
/// results of all the others.
#[derive(Clone, Copy, PartialEq)]
enum Pass {
    Results,
    Arguments,
}

impl Policy {
    pub(in crate::rego) fn origins_of<'a>(
        &self,
        terms: impl IntoIterator<Item = &'a Term>,
    ) -> Origins {
        self.origins.get_or_init(|| OriginTable::new(self)).of(self, terms)
    }
}

impl OriginTable {
    fn new(policy: &Policy) -> Self {
        let mut table = Self::default();
        for pass in [Pass::Results, Pass::Arguments] {
            table.has_grown = true;
            while std::mem::take(&mut table.has_grown) {
                for id in policy.table.under(&[]) {
                    policy.group(id).all_rules().for_each(|it| table.follow(policy, id, it, pass));
                }
            }
        }
        table
    }

    fn of<'a>(&self, policy: &Policy, terms: impl IntoIterator<Item = &'a Term>) -> Origins {
        let mut all = self.replacements.clone();
        let mut add = |term: &Term| {
            let groups = policy.used_by(term).into_iter().filter_map(|id| self.groups.get(&id));
            for origins in groups.chain(term.as_var().and_then(|id| self.variables.get(&id))) {
                all.add(origins);
            }
            let stored = policy.stored_path(term);
            all.data.extend(stored.map(|path| path.iter().map(value::plain_text).collect()));
            all.has_credential |= names_credential(term);
        };
        terms.into_iter().for_each(|term| term.walk(&mut add));
        all
    }

    fn bind(&mut self, variables: impl IntoIterator<Item = VarId>, origins: &Origins) {
        for id in variables {
            self.has_grown |= self.variables.entry(id).or_default().add(origins);
        }
    }

    fn follow(&mut self, policy: &Policy, group: GroupId, rule: &Rule, pass: Pass) {
        // The variables that have a value before they are used as keys.
        let mut assigned: BTreeSet<VarId> =
            rule.params.iter().flat_map(Term::pattern_variables).collect();
        for statement in rule.all_statements() {
            match &statement.kind {
                StatementKind::Unify(left, right) => {
                    self.bind(left.pattern_variables(), &self.of(policy, [right]));
                    if policy.is_assignment(statement) {
                        assigned.extend(left.pattern_variables());
                    } else {
                        self.bind(right.pattern_variables(), &self.of(policy, [left]));
                    }
                }
                StatementKind::SomeIn(each) | StatementKind::Every(each, _) => {
                    let members = each.key.iter().chain([&each.value]);
                    let members: Vec<_> = members.flat_map(Term::pattern_variables).collect();
                    assigned.extend(&members);
                    self.bind(members, &self.of(policy, [&each.collection]));
                }
                _ => {}
            }
            let replaced = self.of(policy, statement.with.iter().filter_map(|with| with.term()));
            self.has_grown |= self.replacements.add(&replaced);
        }
        rule.walk(&mut |term| {
            // A key that iterates, or a call's output argument, gets its value from the term.
            let outputs = match &term.kind {
                TermKind::Doc(_, keys) | TermKind::Index(_, keys) => keys.as_slice(),
                TermKind::Call(callee, args) => {
                    args.get(policy.arity(callee)..).unwrap_or_default()
                }
                _ => &[],
            };
            let mut set: Vec<_> = outputs.iter().flat_map(Term::pattern_variables).collect();
            set.retain(|id| !assigned.contains(id));
            if !set.is_empty() {
                self.bind(set, &self.of(policy, [term]));
            }
            if let (Pass::Arguments, TermKind::Call(Callee::Function(id), args)) =
                (pass, &term.kind)
            {
                for case in policy.group(*id).all_rules() {
                    for (param, arg) in case.params.iter().zip(args) {
                        self.bind(param.pattern_variables(), &self.of(policy, [arg]));
                    }
                }
            }
        });
        if pass == Pass::Results {
            let results = || rule.branches().map(|branch| &branch.value).chain(&rule.keys);
            let mut origins = self.of(policy, results());
            if results().filter_map(Term::as_const).any(|it| !matches!(it, Value::Bool(_))) {
                origins
                    .data
                    .insert(policy.group(group).path.iter().map(value::plain_text).collect());
            }
            self.has_grown |= self.groups.entry(group).or_default().add(&origins);
        }
    }
}

/// Whether the term selects a field, other than of stored data, that is named like a credential.
fn names_credential(term: &Term) -> bool {
    let keys = match &term.kind {
        TermKind::Doc(Doc::Input | Doc::Rule(_), keys) | TermKind::Index(_, keys) => keys,
        TermKind::Call(_, args) if term.is_call_of("object.get") => args.get(1..2).unwrap_or(&[]),
        _ => return false,
    };
    let mut names = keys.iter().filter_map(Term::as_const);
    names.any(|key| value::items(key).chain([key]).filter_map(value::as_str).any(is_secret_name))
}
