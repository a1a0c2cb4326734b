//! Data-flow analysis that follows parts of `input` through variables and function arguments, to
//! find which parts a policy really reads.
//!
//! `http := input.attributes.request.http` includes the body, but a policy that then uses only
//! `http.method` does not need the body.

use super::graph::Reads;
use super::policy::{Policy, Query};
use crate::rego::ids::VarId;
use crate::rego::syntax::ast::{Callee, Rule, StatementKind, Term, TermKind};
use crate::rego::{Value, value};
use std::collections::{BTreeMap, BTreeSet};

/// A longer path counts as read and is not followed, so that a cycle of variables terminates.
const MAX_KEYS: usize = 8;

type Path = Vec<String>;

#[derive(Default)]
struct Flow {
    held: BTreeMap<VarId, BTreeSet<Path>>,
    /// The addresses of the terms that only forward a value, and so do not count as reads.
    passing: BTreeSet<usize>,
}

/// If the term selects a part of another, by indexing or by `object.get`: that one, and the keys. A
/// key that is not a constant string is `None`.
fn selection(term: &Term) -> Option<(&Term, Vec<Option<&str>>)> {
    match (&term.kind, term.as_builtin_call()) {
        (TermKind::Index(head, keys), _) => Some((head, keys.iter().map(Term::as_str).collect())),
        (_, Some(("object.get", [head, key, _]))) => Some((
            head,
            match key.as_const() {
                Some(path @ Value::Array(_)) => value::items(path).map(value::as_str).collect(),
                _ => vec![key.as_str()],
            },
        )),
        _ => None,
    }
}

impl Flow {
    /// Returns the input paths that `term` may refer to, each up to its first computed key, and
    /// whether all of the term's keys are constant.
    fn paths(&self, policy: &Policy, term: &Term) -> (Vec<Path>, bool) {
        let whole = |head: &Term| {
            Some(self.paths(policy, head)).filter(|(_, is_exact)| *is_exact).unwrap_or_default().0
        };
        let (starts, keys): (Vec<Path>, Vec<Option<&str>>) =
            if let Some(keys) = policy.input_keys(term) {
                (vec![Path::new()], keys.map(Term::as_str).collect())
            } else if let Some((head, keys)) = selection(term) {
                (whole(head), keys)
            } else {
                let held = term.as_var().and_then(|id| self.held.get(&id));
                (held.into_iter().flatten().cloned().collect(), Vec::new())
            };
        let fixed: Path = keys.iter().map_while(|key| *key).map(str::to_owned).collect();
        let paths = starts.into_iter().map(|start| [start, fixed.clone()].concat());
        (paths.collect(), fixed.len() == keys.len())
    }

    /// Propagates the input paths of `value` to `variables`, if all of those are plain variables.
    fn pass(&mut self, policy: &Policy, value: &Term, variables: &[&Term]) {
        let (paths, is_exact) = self.paths(policy, value);
        self.passing.remove(&value.address());
        if paths.is_empty()
            || !is_exact
            || paths.iter().any(|path| path.len() > MAX_KEYS)
            || !variables.iter().all(|term| matches!(term.kind, TermKind::Var(_)))
        {
            return;
        }
        self.passing.extend(variables.iter().chain([&value]).map(|term| term.address()));
        for id in variables.iter().flat_map(|term| term.pattern_variables()) {
            self.held.entry(id).or_default().extend(paths.iter().cloned());
        }
    }

    fn follow(&mut self, policy: &Policy, rule: &Rule) {
        for statement in rule.all_statements() {
            if let StatementKind::Unify(left, right) = &statement.kind
                && policy.is_assignment(statement)
            {
                self.pass(policy, right, &[left]);
            }
        }
        rule.walk(&mut |term| {
            if let Some((head, _)) = selection(term).filter(|(head, _)| self.paths(policy, head).1)
            {
                self.passing.insert(head.address());
            } else if let TermKind::Call(callee @ Callee::Function(id), args) = &term.kind
                && !policy.replaced_functions.contains_key(callee)
            {
                for (position, arg) in args.iter().enumerate().take(policy.arity(callee)) {
                    let cases = policy.table.group(*id).all_rules();
                    let params: Vec<&Term> =
                        cases.filter_map(|case| case.params.get(position)).collect();
                    self.pass(policy, arg, &params);
                }
            }
        });
    }

    fn size(&self) -> usize {
        self.held.values().map(BTreeSet::len).sum()
    }
}

impl Policy {
    /// Like [`Self::query_reads`], but with narrower input paths. The query must be a plain
    /// reference to a document.
    pub fn document_reads(&self, query: &Query) -> Reads {
        let reads = self.query_reads(query);
        // The document may itself be a part of the input.
        if self.input_keys(&query.value).is_some() {
            reads
        } else {
            self.narrowed(reads, Vec::new())
        }
    }

    /// Narrows the input paths of `reads`, which is the result of [`Self::reads_under`] for `prefix`.
    pub fn narrowed_under(&self, reads: Reads, prefix: &[Value]) -> Reads {
        self.narrowed(reads, self.rules_under(prefix).collect())
    }

    /// `rules` are those that were read from, if `reads` does not have them.
    fn narrowed<'a>(&'a self, mut reads: Reads, mut rules: Vec<&'a Rule>) -> Reads {
        rules.extend(self.rules_of(&reads));
        // A `with` may replace the input.
        if rules.iter().flat_map(|rule| rule.all_statements()).any(|one| !one.with.is_empty()) {
            return reads;
        }
        let mut flow = Flow::default();
        loop {
            let known = flow.size();
            rules.iter().for_each(|rule| flow.follow(self, rule));
            if known == flow.size() {
                break;
            }
        }
        reads.inputs.clear();
        for rule in rules {
            rule.walk(&mut |term| {
                if !flow.passing.contains(&term.address()) {
                    reads.inputs.extend(flow.paths(self, term).0);
                }
            });
        }
        reads
    }
}
