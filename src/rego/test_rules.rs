//! Finds OPA-style `test_` rules, and the locations that count towards their coverage.

use super::syntax::ast::{Body, Module, Rule, Shape, Term, TermKind};
use super::{GroupId, GroupKind, Loc, Policy, Query, Value, value};
use std::collections::{BTreeMap, BTreeSet};

pub struct Test {
    pub loc: Loc,
    /// The package path, with the `data.` prefix.
    pub package: String,
    pub name: String,
    pub skipped: bool,
    pub query: Query,
    /// For a parameterized test (a rule with computed keys), a query for the keys of every case,
    /// passing or not.
    pub cases: Option<Query>,
}

fn has_part(path: &[Value], prefix: &str) -> bool {
    path.iter().filter_map(value::as_str).any(|name| name.starts_with(prefix))
}

/// Renames tests that share a name as OPA does, so that one that passes cannot hide the others.
pub fn separate_tests(modules: &mut [Module]) {
    let mut counts: BTreeMap<Vec<Value>, usize> = BTreeMap::new();
    for Module { package, rules, .. } in modules {
        for rule in rules
            .iter_mut()
            .filter(|rule| rule.params.is_empty() && !rule.default && has_part(&rule.path, "test_"))
        {
            let count = counts.entry([package.as_slice(), &rule.path].concat()).or_default();
            if let Some(last) = rule.path.last_mut().filter(|_| *count > 0) {
                *last = format!("{}#{count:02}", value::plain_text(last)).into();
            }
            *count += 1;
        }
    }
}

/// Builds a query for a parameterized test's keys, by running its body only until they are bound.
fn cases(rule: &Rule) -> Query {
    let mut unset = BTreeSet::new();
    rule.keys.iter().for_each(|key| key.walk(&mut |term| unset.extend(term.as_var())));
    let mut statements = Vec::new();
    for statement in &rule.first.body.statements {
        if unset.is_empty() {
            break;
        }
        unset = &unset - &statement.variables().into_iter().collect();
        statements.push(statement.clone());
    }
    let keys = Term::new(rule.loc, TermKind::Array(rule.keys.clone()));
    Query::of(Term::comprehension(Shape::Set, keys, Body::of(statements)))
}

impl Policy {
    /// All tests, in source order.
    pub fn tests(&mut self) -> Vec<Test> {
        let mut groups: Vec<GroupId> = self.table.under(&[]).collect();
        groups.sort_by_key(|id| self.group(*id).loc);
        groups.into_iter().filter_map(|id| self.test(id)).collect()
    }

    fn test(&mut self, id: GroupId) -> Option<Test> {
        let group = self.group(id);
        let (loc, path) = (group.loc, group.path.clone());
        let (package, name) = self.table.split_path(&path);
        let skipped = has_part(name, "todo_test_");
        let is_function = matches!(group.kind, GroupKind::Function { .. });
        if is_function || !(skipped || has_part(name, "test_")) {
            return None;
        }
        let package = format!("data.{}", value::path_text(package));
        let name = name.iter().map(value::plain_text).collect::<Vec<_>>().join(".");
        let cases = group.rules.first().filter(|_| group.kind == GroupKind::Keyed).map(cases);
        let query = Query::of(self.reference(loc, &path));
        Some(Test { loc, package, name, skipped, query, cases })
    }

    /// The location of every rule branch and statement that a trace can report as reached.
    pub fn coverable(&self) -> Vec<Loc> {
        let mut found = Vec::new();
        for rule in self.rules_under(&[]) {
            found.extend(rule.branches().map(|branch| branch.loc));
            found.extend(rule.all_statements().iter().map(|statement| statement.loc));
        }
        found
    }
}
