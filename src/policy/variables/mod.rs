//! Package `ezoidc`: which variables a caller is granted, and what their values are.

mod caching;
mod case_list;
mod cases;
mod catalog;
mod definitions;
mod denial;
mod egress;
mod egress_rules;
mod evaluation;
mod exclusions;
mod fail_closed;
mod fallback;
mod families;
mod flushing;
mod grants;
mod input;
mod lint;
mod member_grants;
mod members;
mod naming;
mod options;
mod placement;
mod prelude;
mod protected;
mod providers;
mod resolution;
mod source;
mod unused;
mod usage;

#[cfg(test)]
mod tests;

pub use caching::CacheKeys;
pub use catalog::{Configured, Variable};
pub use evaluation::Granted;
pub use fail_closed::REFUSED;
pub use families::{Families, Family, Listing, Provider};
pub use input::PolicyInput;
pub use lint::LintContext;
pub use members::{Stores, Unlisted};
pub use placement::{Form, HEADER_PREFIX, Header, HostPattern, Names, Placement};
pub use prelude::PublicIssuer;
pub use providers::Loader;
pub use resolution::Resolved;
pub use source::{LoadError, Source, not_blank};
pub use unused::{Unused, Used};

use crate::base::diagnostic::Diagnostics;
use crate::base::secret::Secret;
use crate::model::decision::Grant;
use crate::rego::{self, Data};
use catalog::Catalog;
use definitions::Definitions;
use denial::DenyRule;
use egress_rules::EgressRules;
use fail_closed::FailClosedChecks;
use grants::Grants;
use member_grants::MemberGrants;
use std::collections::HashMap;
use usage::Usage;

/// What a [`VariablePolicy`] is compiled from.
#[derive(Clone)]
pub struct Parts {
    pub policy: Option<rego::Source>,
    pub modules: Vec<rego::Source>,
    pub data: Data,
    pub variables: Vec<Configured>,
    pub issuers: Vec<PublicIssuer>,
    pub traced: bool,
    pub lint_context: LintContext,
}

pub struct VariablePolicy {
    catalog: Catalog,
    denial: Option<DenyRule>,
    grants: Grants,
    egress: EgressRules,
    /// `None` if there is no family.
    member_grants: Option<MemberGrants>,
    fail_closed: FailClosedChecks,
    injects: bool,
    definitions: Definitions,
    cases: Vec<case_list::ListedCase>,
    traced: bool,
}

pub struct Compiled {
    /// `None` if the policy has an error.
    pub policy: Option<VariablePolicy>,
    /// Whether the policy has an `allow.inject` case.
    pub injects: bool,
}

impl VariablePolicy {
    pub fn compile(parts: Parts, all_diagnostics: &mut Diagnostics) -> Compiled {
        let Parts { policy, modules, data, variables, issuers, traced, lint_context } = parts;
        let diagnostics = &mut Diagnostics::default();
        let mut policy = prelude::load(policy.as_ref(), &modules, data, &issuers, diagnostics);
        let catalog = Catalog::new(&policy, variables, diagnostics);
        let names = catalog.all().iter().map(|variable| variable.key.clone());
        policy.set_default_data("variable_names", rego::value::array(names));
        let cases = cases::find(&policy, &catalog, diagnostics);
        let (protected, usage) = (protected::find(&policy, &catalog, &cases), Usage::of(&policy));
        lint::check(&policy, &catalog, &protected, &cases, &usage, &lint_context, diagnostics);
        let fail_closed = FailClosedChecks::new(&policy, &usage);
        let injects =
            cases.iter().any(|case| case.grant == Grant::Inject && prelude::is_users(&case.rule));
        options::check(&policy, diagnostics);
        policy.traced = traced;
        let is_valid = !diagnostics.has_errors();
        let compile = || {
            let grants = Grants::compile(&mut policy, &catalog, &cases, protected, diagnostics)?;
            let member_grants = MemberGrants::compile(&mut policy, &catalog, &cases, diagnostics);
            let definitions = Definitions::compile(&mut policy, &catalog, diagnostics)?;
            let denial = DenyRule::compile(&mut policy, diagnostics);
            let egress = EgressRules::compile(&mut policy, &cases, diagnostics);
            (!diagnostics.has_errors()).then_some(Self {
                catalog,
                denial,
                grants,
                egress,
                member_grants,
                fail_closed,
                injects,
                definitions,
                cases: case_list::list(&policy, &cases),
                traced,
            })
        };
        let policy = if is_valid { compile() } else { None };
        diagnostics.iter().for_each(|diagnostic| all_diagnostics.push(diagnostic.clone()));
        Compiled { policy, injects }
    }

    /// The ordinary variables: those that are in no family.
    pub fn variables(&self) -> &[Variable] {
        self.catalog.all()
    }

    pub fn families(&self) -> &Families {
        &self.catalog.families
    }

    /// The source of each variable that has one, and a sample of each family's.
    pub fn all_sources(&self) -> impl Iterator<Item = &Source> {
        let all = self.variables().iter().chain(self.catalog.prototypes().map(|(_, it)| it));
        all.filter_map(|it| it.source.as_ref())
    }

    pub fn reads_vault(&self) -> bool {
        self.all_sources().any(|source| matches!(source, Source::Vault { .. }))
    }

    pub fn is_traced(&self) -> bool {
        self.traced
    }

    /// The rules and data that feed the definitions.
    pub fn secret_inputs(&self) -> &rego::SecretInputs {
        &self.definitions.secret_inputs
    }

    /// The secret values known without I/O: literals, and those taken from `environment`.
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
        let families = self.catalog.prototypes().filter(|(_, prototype)| prototype.is_secret());
        let members = families.flat_map(|(family, _)| {
            let own = environment.iter().filter(|(name, _)| family.reads_env(name));
            own.map(|(_, text)| Secret::new(text.as_str()))
        });
        values.chain(members).collect()
    }

    /// Whether a Check may attach this variable on a route that does not list it. Once any variable
    /// has `hosts`, requests evidently go to several parties, so every secret must name its hosts.
    pub fn attaches_unlisted(&self, variable: &Variable) -> bool {
        variable.hosts.is_some() || !self.catalog.uses_hosts
    }

    /// Whether any rule or definition may read `input.request.body`.
    pub fn reads_body(&self) -> bool {
        let denial = self.denial.iter().map(|rule| &rule.input);
        denial
            .chain([&self.grants.input, &self.definitions.input])
            .any(input::InputPlan::reads_body)
    }

    /// Whether the policy has a `deny.request` case.
    pub fn denies_requests(&self) -> bool {
        self.denial.is_some()
    }

    /// Whether the policy has an `allow.inject` case.
    pub fn injects(&self) -> bool {
        self.injects
    }

    /// Whether the policy has an `allow.request` case.
    pub fn decides_requests(&self) -> bool {
        self.grants.decides_requests()
    }
}
