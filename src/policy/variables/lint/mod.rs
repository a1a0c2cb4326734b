//! Lints for policies that are valid Rego. A mistake that is certain and would loosen access is an
//! error; the rest are warnings.

mod names;
mod unused;

use super::cases::{Case, NameMatch};
use super::catalog::{Catalog, Variable};
use super::member_grants;
use super::placement::Names;
use super::prelude;
use super::protected::Protected;
use super::usage::Usage;
use crate::base::diagnostic::{Diagnostics, suggest};
use crate::model::decision::Grant;
use crate::rego::syntax::ast::Rule;
use crate::rego::{Loc, Policy, Reads};
use std::collections::{BTreeMap, BTreeSet};

/// Claims that do not identify the caller: anyone's token from the same issuer has them.
const IMPERSONAL_CLAIMS: [&str; 6] = ["iss", "aud", "exp", "nbf", "iat", "jti"];

/// Facts about the rest of the configuration, which decide whether a lint is an error or a warning.
#[derive(Clone)]
pub struct LintContext {
    /// Whether every route lists the variables that it may attach.
    pub bound_to_routes: bool,
    /// The union of all routes' variable lists.
    pub listed: Names,
    pub may_gain_routes: bool,
    /// Whether a store or a bundle could add data later.
    pub may_gain_data: bool,
}

struct Lint<'a> {
    policy: &'a Policy,
    catalog: &'a Catalog,
    protected: &'a Protected,
    usage: &'a Usage<'a>,
    /// The source locations of [`Usage::refusing`].
    refusing: BTreeSet<Loc>,
    context: &'a LintContext,
    /// The user's cases, without the prelude's stubs.
    cases: &'a [&'a Case],
    /// False after a compile error, when a case with a computed name appears to grant every
    /// variable.
    names_are_exact: bool,
    /// The `allow.request` cases that can let a request pass, and what each reads.
    requests: Vec<(&'a Rule, Reads)>,
    diagnostics: &'a mut Diagnostics,
}

pub fn check(
    policy: &Policy,
    catalog: &Catalog,
    protected: &Protected,
    cases: &[Case],
    usage: &Usage<'_>,
    context: &LintContext,
    diagnostics: &mut Diagnostics,
) {
    let request = prelude::path(&["allow", "request"]);
    let rules = policy.find(&request).into_iter().flat_map(|(_, group)| group.all_rules());
    let rules = rules.filter(|rule| rule.branches().any(|branch| !branch.value.is_bool(false)));
    let requests = rules.map(|rule| (rule, policy.rules_reads([rule]))).collect();
    let cases_with_stubs = cases;
    let cases: Vec<&Case> = cases.iter().filter(|case| prelude::is_users(&case.rule)).collect();
    let is_valid = !diagnostics.has_errors();
    let mut lint = Lint {
        policy,
        catalog,
        protected,
        usage,
        refusing: usage.refusing.iter().map(|term| term.loc).collect(),
        context,
        cases: &cases,
        names_are_exact: is_valid,
        requests,
        diagnostics,
    };
    // Skip after an error, which may be in the very claim test that a case seems to lack.
    if is_valid {
        lint.unguarded_grants();
    }
    lint.readable_injections();
    lint.opaque_reads(cases_with_stubs);
    if catalog.uses_hosts {
        lint.injections_without_hosts();
    } else if !context.bound_to_routes {
        lint.unbound_injections();
    }
    lint.reads_that_test_the_request();
    lint.misspelt_inputs();
    lint.unusable_exports();
    if policy.is_fully_loaded() {
        lint.unused_rules();
        lint.unknown_names();
        lint.unknown_compared_names();
        lint.unknown_issuers();
        lint.unknown_data();
    }
}

/// Whether the rules read the token's issuer or audience.
fn looks_at_issuer(reads: &Reads) -> bool {
    reads.input(&["issuer"]) || reads.input(&["claims", "iss"]) || reads.input(&["claims", "aud"])
}

fn looks_at_caller(reads: &Reads) -> bool {
    reads.input_paths().any(|path| match path {
        [first, claim, ..] if first == "claims" => !IMPERSONAL_CLAIMS.contains(&claim.as_str()),
        [first, ..] => ["claims", "subject", "consumer"].contains(&first.as_str()),
        [] => true,
    })
}

impl<'a> Lint<'a> {
    /// The cases of `grant` whose `names` are accurate.
    fn cases_of(&self, grant: Grant) -> impl Iterator<Item = &'a Case> + use<'a> {
        let exact = self.names_are_exact;
        let cases = self.cases.iter().copied().filter(move |case| case.grant == grant);
        cases.filter(move |case| exact || case.literal().is_some() || !case.condition_needs_name())
    }

    fn warn(&mut self, loc: Loc, message: impl Into<String>, remedy: impl Into<String>) {
        self.error_if(loc, false, message, remedy);
    }

    fn error_if(
        &mut self,
        loc: Loc,
        is_error: bool,
        what: impl Into<String>,
        remedy: impl Into<String>,
    ) {
        self.diagnostics.push(self.policy.location(loc).error_if(is_error, what, remedy));
    }

