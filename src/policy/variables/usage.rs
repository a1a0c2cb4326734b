//! Finds the rules that take part in decisions, and the terms that must be defined for a refusal.

use super::prelude;
use crate::rego::syntax::ast::{Callee, Doc, Rule, Statement, StatementKind, Term, TermKind};
use crate::rego::{Loc, Policy, Reads, Value, VarId, value};
use std::collections::BTreeSet;

pub struct Usage<'a> {
    used: BTreeSet<Loc>,
    /// The terms that a negative test depends on: a `not`, a `count(...) == 0`, or a `deny.request`
    /// case. If one is undefined, the test fails open and admits callers that it should stop.
    pub refusing: Vec<&'a Term>,
    /// What the user's rules read.
    pub reads: Reads,
}

/// Whether ezauthz evaluates this rule directly.
fn is_entry_point(rule: &Rule) -> bool {
    let mut keys = rule.path.iter().map(value::as_str);
    matches!(
        (keys.next().flatten(), keys.next().flatten()),
        (Some("define" | "variables"), _)
            | (Some("allow"), Some("read" | "inject" | "internal" | "request" | "tunnel"))
            | (Some("deny"), Some("request"))
    )
}

/// Whether a statement can hold because something is undefined or empty.
fn tests_absence(statement: &Statement) -> bool {
    let is_nothing = |term: &Term| match term.as_const() {
        Some(all @ (Value::Array(_) | Value::Set(_))) => value::items(all).next().is_none(),
        Some(other) => *other == Value::Bool(false) || *other == Value::from(0_u64),
        None => false,
    };
    statement.negated
        || match statement.relation() {
            Some(("equal", left, right)) => {
                // `x := 0` is no test, and a missing `input` or `data` path is not equal to
                // anything.
                let can_be_nothing = |term: &Term| match term.kind {
                    TermKind::Var(_) => matches!(statement.kind, StatementKind::Test(_)),
                    TermKind::Const(_) | TermKind::Doc(Doc::Input | Doc::Base, _) => false,
                    _ => true,
                };
                (can_be_nothing(left) && is_nothing(right))
                    || (can_be_nothing(right) && is_nothing(left))
            }
            Some(("lt" | "lte", smaller, _) | ("gt" | "gte", _, smaller)) => {
                smaller.is_call_of("count")
            }
            _ => false,
        }
}

/// The terms that bind the Rego variable `id`: in the rule's own statements or, for a parameter,
/// the arguments that the rules in `used` pass.
fn sources_of<'a>(
    policy: &'a Policy,
    used: &[&'a Rule],
    rule: &'a Rule,
    id: VarId,
) -> Vec<(&'a Rule, &'a Term)> {
    let Some(position) = rule.params.iter().position(|one| one.pattern_variables().contains(&id))
    else {
        return rule.sources_of(id).map(|source| (rule, source)).collect();
    };
    let mut arguments = Vec::new();
    for caller in used {
        caller.walk(&mut |term| {
            if let TermKind::Call(Callee::Function(function), args) = &term.kind
                && policy.group(*function).all_rules().any(|case| case.loc == rule.loc)
            {
                arguments.extend(args.get(position).map(|argument| (*caller, argument)));
            }
        });
    }
    arguments
}

impl<'a> Usage<'a> {
    pub fn of(policy: &'a Policy) -> Self {
        let mut used: Vec<&Rule> =
            prelude::own_rules(policy).into_iter().filter(|rule| is_entry_point(rule)).collect();
        let reads = policy.rules_reads(used.iter().copied());
        used.extend(policy.rules_of(&reads));

        let mut pending: Vec<(&Rule, &Term)> = Vec::new();
        for rule in &used {
            let tests = rule.all_statements().into_iter().filter(|one| tests_absence(one));
            tests.for_each(|test| test.walk(&mut |term| pending.push((rule, term))));
        }
        let denial = policy.find(&prelude::path(&["deny", "request"]));
        for rule in denial.into_iter().flat_map(|(_, group)| group.all_rules()) {
            rule.walk(&mut |term| pending.push((rule, term)));
        }
        let (mut refusing, mut variables, mut groups) =
            (Vec::new(), BTreeSet::new(), BTreeSet::new());
        while let Some((rule, term)) = pending.pop() {
            refusing.push(term);
            if let TermKind::Var(id) = term.kind
                && variables.insert(id)
            {
                for (rule, source) in sources_of(policy, &used, rule, id) {
                    source.walk(&mut |term| pending.push((rule, term)));
                }
            }
            for id in policy.used_by(term).into_iter().filter(|id| groups.insert(*id)) {
                for rule in policy.group(id).all_rules() {
                    rule.walk(&mut |term| pending.push((rule, term)));
                }
            }
        }
        Self { used: used.iter().map(|rule| rule.loc).collect(), refusing, reads }
    }

    pub fn is_used(&self, rule: &Rule) -> bool {
        self.used.contains(&rule.loc)
    }
}
