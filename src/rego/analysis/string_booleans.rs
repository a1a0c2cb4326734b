//! Taint analysis for a field of `input` whose booleans may be written as strings.
//!
//! In Rego every string is truthy. In a private package, a bare test of a value from that field,
//! such as `if input.field.enabled`, fails when the value is `"false"`.

use super::table::Table;
use crate::rego::ids::{GroupId, VarId};
use crate::rego::syntax::ast::{Callee, Doc, Rule, StatementKind, Term, TermKind};
use crate::rego::{Value, value};
use std::collections::BTreeSet;

/// Builtins that propagate taint: they return their first argument normalized, or a part of it.
const PASS_ON: [&str; 3] = ["object.get", "lower", "trim_space"];

pub type Advice = fn(&str) -> String;

/// The variables, rules and functions whose value may come from the field.
#[derive(Debug)]
pub struct StringBooleans {
    field: Value,
    pub advice: Advice,
    variables: BTreeSet<VarId>,
    /// The variables that hold all of `input`.
    inputs: BTreeSet<VarId>,
    groups: BTreeSet<GroupId>,
}

impl StringBooleans {
    /// Propagates the field's values through the private rules until a fixed point is reached.
    pub fn new(table: &Table, field: &str, advice: Advice) -> Self {
        let (variables, inputs, groups) = Default::default();
        let mut taint = Self { field: field.into(), advice, variables, inputs, groups };
        loop {
            let known = taint.size();
            for id in table.under(&[]).filter(|id| table.group(*id).private) {
                table.group(id).all_rules().for_each(|rule| taint.follow(table, id, rule));
            }
            if known == taint.size() {
                return taint;
            }
        }
    }

    fn is_input(&self, term: &Term) -> bool {
        match &term.kind {
            TermKind::Doc(Doc::Input, keys) => keys.is_empty(),
            TermKind::Var(id) => self.inputs.contains(id),
            _ => false,
        }
    }

    /// Whether `key`, a key or an array of keys into `input`, selects the field.
    fn selects_field(&self, key: Option<&Term>) -> bool {
        let key = key.and_then(Term::as_const);
        key.map(|key| value::items(key).next().unwrap_or(key)) == Some(&self.field)
    }

    pub fn is_tainted(&self, term: &Term) -> bool {
        match &term.kind {
            TermKind::Doc(Doc::Input, keys) => self.selects_field(keys.first()),
            TermKind::Doc(Doc::Rule(id), _) | TermKind::Call(Callee::Function(id), _) => {
                self.groups.contains(id)
            }
            TermKind::Var(id) => self.variables.contains(id),
            TermKind::Index(head, keys) => self.is_part_tainted(head, keys.first()),
            TermKind::Call(Callee::Builtin(builtin), args) if PASS_ON.contains(&builtin.name) => {
                args.first().is_some_and(|first| self.is_part_tainted(first, args.get(1)))
            }
            TermKind::Array(_) | TermKind::Set(_) | TermKind::Object(_) => {
                term.children().into_iter().any(|member| self.is_tainted(member))
            }
            TermKind::Comprehension(comprehension) => self.is_tainted(&comprehension.value),
            _ => false,
        }
    }

    fn is_part_tainted(&self, from: &Term, key: Option<&Term>) -> bool {
        self.is_tainted(from) || (self.is_input(from) && self.selects_field(key))
    }

    fn bind(&mut self, pattern: &Term, value: &Term) {
        if self.is_tainted(value) {
            self.variables.extend(pattern.pattern_variables());
        } else if self.is_input(value) {
            self.inputs.extend(pattern.pattern_variables());
        }
    }

    fn size(&self) -> usize {
        self.variables.len() + self.inputs.len() + self.groups.len()
    }

    fn follow(&mut self, table: &Table, group: GroupId, rule: &Rule) {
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
                let cases = table.group(*id).all_rules();
                cases
                    .filter_map(|case| case.params.get(position))
                    .for_each(|param| self.bind(param, arg));
            }
        });
        if rule.branches().any(|branch| self.is_tainted(&branch.value)) {
            self.groups.insert(group);
        }
    }
}

pub fn is_false_text(tested: &Value) -> bool {
    value::as_str(tested).is_some_and(|text| text.eq_ignore_ascii_case("false"))
}
