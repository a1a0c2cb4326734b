//! Finds the variables and grant cases that nobody has used.

use super::VariablePolicy;
use super::case_list::ListedCase;
use crate::model::decision::CaseId;
use serde::{Deserialize, Serialize};
use std::collections::{BTreeSet, HashSet};

/// What has been used, by any caller.
#[derive(Default)]
pub struct Used<'a> {
    pub variables: HashSet<&'a str>,
    /// `None` if some decisions do not say which cases held.
    pub cases: Option<&'a BTreeSet<CaseId>>,
}

#[derive(Clone, Default, Deserialize, Serialize)]
pub struct Unused {
    pub variables: Vec<String>,
    pub grants: Vec<UnusedGrant>,
}

/// A case of `allow.read`, `allow.inject` or `allow.internal`.
#[derive(Clone, Deserialize, Serialize)]
pub struct UnusedGrant {
    pub id: CaseId,
    pub rule: String,
    pub location: String,
}

impl VariablePolicy {
    /// Where it is not recorded which case gave a variable, each that could have counts as used.
    pub fn unused(&self, used: &Used<'_>) -> Unused {
        let families = &self.catalog.families;
        let members = used.variables.iter().filter_map(|name| families.of(name));
        let used_families: HashSet<&str> = members.map(|family| &*family.label).collect();
        let is_used = |label: &str| used.variables.contains(label) || used_families.contains(label);
        let was_needed = |case: &&ListedCase| {
            let mut names = case.names.iter().filter_map(|at| self.variables().get(*at));
            let gave_member = case.may_grant_members
                && case.literal.as_deref().map_or(!used_families.is_empty(), is_used);
            gave_member
                || match used.cases.filter(|_| case.is_recorded) {
                    Some(cases) => cases.contains(&case.id),
                    None => names.any(|variable| is_used(&variable.name)),
                }
        };
        let grants = self.cases.iter().filter(|case| !was_needed(case)).map(|case| {
            let name = case.literal.as_ref().map_or("name".to_owned(), |name| format!("{name:?}"));
            UnusedGrant {
                id: case.id,
                rule: format!("allow.{}({name})", case.grant.name()),
                location: case.location.to_string(),
            }
        });
        Unused {
            variables: self.labels().filter(|it| !is_used(it)).map(str::to_owned).collect(),
            grants: grants.collect(),
        }
    }
}
