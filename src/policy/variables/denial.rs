//! `deny.request`, which refuses a caller on every API before any grant.

use super::exclusions::Exclusions;
use super::fail_closed::{FailClosedChecks, REFUSED};
use super::input::{self, InputPlan, PolicyInput};
use super::prelude;
use crate::base::diagnostic::Diagnostics;
use crate::base::secret::Secret;
use crate::model::refusal::{Reason, Refusal};
use crate::rego::syntax::ast::{Body, Rule, Statement, Term};
use crate::rego::{Policy, Prefilter, Program, Query, Value};

pub struct DenyRule {
    pub input: InputPlan,
    /// Evaluates to `true` if the rule holds, and is undefined otherwise.
    program: Program,
    /// One prefilter per case, if prefilters can decide the rule without the interpreter.
    prefilters: Option<Vec<Prefilter>>,
    exclusions: Option<Exclusions>,
}

/// One prefilter for each case of the rule at `path`, if the rule is `true` exactly when one
/// passes.
pub fn prefilters_of(policy: &Policy, path: &[Value]) -> Option<Vec<Prefilter>> {
    let (_, group) = policy.find(path)?;
    let gives = |rule: &Rule, value| rule.otherwise.is_empty() && rule.first.value.is_bool(value);
    let prefilters = group.rules.iter().map(|rule| {
        let (prefilter, rest) = policy.prefilter(&rule.first.body.statements, input::small_field);
        (rest.is_empty() && gives(rule, true)).then_some(prefilter)
    });
    prefilters
        .collect::<Option<_>>()
        .filter(|_| !policy.traced && group.default.iter().all(|rule| gives(rule, false)))
}

impl DenyRule {
    /// `None` if there is no such rule, or an error has been reported.
    pub fn compile(policy: &mut Policy, diagnostics: &mut Diagnostics) -> Option<Self> {
        let path = prelude::path(&["deny", "request"]);
        let loc = policy.find(&path)?.1.loc;
        let holds = Statement::test(policy.reference(loc, &path));
        let query = Query { body: Body::of(vec![holds]), value: Term::constant(loc, true) };
        Some(Self {
            input: InputPlan::of_rules(policy, &path),
            program: policy.compile(&query, diagnostics)?,
            prefilters: prefilters_of(policy, &path),
            exclusions: Exclusions::compile(policy, &path, diagnostics),
        })
    }

    /// Refuses the request if `deny.request` holds. `secrets` are masked in what the rule prints.
    pub async fn screen<'s>(
        &self,
        policy_input: &PolicyInput<'_>,
        fail_closed: &FailClosedChecks,
        secrets: impl Iterator<Item = &'s Secret>,
    ) -> Result<(), Refusal> {
        let (input, policy_context) = (self.input.read(policy_input), policy_input.policy_context);
        let (holds, effects) = if let Some(prefilters) = &self.prefilters {
            let mut false_claim = None;
            let holds = prefilters
                .iter()
                .any(|prefilter| prefilter.holds(input.fields(), &mut false_claim));
            let effects = false_claim.map(|test| self.program.effects_of_false_string(test));
            (Ok(holds), effects.unwrap_or_default())
        } else {
            let running = policy_input.run(&self.program, input.to_object(), Vec::new(), None);
            let (result, effects) = running.await;
            (result.map(|value| value.is_some()), effects)
        };
        policy_context.report(&self.program, &effects, secrets);
        if holds? {
            return Err(Reason::Denied.because(REFUSED).detail("a case of `deny.request` holds"));
        }
        if let Some(exclusions) = self.exclusions.as_ref().filter(|all| all.may_lack(&input)) {
            exclusions.screen(policy_input, &input).await?;
        }
        fail_closed.check_calls(&self.program, &effects)
    }
}
