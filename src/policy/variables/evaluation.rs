//! Phase one of evaluating a request: decides its grants, and which variables to load.

use super::VariablePolicy;
use super::catalog::Variable;
use super::definitions::Needs;
use super::fail_closed::REFUSED;
use super::grants::Remaining;
use super::input::{PolicyInput, WANTED};
use super::source::Source;
use crate::base::secret::Secret;
use crate::model::decision::{CaseId, Grant};
use crate::model::refusal::{Reason, Refusal};
use crate::rego::Value;
use std::collections::BTreeSet;
use std::sync::Arc;

/// Each variable's grant for one request. Only [`VariablePolicy::grant`] creates this, and loading
/// requires it, so no value is loaded before it is granted.
pub struct Granted {
    pub(super) grants: Vec<Option<Grant>>,
    /// The catalog position of each granted variable, with each case that is known to grant it.
    pub(super) held: Vec<(usize, CaseId)>,
    /// The catalog positions of the variables that are returned to the caller or injected.
    pub(super) delivered: Vec<usize>,
    /// The catalog positions of the variables to load from their sources. Sorted.
    pub(super) to_load: Vec<usize>,
    /// The granted members of families. Their positions follow those of the catalog.
    pub(super) members: Vec<Variable>,
    /// The positions of the members that were only found by listing, and so may not exist.
    pub(super) listed: BTreeSet<usize>,
}

impl Granted {
    pub fn delivers_nothing(&self) -> bool {
        self.delivered.is_empty()
    }

    pub fn has_members(&self) -> bool {
        !self.members.is_empty()
    }
}

impl VariablePolicy {
    /// Refuses by `deny.request`, or because the request lacks what a test for absence needs.
    pub(super) async fn screen(&self, policy_input: &PolicyInput<'_>) -> Result<(), Refusal> {
        let http = policy_input.request.http();
        http.into_iter().try_for_each(|http| self.fail_closed.check_body(http))?;
        self.fail_closed.check_claims(policy_input.identity)?;
        let Some(denial) = &self.denial else { return Ok(()) };
        Box::pin(denial.screen(policy_input, &self.fail_closed, self.literals())).await
    }

    /// Decides the request's grants. `delivers` selects the granted variables to return or inject.
    pub async fn grant(
        &self,
        policy_input: &PolicyInput<'_>,
        delivers: impl Fn(&Variable, Grant) -> bool,
    ) -> Result<Granted, Refusal> {
        self.screen(policy_input).await?;
        let refused = || Reason::Denied.because(REFUSED).detail("no case of `allow.request` holds");
        let mut false_claim = None;
        let candidates = self.grants.candidates(policy_input, &mut false_claim);
        if let Some((program, effects)) = false_claim.map(|test| self.grants.false_claim(test)) {
            policy_input.policy_context.report(program, &effects, self.literals());
        }
        let mut candidates = candidates.ok_or_else(refused)?;
        let mut parts = Value::Null;
        if let Some(Remaining { program, input, wanted }) = candidates.remaining.take() {
            // Boxed, to keep the future small for requests that the prefilters decide alone.
            let running = policy_input.run(program, input, vec![(WANTED, wanted.into())], None);
            let (result, effects) = Box::pin(running).await;
            policy_input.policy_context.report(program, &effects, self.literals());
            policy_input.policy_context.edit_findings(|findings| {
                findings.retain(|finding| self.grants.is_relevant(finding, &self.catalog))
            });
            parts = result?.ok_or_else(refused)?;
            self.fail_closed.check_calls(program, &effects)?;
        }

        let (mut grants, held) = candidates.grants(&parts, &self.catalog, |position| {
            if let Some(Variable { name, .. }) = self.variables().get(position) {
                self.remark(policy_input, || Self::protection_of(name));
            }
        });
        let mut delivered = Vec::new();
        for (position, (variable, grant)) in self.variables().iter().zip(&mut grants).enumerate() {
            grant.take_if(|_| !self.may_go(policy_input, variable));
            if grant.is_some_and(|grant| delivers(variable, grant)) {
                delivered.push(position);
            }
        }
        let (to_load, members, listed) = Default::default();
        let granted = Granted { grants, held, delivered, to_load, members, listed };
        Ok(Granted { to_load: self.to_load(&granted), ..granted })
    }

