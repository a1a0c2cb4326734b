//! The parts of a policy that only the egress proxy uses, compiled.

use super::cases::Case;
use super::input::InputPlan;
use super::prelude;
use crate::base::diagnostic::Diagnostics;
use crate::model::decision::Grant;
use crate::rego::{GroupKind, Policy, Program, Query};
use std::collections::BTreeSet;

pub struct EgressRules {
    /// `allow.tunnel`.
    pub tunnel: Option<(InputPlan, Program)>,
    /// The catalog positions of the variables whose `inject` grant depends on the request.
    pub granted_by_request: BTreeSet<usize>,
}

impl EgressRules {
    pub fn compile(policy: &mut Policy, cases: &[Case], diagnostics: &mut Diagnostics) -> Self {
        let by_request = cases.iter().filter(|case| {
            case.grant == Grant::Inject
                && (case.reads.input(&["request"]) || case.reads.input(&["route"]))
        });
        let granted_by_request = by_request.flat_map(|case| case.names.iter().copied()).collect();
        Self { tunnel: compile_tunnel(policy, diagnostics), granted_by_request }
    }
}

fn compile_tunnel(
    policy: &mut Policy,
    diagnostics: &mut Diagnostics,
) -> Option<(InputPlan, Program)> {
    let path = prelude::path(&["allow", "tunnel"]);
    for group in policy.groups_under(&path) {
        if group.path != path || group.kind != GroupKind::Complete {
            let remedy = "write `allow.tunnel if ...`, and read the host from `input.request.host`";
            diagnostics.push(
                policy
                    .location(group.loc)
                    .error("`allow.tunnel` takes no arguments or keys", remedy),
            );
            return None;
        }
    }
    let group = policy.find(&path)?.1;
    for rule in &group.rules {
        let reads = policy.rules_reads([rule]);
        if !["issuer", "subject", "claims"].iter().any(|field| reads.input(&[field])) {
            diagnostics.push(policy.location(rule.loc).warning(
                "this case of `allow.tunnel` holds for every valid token",
                "test `issuer`, and `subject` or a claim: anyone can get a token from a public issuer",
            ));
        }
    }
    let query = Query::of(policy.reference(group.loc, &path));
    Some((InputPlan::of_rules(policy, &path), policy.compile(&query, diagnostics)?))
}
