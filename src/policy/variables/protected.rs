//! Finds the protected variables: secrets that a pattern such as `allow.read(_)` never returns.

use super::cases::{Case, NameMatch};
use super::catalog::{Catalog, Variable};
use super::prelude;
use crate::model::decision::Grant;
use crate::rego::Policy;
use std::collections::{BTreeMap, BTreeSet};

/// Maps a protected variable's catalog position to the lower grant that a `read` pattern gives it.
pub type Protected = BTreeMap<usize, Grant>;

/// Protects the variables that an `inject` case names, and the secrets that their definitions read.
pub fn find(policy: &Policy, catalog: &Catalog, cases: &[Case]) -> Protected {
    let named_by = |grant| -> BTreeSet<usize> {
        let own = cases.iter().filter(|case| case.grant == grant && prelude::is_users(&case.rule));
        // Skip cases such as `allow.read(_)`, which single out no variable.
        let naming = own.filter(|case| {
            case.name_match != NameMatch::ByTemplate
                && (grant != Grant::Read || case.literal().is_some() || case.uses_name())
        });
        naming.flat_map(|case| case.meant().iter().copied()).collect()
    };
    let [injected, internal, readable] =
        [Grant::Inject, Grant::Internal, Grant::Read].map(named_by);
    let mut protected = Protected::new();
    for variable in injected.iter().filter_map(|position| catalog.all().get(*position)) {
        let reads = policy.reads_under(&prelude::path(&["define", &variable.name])).names;
        let read = reads.iter().filter_map(|(name, _)| catalog.position(name.as_ref()?));
        let is_secret = |at: &usize| catalog.all().get(*at).is_some_and(Variable::is_secret);
        let hidden =
            read.filter(|at| is_secret(at) && (internal.contains(at) || !readable.contains(at)));
        protected.extend(hidden.map(|at| (at, Grant::Internal)));
    }
    protected.extend(injected.into_iter().map(|at| (at, Grant::Inject)));
    protected
}