    fn name(&self, position: usize) -> &str {
        self.catalog.all().get(position).map_or("", |variable| &variable.name)
    }

    /// Whether `allow.request` is stricter about the caller than `case`, which tests no personal
    /// claim.
    fn relies_on_request(&self, case: &Case) -> bool {
        self.requests.iter().any(|(_, request)| {
            looks_at_caller(request) || (looks_at_issuer(request) && !looks_at_issuer(&case.reads))
        })
    }

    fn unguarded_grants(&mut self) {
        const REMEDY: &str =
            "test `subject` or a claim: anyone can get a token from a public issuer";
        let open = self.requests.iter().filter(|(_, reads)| !looks_at_caller(reads));
        let open: Vec<Loc> = open.map(|(rule, _)| rule.loc).collect();
        let guarded = !self.requests.is_empty() && open.is_empty();
        let denial = prelude::path(&["deny", "request"]);
        let denies = self.policy.find(&denial).is_some();
        let anyone =
            if denies { "any valid token that `deny.request` spares" } else { "any valid token" };
        for loc in open {
            self.warn(loc, format!("this case looks at no claim, so {anyone} passes"), REMEDY);
        }
        for case in
            self.cases.iter().filter(|case| case.may_grant() && !looks_at_caller(&case.reads))
        {
            match case.grant {
                Grant::Read if self.relies_on_request(case) => {
                    self.error_if(
                        case.rule.loc,
                        true,
                        "only `allow.request` guards this grant, and `GetVariables` and REST ignore that rule",
                        "test `subject` or a claim in this case too, or use `allow.inject`",
                    )
                }
                Grant::Inject if guarded => {}
                Grant::Read | Grant::Inject => {
                    self.warn(case.rule.loc, format!("this grant looks at no claim, so {anyone} gets it"), REMEDY);
                }
                Grant::Internal => {}
            }
        }
        let cases = self.cases.iter().map(|case| &case.reads);
        let cases = cases.chain(self.requests.iter().map(|(_, reads)| reads));
        let denial = self.policy.reads_under(&denial);
        let calls: Vec<_> = cases.chain([&denial]).flat_map(|reads| reads.names.clone()).collect();
        for (_, loc) in calls {
            self.error_if(
                loc,
                self.refusing.contains(&loc),
                "`read` is undefined while grants are decided, and an `allow` or `deny` case uses this",
                "move the test into a definition",
            );
        }
    }

    /// Warns of injected secrets that a `read` case could expose. A name that `inject` computes is
    /// hidden only from the callers for whom that `inject` case holds.
    fn readable_injections(&mut self) {
        const NAME_THEM: &str =
            "name the readable variables, or give them a prefix and test for it";
        let injections = self.cases_of(Grant::Inject);
        let opaque = self.cases_of(Grant::Inject).find(|case| {
            case.name_match == NameMatch::Unknown
                && case.written.is_empty()
                && !case.names.is_empty()
        });
        let injected: BTreeMap<usize, &Case> = injections
            .flat_map(|case| case.meant().iter().map(move |name| (*name, case)))
            .collect();
        for case in self.cases_of(Grant::Read).filter(|case| case.name_match > NameMatch::Unknown) {
            if let Some(opaque) = opaque.filter(|_| case.literal().is_none() && !case.uses_name()) {
                let other = self.policy.location(opaque.rule.loc);
                let message = format!(
                    "this lets a caller read what the `allow.inject` case at {other} gives only to others"
                );
                self.warn(case.rule.loc, message, NAME_THEM);
            }
            let protected = self.protected;
            let by_pattern =
                |name: &&usize| !protected.contains_key(name) && !case.written.contains(name);
            for name in case.names.iter().filter(by_pattern).chain(&case.written) {
                let path = prelude::path(&["define", self.name(*name)]);
                for (read, loc) in self.policy.reads_under(&path).names {
                    if let Some(read) = read.filter(|read| {
                        self.catalog.position(read).is_some_and(|at| injected.contains_key(&at))
                    }) {
                        let message = format!(
                            "callers can read `{}`, which is made from the injected `{read}`",
                            self.name(*name)
                        );
                        self.warn(
                            loc,
                            message,
                            "inject the definition too, unless it hides the secret",
                        );
                    }
                }
            }
            if let Some((name, injection)) = case
                .names
                .iter()
                .filter(by_pattern)
                .find_map(|name| Some((*name, injected.get(name)?)))
            {
                let (name, other) = (self.name(name), self.policy.location(injection.rule.loc));
                let message = format!(
                    "this lets a caller read `{name}` whenever the `allow.inject` case at {other} does not hold"
                );
                self.warn(case.rule.loc, message, NAME_THEM);
            }
        }
    }

