//! What the egress proxy asks of the policy besides grants: whether `allow.tunnel` holds, and which
//! variables a program needs a placeholder for.

use super::fail_closed::REFUSED;
use super::input::PolicyInput;
use super::{Form, Variable, VariablePolicy};

use crate::model::decision::Grant;
use crate::model::refusal::{Reason, Refusal};
use crate::rego::Value;

use std::sync::Arc;

impl VariablePolicy {
    pub fn has_tunnel_rule(&self) -> bool {
        self.egress.tunnel.is_some()
    }

    /// Refuses unless the caller may reach the request's host unopened.
    pub async fn allow_tunnel(&self, policy_input: &PolicyInput<'_>) -> Result<(), Refusal> {
        let refused = |why| Reason::Denied.because(REFUSED).detail(why);
        let rule = self.egress.tunnel.as_ref();
        let (input, program) = rule.ok_or_else(|| refused("the policy has no `allow.tunnel`"))?;
        self.screen(policy_input).await?;
        let input = input.read(policy_input).to_object();
        let (result, effects) = policy_input.run(program, input, Vec::new(), None).await;
        policy_input.policy_context.report(program, &effects, self.literals());
        if result? != Some(Value::Bool(true)) {
            return Err(refused("no case of `allow.tunnel` holds"));
        }
        self.fail_closed.check_calls(program, &effects)
    }

    /// The variables that the egress proxy may inject for a caller whose Variables call has these
    /// grants, and that a program would otherwise miss in its environment.
    pub fn placeholders(&self, granted: &[(Arc<str>, Grant)]) -> Vec<&Variable> {
        let grant_of = |name: &str| granted.iter().find(|it| *it.0 == *name).map(|it| it.1);
        let all = self.variables().iter().enumerate().filter(|(position, variable)| {
            variable.is_attached()
                && variable.names_its_hosts()
                && (variable.export().is_some() || variable.form == Form::AwsSigV4)
                && match grant_of(&variable.name) {
                    Some(Grant::Inject) => true,
                    Some(Grant::Read) => false,
                    _ => self.egress.granted_by_request.contains(position),
                }
        });
        all.map(|(_, variable)| variable).collect()
    }
}

impl Variable {
    /// Whether it has `hosts`, and no bare `*` among them. Only then may it leave by the proxy.
    pub fn names_its_hosts(&self) -> bool {
        !self.may_go_to("*")
    }
}