    /// Adds a line to the explanation, if there is one.
    pub(super) fn remark(&self, policy_input: &PolicyInput<'_>, text: impl FnOnce() -> String) {
        if self.traced {
            policy_input.policy_context.warn(text());
        }
    }

    pub(super) fn protection_of(name: &str) -> String {
        format!(
            "`{name}` is an injected secret, so only a `read` case with its literal name returns it"
        )
    }

    /// Whether the request's host, if it has one, is among the variable's `hosts`.
    pub(super) fn may_go(&self, policy_input: &PolicyInput<'_>, variable: &Variable) -> bool {
        let may_go = policy_input.request.http().is_none_or(|http| variable.may_go_to(&http.host));
        if !may_go {
            self.remark(policy_input, || {
                format!("`{}` is withheld: this host is not among its `hosts`", variable.name)
            });
        }
        may_go
    }

    /// The variable at a position of the catalog, or the member at one beyond it.
    pub(super) fn variable<'a>(
        &'a self,
        granted: &'a Granted,
        position: usize,
    ) -> Option<&'a Variable> {
        let ordinary = self.variables();
        ordinary.get(position).or_else(|| granted.members.get(position - ordinary.len()))
    }

    pub(super) fn position(&self, granted: &Granted, name: &str) -> Option<usize> {
        let member = || granted.members.iter().position(|member| *member.name == *name);
        self.catalog.position(name).or_else(|| Some(self.variables().len() + member()?))
    }

    pub fn names(&self, granted: &Granted) -> Vec<(Arc<str>, Grant)> {
        let grants = self.variables().iter().chain(&granted.members).zip(&granted.grants);
        grants
            .filter_map(|(variable, grant)| grant.map(|grant| (variable.name.clone(), grant)))
            .collect()
    }

    /// The names of the variables that will be returned or injected, if they have values.
    pub fn offered(&self, granted: &Granted) -> Vec<Arc<str>> {
        self.delivered(granted).map(|(_, variable)| variable.name.clone()).collect()
    }

    /// The granted variables that are delivered, or that a delivered definition can read.
    pub(super) fn to_load(&self, granted: &Granted) -> Vec<usize> {
        let Granted { grants, delivered, .. } = granted;
        let mut wanted = delivered.clone();
        for needs in self.definitions.needs(delivered) {
            match needs {
                Needs::Only(positions) => wanted.extend(positions),
                Needs::Any => {
                    wanted.extend(0..self.variables().len());
                    break;
                }
            }
        }
        wanted.retain(|position| {
            grants.get(*position).is_some_and(Option::is_some)
                && self.source(granted, *position).is_some()
        });
        wanted.sort_unstable();
        wanted.dedup();
        wanted
    }

    fn source<'a>(
        &'a self,
        granted: &'a Granted,
        position: usize,
    ) -> Option<(&'a Variable, &'a Source)> {
        let variable = self.variable(granted, position)?;
        Some((variable, variable.source.as_ref()?))
    }

    pub fn sources<'a>(&'a self, granted: &'a Granted) -> Vec<(&'a Variable, &'a Source)> {
        granted.to_load.iter().filter_map(|position| self.source(granted, *position)).collect()
    }

    pub(super) fn delivered<'a>(
        &'a self,
        granted: &'a Granted,
    ) -> impl Iterator<Item = (usize, &'a Variable)> {
        granted
            .delivered
            .iter()
            .filter_map(|position| Some((*position, self.variable(granted, *position)?)))
    }

    /// The secret values written as literals in definitions, for masking.
    pub(super) fn literals(&self) -> impl Iterator<Item = &Secret> {
        self.variables()
            .iter()
            .filter(|variable| variable.is_secret())
            .flat_map(|variable| &variable.literals)
    }
}
