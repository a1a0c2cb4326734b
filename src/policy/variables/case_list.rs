//! Lists the policy's grant cases, each with an id by which decisions can name it.

use super::cases::Case;
use super::prelude;
use crate::base::diagnostic::Location;
use crate::model::decision::{CaseId, Grant};
use crate::rego::Policy;
use std::collections::BTreeSet;

pub(super) struct ListedCase {
    pub id: CaseId,
    pub grant: Grant,
    pub location: Location,
    /// The parameter, if it is a literal.
    pub literal: Option<String>,
    /// The catalog positions of the variables that it can grant.
    pub names: Vec<usize>,
    pub may_grant_members: bool,
    /// Whether a decision records each time that this case holds. It does not if the function is
    /// called as a whole, or for a member of a family.
    pub is_recorded: bool,
}

impl Case {
    /// Identifies the case by its text, so that edits elsewhere in the policy keep the id.
    pub(super) fn id(&self, policy: &Policy) -> CaseId {
        let params = self.rule.params.iter().map(|param| param.loc);
        let parts = params.chain(self.rule.statements().map(|statement| statement.loc));
        let words = parts.flat_map(|loc| policy.text(loc).split_whitespace());
        CaseId::of([self.grant.name()].into_iter().chain(words))
    }
}

pub(super) fn list(policy: &Policy, cases: &[Case]) -> Vec<ListedCase> {
    let called = cases.iter().filter(|case| case.condition.is_none());
    let called: BTreeSet<_> = called.map(|case| case.function).collect();
    let own = cases.iter().filter(|case| prelude::is_users(&case.rule));
    own.map(|case| {
        let is_recorded = !called.contains(&case.function);
        ListedCase {
            id: case.id(policy),
            grant: case.grant,
            location: policy.location(case.rule.loc),
            literal: case.literal().map(str::to_owned),
            names: case.names.clone(),
            may_grant_members: case.may_grant_members,
            is_recorded,
        }
    })
    .collect()
}
