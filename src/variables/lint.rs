//! Warnings about policies that load, and probably do not do what was meant.

mod names;

use super::cases::Case;
use super::catalog::Catalog;
use super::{input, prelude};
use crate::decision::Grant;
use crate::diagnostic::{Diagnostics, nearest, suggest};
use crate::rego::ast::{Doc, Rule, TermKind};
use crate::rego::{Policy, Reads, Value, value};
use std::collections::BTreeMap;

/// Claims that every token from an issuer can have, whoever asks for it.
const IMPERSONAL_CLAIMS: [&str; 6] = ["iss", "aud", "exp", "nbf", "iat", "jti"];
const UNDER_ALLOW: [&str; 4] = ["read", "inject", "internal", "request"];

struct Lint<'a> {
    policy: &'a Policy,
    catalog: &'a Catalog,
    /// The user's own, without the stand-ins of the prelude.
    cases: &'a [&'a Case],
    /// After an error, a case with a computed name is taken to grant every variable.
    names_are_exact: bool,
    /// The `allow.request` cases that can let a request pass, and what each reads.
    requests: Vec<(&'a Rule, Reads)>,
    found: &'a mut Diagnostics,
}

pub fn check(
    policy: &Policy,
    catalog: &Catalog,
    cases: &[Case],
    bound_to_routes: bool,
    found: &mut Diagnostics,
) {
    let request = prelude::path(&["allow", "request"]);
    let rules = policy.find(&request).into_iter().flat_map(|(_, group)| group.all_rules());
    let rules = rules.filter(|rule| {
        rule.branches().any(|branch| branch.value.as_const() != Some(&false.into()))
    });
    let requests = rules.map(|rule| (rule, policy.rules_reads([rule]))).collect();
    let cases: Vec<&Case> = cases.iter().filter(|case| prelude::is_users(&case.rule)).collect();
    let is_valid = !found.has_errors();
    let mut lint =
        Lint { policy, catalog, cases: &cases, names_are_exact: is_valid, requests, found };
    // The error may be the very claim that a case seems to lack.
    if is_valid {
        lint.unguarded_grants();
    }
    lint.readable_injections();
    if !bound_to_routes {
        lint.unbound_injections();
    }
    lint.reads_that_test_the_request();
    lint.misspelt_rules();
    lint.unusable_exports();
    if policy.is_whole() {
        lint.unknown_names();
        lint.unknown_compared_names();
        lint.unknown_issuers();
        lint.unknown_data();
    }
}

fn looks_at_caller(reads: &Reads) -> bool {
    reads.input_paths().any(|path| match path {
        [first, claim, ..] if first == "claims" => !IMPERSONAL_CLAIMS.contains(&claim.as_str()),
        [first, ..] => ["claims", "subject", "consumer"].contains(&first.as_str()),
        [] => true,
    })
}

impl<'a> Lint<'a> {
    /// The cases of one grant whose `names` can be trusted.
    fn cases_of(&self, grant: Grant) -> impl Iterator<Item = &'a Case> + use<'a> {
        let exact = self.names_are_exact;
        let cases = self.cases.iter().copied().filter(move |case| case.grant == grant);
        cases.filter(move |case| exact || case.literal().is_some() || !case.condition_needs_name())
    }

    fn warn(&mut self, rule: &Rule, message: String, remedy: impl Into<String>) {
        self.found.push(self.policy.place(rule.loc).warning(message, remedy));
    }

    fn name(&self, position: usize) -> &str {
        self.catalog.all().get(position).map_or("", |variable| &variable.name)
    }

