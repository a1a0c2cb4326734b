//! Taint analysis that finds bare tests of JWT claims, such as `if claims.ref_protected`.
//!
//! In Rego every string is truthy, and issuers such as GitLab send booleans as strings. So in a
//! private package, a bare test of a claim fails when the claim is `"false"`. Other input keeps
//! Rego's meaning: a caller who could make a header count as false would get past a `not`.

use crate::rego::Value;
use crate::rego::policy::Policy;
use crate::rego::syntax::ast::{Callee, Doc, GroupId, Rule, StatementKind, Term, TermKind, VarId};
use crate::rego::value;
use std::collections::BTreeSet;

/// Builtins that propagate a claim: they return their first argument normalized, or a part of it.
const PASS_ON: [&str; 3] = ["object.get", "lower", "trim_space"];

/// The variables, rules and functions whose value may be a claim or a part of one.
#[derive(Debug, Default)]
pub struct ClaimHolders {
    /// The key of the claims in `input`.
    field: Option<Value>,
    variables: BTreeSet<VarId>,
    /// The variables that hold all of `input`.
    inputs: BTreeSet<VarId>,
    groups: BTreeSet<GroupId>,
}

impl ClaimHolders {
    fn is_input(&self, term: &Term) -> bool {
        match &term.kind {
            TermKind::Doc(Doc::Input, keys) => keys.is_empty(),
            TermKind::Var(id) => self.inputs.contains(id),
            _ => false,
        }
    }

    /// Whether `key`, a key or an array of keys into `input`, selects the claims.
    fn leads_to_claims(&self, key: Option<&Term>) -> bool {
        let key = key.and_then(Term::as_const);
        self.field.is_some()
            && key.map(|key| value::items(key).next().unwrap_or(key)) == self.field.as_ref()
    }

    fn holds_claim(&self, term: &Term) -> bool {
        match &term.kind {
            TermKind::Doc(Doc::Input, keys) => self.leads_to_claims(keys.first()),
            TermKind::Doc(Doc::Rule(id), _) | TermKind::Call(Callee::Function(id), _) => {
                self.groups.contains(id)
            }
            TermKind::Var(id) => self.variables.contains(id),
            TermKind::Index(head, keys) => self.takes_claim(head, keys.first()),
            TermKind::Call(Callee::Builtin(builtin), args) if PASS_ON.contains(&builtin.name()) => {
                args.first().is_some_and(|first| self.takes_claim(first, args.get(1)))
            }
            TermKind::Array(_) | TermKind::Set(_) | TermKind::Object(_) => {
                term.children().into_iter().any(|member| self.holds_claim(member))
            }
            TermKind::Comprehension(comprehension) => self.holds_claim(&comprehension.value),
            _ => false,
        }
    }

    fn takes_claim(&self, from: &Term, key: Option<&Term>) -> bool {
        self.holds_claim(from) || (self.is_input(from) && self.leads_to_claims(key))
    }

    fn bind(&mut self, pattern: &Term, value: &Term) {
        if self.holds_claim(value) {
            self.variables.extend(pattern.pattern_variables());
        } else if self.is_input(value) {
            self.inputs.extend(pattern.pattern_variables());
        }
    }

    fn size(&self) -> usize {
        self.variables.len() + self.inputs.len() + self.groups.len()
    }

    fn follow(&mut self, policy: &Policy, group: GroupId, rule: &Rule) {
        for statement in rule.all_statements() {
            match &statement.kind {
                StatementKind::Unify(left, right) => {
                    self.bind(left, right);
                    self.bind(right, left);
                }
                StatementKind::SomeIn(each) | StatementKind::Every(each, _) => {
                    self.bind(&each.value, &each.collection)
                }
                _ => {}
            }
        }
        rule.walk(&mut |term| {
            let TermKind::Call(Callee::Function(id), args) = &term.kind else { return };
            for (position, arg) in args.iter().enumerate() {
                let cases = policy.table.group(*id).all_rules();
                cases
                    .filter_map(|case| case.params.get(position))
                    .for_each(|param| self.bind(param, arg));
            }
        });
        if rule.branches().any(|branch| self.holds_claim(&branch.value)) {
            self.groups.insert(group);
        }
    }
}

impl Policy {
    /// Treats `input.<field>` as the claims, and propagates them through the private rules until a
    /// fixed point is reached.
    pub fn follow_claims(&mut self, field: &str) {
        let mut holders = ClaimHolders { field: Some(field.into()), ..ClaimHolders::default() };
        let private: Vec<GroupId> =
            self.table.under(&[]).filter(|id| self.table.group(*id).private).collect();
        loop {
            let known = holders.size();
            for id in &private {
                self.table.group(*id).all_rules().for_each(|rule| holders.follow(self, *id, rule));
            }
            if known == holders.size() {
                break;
            }
        }
        self.claim_holders = holders;
    }

    /// Whether a statement that is only this term is a bare test of a claim.
    pub fn is_claim_test(&self, term: &Term) -> bool {
        self.sources.is_private(term.loc) && self.claim_holders.holds_claim(term)
    }
}

pub fn is_false_text(claim: &Value) -> bool {
    value::as_str(claim).is_some_and(|text| text.eq_ignore_ascii_case("false"))
}

/// The warning logged when a bare test fails on `"false"`. `test` is the statement's source text.
pub fn advice(test: &str) -> String {
    let is_plain = test.contains("claims") && !test.contains(char::is_whitespace);
    let claim = if is_plain { test } else { "claims.NAME" };
    format!(
        "the claim is the string \"false\", so this test of it does not hold; write `{claim} == \"true\"`"
    )
}
