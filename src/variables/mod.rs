//! Package `ezoidc`: which variables a caller is granted, and what their values are.

mod cases;
mod catalog;
mod definitions;
mod evaluation;
mod grants;
mod input;
mod lint;
mod options;
mod placement;
mod prelude;
mod providers;
mod recent;

pub use catalog::{Configured, Variable};
pub use evaluation::{Asking, Granted};
pub use placement::{HEADER_PREFIX, Header, HostPattern};
pub use prelude::PublicIssuer;
pub use providers::{LoadError, Source, load};

use crate::decision::Grant;
use crate::diagnostic::Diagnostics;
use crate::rego::{self, Data};
use crate::secret::Secret;
use catalog::Catalog;
use definitions::Definitions;
use grants::Grants;
use std::collections::HashMap;

/// What a [`VariablePolicy`] is compiled from.
#[derive(Clone)]
pub struct Parts {
    pub policy: Option<rego::Source>,
    pub modules: Vec<rego::Source>,
    pub data: Data,
    pub variables: Vec<Configured>,
    pub issuers: Vec<PublicIssuer>,
    pub traced: bool,
    /// Whether each route lists the variables that it may attach.
    pub bound_to_routes: bool,
}

pub struct VariablePolicy {
    catalog: Catalog,
    grants: Grants,
    definitions: Definitions,
    traced: bool,
}

pub struct Compiled {
    /// `None` if the policy has an error.
    pub policy: Option<VariablePolicy>,
    /// Whether it has an `allow.inject` case.
    pub injects: bool,
}

impl VariablePolicy {
    pub fn compile(parts: Parts, all_found: &mut Diagnostics) -> Compiled {
        let Parts { policy, modules, data, variables, issuers, traced, bound_to_routes } = parts;
        let found = &mut Diagnostics::default();
        let mut policy = prelude::load(policy.as_ref(), &modules, data, &issuers, found);
        let catalog = Catalog::new(&policy, variables, found);
        prelude::add_names(&mut policy, &catalog);
        let cases = cases::find(&policy, &catalog, found);
        lint::check(&policy, &catalog, &cases, bound_to_routes, found);
        options::check(&policy, found);
        policy.traced = traced;
        let is_valid = !found.has_errors();
        let compile = || {
            let grants = Grants::compile(&mut policy, &catalog, &cases, found)?;
            let definitions = Definitions::compile(&mut policy, &catalog, found)?;
            Some(Self { catalog, grants, definitions, traced })
        };
        let policy = if is_valid { compile() } else { None };
        found.iter().for_each(|diagnostic| all_found.push(diagnostic.clone()));
        Compiled {
            policy,
            injects: cases
                .iter()
                .any(|case| case.grant == Grant::Inject && prelude::is_users(&case.rule)),
        }
    }

    pub fn variables(&self) -> &[Variable] {
        self.catalog.all()
    }

    pub fn is_traced(&self) -> bool {
        self.traced
    }

    /// What the definitions make their values from.
    pub fn ingredients(&self) -> &rego::Ingredients {
        &self.definitions.ingredients
    }

    /// The secret values that are written out, or are in this environment.
    pub fn values_at_hand(&self, environment: &HashMap<String, String>) -> Vec<Secret> {
        let secret = self.variables().iter().filter(|variable| variable.is_secret());
        let values = secret.flat_map(|variable| {
            let configured = match &variable.source {
                Some(Source::Literal(value)) => Some(value.clone()),
                Some(Source::Env(name)) => {
                    environment.get(name).map(|text| Secret::new(text.as_str()))
                }
                _ => None,
            };
            configured.into_iter().chain(variable.literals.iter().cloned())
        });
        values.collect()
    }

    /// Whether the policy has an `allow.request` case.
    pub fn decides_requests(&self) -> bool {
        self.grants.decides_requests()
    }
}