    fn unguarded_grants(&mut self) {
        const REMEDY: &str =
            "test `subject` or a claim: anyone can get a token from a public issuer";
        let open: Vec<&Rule> = self
            .requests
            .iter()
            .filter(|(_, reads)| !looks_at_caller(reads))
            .map(|(rule, _)| *rule)
            .collect();
        let guarded = !self.requests.is_empty() && open.is_empty();
        for rule in open {
            self.warn(
                rule,
                "this case looks at no claim, so any valid token passes".to_owned(),
                REMEDY,
            );
        }
        for case in
            self.cases.iter().filter(|case| !case.names.is_empty() && !looks_at_caller(&case.reads))
        {
            match case.grant {
                Grant::Read if !self.requests.is_empty() => self.warn(
                    &case.rule,
                    "only `allow.request` seems to guard this grant, and `GetVariables` and REST ignore that rule".to_owned(),
                    "test `subject` or a claim in this case, or use `allow.inject`",
                ),
                Grant::Inject if guarded => {}
                Grant::Read | Grant::Inject => {
                    self.warn(&case.rule, "this grant looks at no claim, so any valid token gets it".to_owned(), REMEDY);
                }
                Grant::Internal => {}
            }
        }
        let cases = self
            .cases
            .iter()
            .map(|case| &case.reads)
            .chain(self.requests.iter().map(|(_, reads)| reads));
        for (_, loc) in cases.flat_map(|reads| &reads.variables) {
            let message =
                "`read` is undefined while grants are decided, and an `allow` case uses this";
            self.found
                .push(self.policy.place(*loc).warning(message, "move the test into a definition"));
        }
    }

    /// `inject` beats `read` only for the callers and requests for which its own case holds.
    fn readable_injections(&mut self) {
        let injections = self.cases_of(Grant::Inject);
        let injected: BTreeMap<usize, &Case> =
            injections.flat_map(|case| case.names.iter().map(move |name| (*name, case))).collect();
        for case in self.cases_of(Grant::Read) {
            for name in &case.names {
                let path = prelude::path(&["define", self.name(*name)]);
                for (read, loc) in self.policy.rules_reads(self.policy.rules_under(&path)).variables
                {
                    if let Some(read) = read.filter(|read| {
                        self.catalog.position(read).is_some_and(|at| injected.contains_key(&at))
                    }) {
                        let message = format!(
                            "callers can read `{}`, which is made from the injected `{read}`",
                            self.name(*name)
                        );
                        self.found.push(self.policy.place(loc).warning(
                            message,
                            "inject the definition too, unless it hides the secret",
                        ));
                    }
                }
            }
            if let Some((name, injection)) =
                case.names.iter().find_map(|name| Some((*name, injected.get(name)?)))
            {
                let (name, other) = (self.name(name), self.policy.place(injection.rule.loc));
                let message = format!(
                    "this lets a caller read `{name}` whenever the `allow.inject` case at {other} does not hold"
                );
                self.warn(
                    &case.rule,
                    message,
                    "name the readable variables, or give them a prefix and test for it",
                );
            }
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
            let message = "this `read` grant tests the request, which is undefined on `GetVariables` and REST".to_owned();
            self.warn(&case.rule, message, "test claims only, or use `allow.inject`");
        }
    }

    /// Data is fixed at load, so a path that is not in it is always undefined.
    fn unknown_data(&mut self) {
        for rule in
            self.policy.rules_under(&prelude::path(&[])).filter(|rule| prelude::is_users(rule))
        {
            rule.walk(&mut |term| {
                let TermKind::Doc(Doc::Base, keys) = &term.kind else { return };
                let path: Vec<_> =
                    keys.iter().map_while(|key| key.as_str().map(Value::from)).collect();
                if self.policy.stored(&path).is_none() {
                    let message =
                        format!("no rule or data file has `data.{}`", value::path_text(&path));
                    self.found.push(
                        self.policy
                            .place(term.loc)
                            .warning(message, "correct the path, or add it in `policy_files`"),
                    );
                }
            });
        }
    }

