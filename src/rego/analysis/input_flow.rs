//! Data-flow analysis that follows parts of `input` through variables and function arguments, to
//! find which parts a policy really reads.
//!
//! `http := input.attributes.request.http` includes the body, but a policy that then uses only
//! `http.method` does not need the body.

use super::graph::Reads;
use super::policy::{Policy, Query};
use crate::rego::ids::VarId;
use crate::rego::source::Loc;
use crate::rego::syntax::ast::{Callee, Rule, StatementKind, Term, TermKind};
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

impl Flow {
    /// Returns the input paths that `term` may refer to, each up to its first computed key, and
    /// whether all of the term's keys are constant.
    fn paths(&self, policy: &Policy, term: &Term) -> (Vec<Path>, bool) {
        let held = |head: &Term| {
            head.as_var().and_then(|id| self.held.get(&id)).into_iter().flatten().cloned().collect()
        };
        let (starts, keys): (Vec<Path>, Vec<&Term>) = match (policy.input_keys(term), &term.kind) {
            (Some(keys), _) => (vec![Path::new()], keys.collect()),
            (None, TermKind::Index(head, keys)) => (held(head), keys.iter().collect()),
            (None, _) => (held(term), Vec::new()),
        };
        let fixed: Path = keys.iter().map_while(|key| key.as_str()).map(str::to_owned).collect();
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
            // Follow only `:=`, because `=` may be a comparison, which reads the value.
            if let StatementKind::Unify(left, right) = &statement.kind
                && policy
                    .text(Loc { start: left.loc.end, ..statement.loc })
                    .trim()
                    .starts_with(":=")
            {
                self.pass(policy, right, &[left]);
            }
        }
        rule.walk(&mut |term| match &term.kind {
            TermKind::Index(head, _) if matches!(head.kind, TermKind::Var(_)) => {
                self.passing.insert(head.address());
            }
            TermKind::Call(callee @ Callee::Function(id), args)
                if !policy.replaced_functions.contains_key(callee) =>
            {
                for (position, arg) in args.iter().enumerate().take(policy.arity(callee)) {
                    let cases = policy.table.group(*id).all_rules();
                    let params: Vec<&Term> =
                        cases.filter_map(|case| case.params.get(position)).collect();
                    self.pass(policy, arg, &params);
                }
            }
            _ => {}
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
        let mut reads = self.query_reads(query);
        let (rules, mut flow) = (self.rules_of(&reads), Flow::default());
        // Give up if the document is itself a part of the input, or if a `with` may replace it.
        let has_with = |rule: &&Rule| rule.all_statements().iter().any(|one| !one.with.is_empty());
        if self.input_keys(&query.value).is_some() || rules.iter().any(has_with) {
            return reads;
        }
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
