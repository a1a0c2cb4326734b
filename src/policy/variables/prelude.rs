//! The rules and data that package `ezoidc` provides before the user's policy is added.

use crate::base::diagnostic::Diagnostics;
use crate::policy::host;
use crate::rego::syntax::ast::Rule;
use crate::rego::{Data, Policy, PrivatePackage, Source, Value, value};

const PACKAGE: PrivatePackage = PrivatePackage { name: "ezoidc", setting: "policy" };

/// These are rules, so that `issuer = "github"` is a comparison and not an assignment.
const PRELUDE: &str = "
issuer := input.issuer
subject := input.subject
audience := input.claims.aud
claims := input.claims
params := input.params
issuers := data.issuers
variables[variable.name][field] := variable[field] if some variable in input.variables
";
const READ_ONLY: [&str; 6] = ["issuer", "subject", "audience", "claims", "params", "issuers"];

/// An issuer as the policy sees it in `data.issuers`.
#[derive(Clone)]
pub struct PublicIssuer {
    pub name: String,
    pub url: String,
    pub jwks_uri: Option<String>,
}

/// The path of `keys` under package `ezoidc`.
pub fn path(keys: &[&str]) -> Vec<Value> {
    std::iter::once(&PACKAGE.name).chain(keys).map(|key| Value::from(*key)).collect()
}

pub fn is_users(rule: &Rule) -> bool {
    rule.loc.source != 0
}

/// The rules that the user has written in `policy`.
pub fn own_rules(policy: &Policy) -> Vec<&Rule> {
    policy.rules_under(&path(&[])).filter(|rule| is_users(rule)).collect()
}

pub fn load(
    policy: Option<&Source>,
    modules: &[Source],
    data: Data,
    issuers: &[PublicIssuer],
    diagnostics: &mut Diagnostics,
) -> Policy {
    let data = data.into_value();
    let attempt = |prelude: &str| {
        let own =
            std::iter::once(Source::file("ezauthz's prelude", prelude)).chain(policy.cloned());
        let sources =
            own.map(|source| source.in_private_package(PACKAGE)).chain(modules.iter().cloned());
        let mut diagnostics = Diagnostics::default();
        (
            Policy::load(sources.collect(), data.clone(), host::functions(), &mut diagnostics),
            diagnostics,
        )
    };
    let (mut policy, mut own) = attempt(PRELUDE);
    // A policy may call a grant function that has no cases, so retry with stubs. Stubs added up
    // front would be blamed for conflicting with any malformed case of the user's.
    if own.has_errors() && policy.find(&path(&["allow"])).is_none() {
        let absent = ["read", "inject", "internal"]
            .into_iter()
            .filter(|name| policy.groups_under(&path(&["allow", name])).next().is_none());
        let cases: String = absent.map(|name| format!("allow.{name}(_) if false\n")).collect();
        (policy, own) = attempt(&(PRELUDE.to_owned() + &cases));
    }
    own.iter().for_each(|diagnostic| diagnostics.push(diagnostic.clone()));
    let described = issuers.iter().map(|issuer| {
        let fields = [
            ("name", Some(&issuer.name)),
            ("issuer", Some(&issuer.url)),
            ("jwks_uri", issuer.jwks_uri.as_ref()),
        ];
        (
            issuer.name.as_str(),
            value::object(fields.into_iter().filter_map(|(key, text)| Some((key, text?.as_str())))),
        )
    });
    // Issuers such as GitLab send booleans as strings. Other input keeps Rego's meaning: a caller
    // who could make a header count as false would get past a `not`.
    policy.follow_string_booleans("claims", false_claim_advice);
    policy.set_default_data("version", env!("CARGO_PKG_VERSION").into());
    policy.set_default_data("issuers", value::object(described));

    for name in READ_ONLY {
        for rule in policy.rules_under(&path(&[name])).filter(|rule| is_users(rule)) {
            diagnostics.push(policy.location(rule.loc).error(
                format!("ezauthz sets `{name}`, so a policy cannot"),
                "rename this rule, or move the comparison into the body of a case",
            ));
        }
    }
    policy
}

/// The warning logged when a bare test fails on `"false"`. `test` is the statement's source text.
fn false_claim_advice(test: &str) -> String {
    let is_plain = test.contains("claims") && !test.contains(char::is_whitespace);
    let claim = if is_plain { test } else { "claims.NAME" };
    format!(
        "the claim is the string \"false\", so this test of it does not hold; write `{claim} == \"true\"`"
    )
}