    fn unbound_injections(&mut self) {
        for case in self.cases_of(Grant::Inject) {
            let is_unbound = |name: &&usize| {
                self.catalog
                    .all()
                    .get(**name)
                    .is_some_and(|v| v.hosts.is_none() && v.header.is_some())
            };
            let tests_target =
                case.reads.input(&["request", "host"]) || case.reads.input(&["route"]);
            if let Some(name) = case.names.iter().find(is_unbound).filter(|_| !tests_target) {
                let message = format!(
                    "`{}` is bound to no host or route, so it goes to any upstream that the caller picks",
                    self.name(*name)
                );
                self.warn(
                    &case.rule,
                    message,
                    "set `hosts` on the variable, or list `variables` on each route",
                );
            }
        }
    }

    fn misspelt_rules(&mut self) {
        let package = prelude::path(&[]);
        for rule in self.policy.rules_under(&package).filter(|rule| prelude::is_users(rule)) {
            let meant =
                match rule.path.iter().filter_map(value::as_str).collect::<Vec<_>>().as_slice() {
                    ["allow", name, ..] if !UNDER_ALLOW.contains(name) => {
                        nearest(name, UNDER_ALLOW).map(|near| format!("allow.{near}"))
                    }
                    [name, _, ..] => nearest(name, ["allow", "define"])
                        .filter(|near| near != name)
                        .map(str::to_owned),
                    _ => None,
                };
            if let Some(meant) = meant {
                self.warn(
                    rule,
                    format!("ezauthz does not use `{}`", value::path_text(&rule.path)),
                    format!("did you mean `{meant}`?"),
                );
            }
        }
        let cases = self.cases.iter().map(|case| (&case.rule, &case.reads));
        for (rule, reads) in cases.chain(self.requests.iter().map(|(rule, reads)| (*rule, reads))) {
            for (name, known) in reads.input_paths().filter_map(input::misspelt) {
                let remedy = suggest(name, known, "see the inputs in docs/policy.md");
                self.found.push(
                    self.policy
                        .place(rule.loc)
                        .warning(format!("the input has no `{name}` there"), remedy),
                );
            }
        }
    }

    /// Each search for a near name reads them all, so only the first findings get one.
    fn remedy_for_unknown(&self, name: &str) -> String {
        const MAX_SUGGESTIONS: usize = 100;
        let is_wanted = self.found.iter().nth(MAX_SUGGESTIONS).is_none();
        let known = self.catalog.all().iter().take_while(|_| is_wanted);
        suggest(name, known.map(|variable| &*variable.name), "add it to `variables`, or define it")
    }

    fn unknown_names(&mut self) {
        let (policy, catalog) = (self.policy, self.catalog);
        for case in self.cases {
            if let Some(name) = case.literal().filter(|_| case.names.is_empty()) {
                self.warn(
                    &case.rule,
                    format!("there is no variable `{name}`"),
                    self.remedy_for_unknown(name),
                );
            }
        }
        let definitions = prelude::path(&["define"]);
        for rule in policy.rules_under(&definitions) {
            for (name, loc) in policy.rules_reads([rule]).variables {
                let has_source = |name: &str| {
                    catalog
                        .position(name)
                        .and_then(|at| catalog.all().get(at))
                        .is_some_and(|v| v.source.is_some())
                };
                if let Some(name) = name.filter(|name| !has_source(name)) {
                    let sourced = catalog.all().iter().filter(|variable| variable.source.is_some());
                    let remedy = suggest(
                        &name,
                        sourced.map(|variable| &*variable.name),
                        "`read` sees `variables`, and not definitions",
                    );
                    self.found.push(
                        policy
                            .place(loc)
                            .warning(format!("`variables` gives `{name}` no value"), remedy),
                    );
                }
            }
        }
        for variable in catalog
            .all()
            .iter()
            .filter(|variable| variable.source.is_none() && variable.definition.is_none())
        {
            self.found.push(variable.place.warning(
                format!("`{}` has no value", variable.name),
                "give it a `value`, or define it",
            ));
        }
    }
}
