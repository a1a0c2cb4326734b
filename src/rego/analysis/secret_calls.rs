//! Static analysis of secret calls: the builtins through which a private package gets secrets.
//!
//! A call with an undefined argument is skipped, so it never reports a failure. Yet a call that
//! verifies a password must count as denied without one, just as with a wrong one. So a program can
//! be compiled to record undefined arguments.

use super::graph::Reads;
use super::policy::Policy;
use crate::rego::ids::{GroupId, VarId};
use crate::rego::source::Loc;
use crate::rego::syntax::ast::{Rule, StatementKind, Term, TermKind};
use std::collections::{BTreeMap, BTreeSet};

/// Maps a watched term's address to the location that is reported if the term is undefined.
pub type Arguments = BTreeMap<usize, Loc>;

/// A cache of whether each rule or function can reach a secret call.
pub type ReachesSecretCall = BTreeMap<GroupId, bool>;

impl Policy {
    /// Whether `term` refers directly to a rule or function that can reach a secret call.
    fn reaches_secret_call(&self, term: &Term, cache: &mut ReachesSecretCall) -> bool {
        self.used_by(term).into_iter().any(|id| {
            *cache
                .entry(id)
                .or_insert_with(|| self.rules_reads(self.group(id).all_rules()).has_secret_calls)
        })
    }

    /// The terms of `rule` to watch: the arguments of secret calls, and values computed from their
    /// results. When one is undefined, a value is missing; it is not merely a false condition.
    pub fn secret_arguments(&self, rule: &Rule, cache: &mut ReachesSecretCall) -> Arguments {
        let mut pending: Vec<(&Term, Loc)> = Vec::new();
        rule.walk(&mut |term| {
            if let TermKind::Call(callee, args) = &term.kind
                && (term.is_secret_call() || self.reaches_secret_call(term, cache))
            {
                pending.extend(args.iter().take(self.arity(callee)).map(|arg| (arg, term.loc)));
            }
        });
        let made = self.made_from_secrets(rule, cache);
        pending.extend(made.into_iter().map(|term| (term, term.loc)));

        let (mut arguments, mut followed) = (Arguments::new(), BTreeSet::<VarId>::new());
        while let Some((argument, call)) = pending.pop() {
            if !matches!(argument.kind, TermKind::Const(_) | TermKind::Var(_)) {
                arguments.insert(argument.address(), call);
            }
            argument.walk(&mut |term| {
                let new = term.as_var().filter(|id| followed.insert(*id)).into_iter();
                pending.extend(new.flat_map(|id| rule.sources_of(id)).map(|source| (source, call)));
            });
        }
        arguments
    }

    /// The values that `rule` returns or assigns that use a secret call's result. If the result
    /// comes through another rule, whose own condition may be false, only the value's references to
    /// `input` are returned.
    fn made_from_secrets<'a>(
        &self,
        rule: &'a Rule,
        cache: &mut ReachesSecretCall,
    ) -> Vec<&'a Term> {
        let assigned = rule.all_statements().into_iter().filter_map(|one| match &one.kind {
            StatementKind::Unify(left, right) => Some((left.pattern_variables(), right)),
            _ => None,
        });
        let assigned = assigned.filter(|(variables, _)| !variables.is_empty());
        let (mut made, mut results) = (Vec::new(), BTreeSet::new());
        for (variables, value) in
            assigned.chain(rule.branches().map(|one| (Vec::new(), &one.value)))
        {
            let is_result =
                |term: &Term| matches!(term.kind, TermKind::Var(id) if results.contains(&id));
            if value.contains(|term| term.is_secret_call() || is_result(term)) {
                made.push(value);
                results.extend(variables);
            } else if value.contains(|term| self.reaches_secret_call(term, cache)) {
                value.walk(&mut |term| made.extend(self.input_keys(term).map(|_| term)));
                results.extend(variables);
            }
        }
        made
    }

    /// The locations of the secret calls and template strings in the rules of `reads`. Template
    /// strings inside `print` are left out.
    pub fn call_sites(&self, reads: &Reads) -> BTreeSet<Loc> {
        // The default location stands for calls of functions that a `with` replaces.
        let (mut sites, mut printed) = (BTreeSet::from([Loc::default()]), BTreeSet::new());
        for rule in self.rules_of(reads) {
            // `walk` visits a `print` before its arguments, so `printed` is filled in time.
            rule.walk(&mut |term| {
                if term.is_call_of("internal.print") {
                    term.walk(&mut |inner| printed.extend([inner.loc]));
                }
                let is_template = term.is_call_of("internal.template_string");
                if term.is_secret_call() || (is_template && !printed.contains(&term.loc)) {
                    sites.insert(term.loc);
                }
            });
        }
        sites
    }
}
