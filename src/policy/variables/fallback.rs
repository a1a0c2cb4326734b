//! Decides whether a variable may fall back to its configured value, given its definition's calls.
//!
//! As in ezoidc, a definition that yields no value leaves the configured one in place. But that is
//! often the long-lived secret that the definition exchanges or protects. So the fallback applies
//! only when an ordinary condition was false, never when a secret call failed or was denied.

use super::fail_closed::FailClosedChecks;
use super::prelude;
use super::source::LoadError;
use crate::base::secret::Secret;
use crate::rego::syntax::ast::{Rule, Term, TermKind};
use crate::rego::{Effects, Loc, Policy, Program, ReadCalls, Reads, value};
use std::collections::BTreeSet;

/// Static facts about a definition, computed at load.
#[expect(clippy::struct_excessive_bools, reason = "independent facts")]
pub struct DefinitionFacts {
    loc: Loc,
    /// The locations of its secret calls and string templates. Empty if it makes no secret call.
    sites: BTreeSet<Loc>,
    sets_value: bool,
    /// True if no rule that it uses has a condition that could explain a missing value.
    is_unconditional: bool,
    reads_own_value: bool,
    /// Whether it reads loaded values through `input.variables`, not only through `read`.
    pub sees_variables: bool,
}

pub enum Verdict {
    /// The definition's value, or else the configured one, is delivered.
    Stands,
    /// The variable is not delivered: the call or definition at this location refused or was
    /// undefined.
    Withheld(Loc),
    Unavailable(LoadError),
}

fn sets_value(rule: &Rule) -> bool {
    let has_value = |object: &Term| match &object.kind {
        TermKind::Object(fields) => {
            fields.iter().any(|(key, _)| key.as_str().is_none_or(|key| key == "value"))
        }
        TermKind::Const(object) => value::get(object, "value").is_some(),
        _ => true,
    };
    match rule.path.get(2) {
        Some(field) => value::as_str(field) == Some("value"),
        None => !rule.keys.is_empty() || rule.branches().any(|branch| has_value(&branch.value)),
    }
}

impl DefinitionFacts {
    pub fn new(policy: &Policy, name: &str, loc: Loc, reads: &Reads) -> Self {
        let sees_variables = reads.input(&["variables"]);
        let could_be_own = |read: &Option<String>| read.as_ref().is_none_or(|read| read == name);
        let has_condition = |rule: &&Rule| rule.statements().next().is_some();
        Self {
            loc,
            sites: if reads.has_secret_calls { policy.call_sites(reads) } else { BTreeSet::new() },
            sets_value: policy.rules_under(&prelude::path(&["define", name])).any(sets_value),
            is_unconditional: !policy.rules_of(reads).iter().any(has_condition),
            reads_own_value: sees_variables
                || reads.names.iter().any(|(read, _)| could_be_own(read)),
            sees_variables,
        }
    }

    /// A cheap test of whether [`Self::judge`] must run. `effects` cover all the request's
    /// definitions.
    pub fn needs_judging(
        &self,
        computed: Option<&Secret>,
        is_configured: bool,
        effects: &Effects,
        fail_closed: &FailClosedChecks,
    ) -> bool {
        let unread = effects.unreadable.iter().map(|(_, call)| call);
        if computed.is_some() {
            // The computed value may be incomplete, or exist only because a call under a `not`
            // failed.
            let under_not =
                unread.chain(&effects.unusable).filter(|call| fail_closed.calls.contains(call));
            return self.own(effects.incomplete.iter().chain(under_not)).is_some();
        }
        self.sees_variables
            || (is_configured && !self.sites.is_empty())
            || self.own(unread.chain(&effects.secret_calls_made)).is_some()
    }

    /// The names that the definition has read, among the `calls` of all the request's definitions.
    pub fn names_read<'a>(&self, calls: &'a ReadCalls) -> impl Iterator<Item = &'a str> {
        self.sites.iter().flat_map(|site| calls.at(*site))
    }

    fn own<'a>(&self, mut calls: impl Iterator<Item = &'a Loc>) -> Option<Loc> {
        calls.find(|call| self.sites.contains(call)).copied()
    }

    /// Decides whether the variable is delivered. `computed` is the definition's value, `effects`
    /// come from evaluating it alone with `Definitions::argument_checking`, and `unloaded` lists
    /// the variables whose providers failed.
    pub fn judge(
        &self,
        computed: Option<&Secret>,
        effects: &Effects,
        unloaded: &[(&str, &LoadError)],
        program: &Program,
    ) -> Verdict {
        let unavailable = |call, what| {
            Verdict::Unavailable(LoadError::new(format!(
                "the call at {} {what}",
                program.location(call)
            )))
        };
        let mut unread = effects.unreadable.iter().filter(|(_, call)| self.sites.contains(call));
        let is_needed =
            |name: &str| self.sees_variables || unread.clone().any(|(unread, _)| unread == name);
        if let Some((name, error)) = unloaded.iter().find(|(name, _)| is_needed(name)) {
            return Verdict::Unavailable(LoadError::new(format!("it needs `{name}`: {error}")));
        }
        if let Some(call) = self.own(effects.failed_calls.iter().map(|(call, _)| call)) {
            return unavailable(call, "failed");
        }
        let made = self.own(effects.secret_calls_made.iter());
        let denied = effects.denied.first().or(unread.next().map(|(_, call)| call)).copied();
        let gave_nothing = match computed {
            Some(_) => self.own(effects.incomplete.iter()).is_some(),
            None => self.sets_value && self.is_unconditional,
        };
        // The configured value was only an input, to be exchanged or transformed. Never release it.
        let is_used_up = computed.is_none()
            && self.sets_value
            && self.reads_own_value
            && (made.is_some() || self.is_unconditional);
        match (made, denied) {
            (Some(call), _) if gave_nothing => unavailable(call, "did not give what is needed"),
            (_, Some(call)) => Verdict::Withheld(call),
            _ if is_used_up => Verdict::Withheld(made.unwrap_or(self.loc)),
            _ => Verdict::Stands,
        }
    }
}