    /// Warns that a name which cannot be analysed makes every member an injected secret.
    fn opaque_reads(&mut self, cases: &[Case]) {
        let is_pattern = |case: &Case| case.may_grant_members && case.literal().is_none();
        if !self.cases_of(Grant::Read).any(is_pattern) {
            return;
        }
        let names = member_grants::ingredients(self.policy, self.catalog, cases).into_iter();
        for (_, loc) in names.filter(|(name, _)| name.fits_everything()) {
            self.warn(
                loc,
                "an injected definition may read any name here, so no `read` pattern returns a member of a family",
                "build the name in the call, as in `read($\"teams/{claims.team}/key\")`",
            );
        }
    }

    fn reads_that_test_the_request(&mut self) {
        let tests_request = |case: &&&Case| {
            case.reads.input_paths().any(|path| {
                path.first().is_some_and(|first| first == "request" || first == "route")
            })
        };
        for case in self.cases.iter().filter(|case| case.grant == Grant::Read).filter(tests_request)
        {
            let message = "this `read` grant tests the request, which is undefined on `GetVariables` and REST";
            self.warn(case.rule.loc, message, "test claims only, or use `allow.inject`");
        }
    }

    /// The variables among `names` that are attached but have no `hosts`.
    fn without_hosts(&self, names: &'a [usize]) -> impl Iterator<Item = &'a Variable> + use<'a> {
        let all = self.catalog.all();
        let variables = names.iter().filter_map(|name| all.get(*name));
        variables.filter(|variable| variable.hosts.is_none() && variable.is_attached())
    }

    fn injections_without_hosts(&mut self) {
        let LintContext { listed, may_gain_routes, .. } = self.context;
        for case in self.cases_of(Grant::Inject) {
            for Variable { name, .. } in
                self.without_hosts(case.meant()).filter(|one| !listed.list(&one.name))
            {
                self.error_if(
                    case.rule.loc,
                    !may_gain_routes,
                    format!("`{name}` has no `hosts` and other variables do, so it is attached only on a route that lists it"),
                    "set its `hosts`, `[\"*\"]` for any, or name it in `variables` of a route's `ezoidc`",
                );
            }
        }
    }

    fn unbound_injections(&mut self) {
        for case in self.cases_of(Grant::Inject) {
            let tests_target =
                case.reads.input(&["request", "host"]) || case.reads.input(&["route"]);
            if let Some(variable) = self.without_hosts(&case.names).next().filter(|_| !tests_target)
            {
                let what = match case.name_match {
                    NameMatch::Unknown => "what this case injects".to_owned(),
                    _ => format!("`{}`", variable.name),
                };
                let message = format!(
                    "{what} is bound to no host or route, so it goes to any upstream that the caller picks"
                );
                self.warn(
                    case.rule.loc,
                    message,
                    "set `hosts` on the variable, or list `variables` on each route",
                );
            }
        }
    }

    /// Warns of a variable that does not exist. A search for a similar name scans all names, so only
    /// the first warnings get a suggestion.
    fn unknown_variable(&mut self, loc: Loc, name: &str) {
        const MAX_SUGGESTIONS: usize = 100;
        let families = &self.catalog.families;
        if let Some(owner) = families.owner_of_id(name) {
            let message = format!("`{name}` is refused, since its id is that of `{owner}`");
            return self.warn(loc, message, format!("write `{owner}`"));
        } else if families.all().iter().any(|family| *family.label == *name) {
            let remedy = "test the name, as in `allow.read(name) if startswith(name, ...)`";
            return self.warn(
                loc,
                format!("`{name}` is a family, and grants are for its members"),
                remedy,
            );
        }
        let is_wanted = self.diagnostics.iter().nth(MAX_SUGGESTIONS).is_none();
        let known = self.catalog.all().iter().take_while(|_| is_wanted);
        let known = known.map(|variable| &*variable.name);
        let remedy = suggest(name, known, "add it to `variables`, or define it");
        self.warn(loc, format!("there is no variable `{name}`"), remedy);
    }

    fn unknown_names(&mut self) {
        let (policy, catalog) = (self.policy, self.catalog);
        for case in self.cases {
            if let Some(name) = case.literal().filter(|_| !case.may_grant()) {
                self.unknown_variable(case.rule.loc, name);
            }
        }
        let definitions = prelude::path(&["define"]);
        for rule in policy.rules_under(&definitions) {
            for (name, loc) in policy.rules_reads([rule]).names {
                if let Some(name) = name.filter(|name| !catalog.has_source(name)) {
                    let sourced = catalog.all().iter().filter(|variable| variable.source.is_some());
                    let remedy = suggest(
                        &name,
                        sourced.map(|variable| &*variable.name),
                        "`read` sees `variables`, and not definitions",
                    );
                    self.warn(loc, format!("`variables` gives `{name}` no value"), remedy);
                }
            }
        }
        for variable in catalog
            .all()
            .iter()
            .filter(|variable| variable.source.is_none() && variable.definition.is_none())
        {
            self.diagnostics.push(variable.location.warning(
                format!("`{}` has no value", variable.name),
                "give it a `value`, or define it",
            ));
        }
    }
}
