//! The cases of `allow.read`, `allow.inject` and `allow.internal`.
//!
//! Asking each function about each name would cost cases times variables. So each case is split
//! at load into the names that it can grant and a condition on the caller.

use super::catalog::Catalog;
use super::prelude;
use crate::decision::Grant;
use crate::diagnostic::Diagnostics;
use crate::rego::ast::{Body, Iteration, Rule, Shape, Statement, StatementKind, Term, TermKind};
use crate::rego::{GroupId, GroupKind, Guard, Host, Policy, Query, Reads, Value, value};
use std::collections::BTreeSet;
use std::time::{Duration, SystemTime};

/// How long the load may spend on working out one case's names.
const NARROWING_LIMIT: Duration = Duration::from_secs(2);

/// One case of a grant function.
pub struct Case {
    pub grant: Grant,
    pub rule: Rule,
    /// The positions of the variables that it can grant.
    pub names: Vec<usize>,
    pub reads: Reads,
    pub function: GroupId,
    /// What is left to test on a request. `None` if only calling the function will do.
    pub condition: Option<Vec<Statement>>,
}

impl Case {
    pub fn literal(&self) -> Option<&str> {
        self.rule.params.first().and_then(Term::as_str)
    }

    pub fn condition_needs_name(&self) -> bool {
        self.condition
            .iter()
            .flatten()
            .any(|statement| variables(statement).iter().any(|term| self.is_name(term)))
    }

    fn is_name(&self, term: &Term) -> bool {
        matches!((&term.kind, self.rule.params.first().map(|param| &param.kind)), (TermKind::Var(one), Some(TermKind::Var(other))) if one == other)
    }
}

pub fn variables(statement: &Statement) -> Vec<&Term> {
    let mut found = Vec::new();
    statement.walk(&mut |term| {
        found.extend(Some(term).filter(|term| matches!(term.kind, TermKind::Var(_))))
    });
    found
}

/// `[name | some name in <names>; <statements>]`
pub fn names_where(
    name: &Term,
    names: &[usize],
    catalog: &Catalog,
    statements: Vec<Statement>,
) -> Term {
    let names = names
        .iter()
        .filter_map(|position| catalog.all().get(*position))
        .map(|variable| variable.key.clone());
    let each = Iteration {
        key: None,
        value: name.clone(),
        collection: Term::constant(name.loc, value::array(names)),
    };
    let body =
        std::iter::once(Statement::new(name.loc, StatementKind::SomeIn(each))).chain(statements);
    Term::comprehension(Shape::Array, name.clone(), Body::of(body.collect()))
}

pub fn positions<'a>(names: &'a Value, catalog: &'a Catalog) -> impl Iterator<Item = usize> + 'a {
    value::items(names).filter_map(|name| catalog.position(value::as_str(name)?))
}

pub fn find(policy: &Policy, catalog: &Catalog, found: &mut Diagnostics) -> Vec<Case> {
    let mut cases = Vec::new();
    if let Some((_, whole)) = policy.find(&prelude::path(&["allow"])) {
        let remedy = "write `allow.request if ...`, or `allow.read(name) if ...`";
        found.push(
            policy
                .place(whole.loc)
                .error("`allow` holds the grants, and cannot be a rule itself", remedy),
        );
    }
    let request = prelude::path(&["allow", "request"]);
    for group in policy
        .groups_under(&request)
        .filter(|group| group.path != request || group.kind != GroupKind::Complete)
    {
        found.push(
            policy.place(group.loc).error(
                "`allow.request` takes no arguments or keys",
                "write `allow.request if ...`",
            ),
        );
    }
    for grant in [Grant::Read, Grant::Inject, Grant::Internal] {
        let name = grant.name();
        let path = prelude::path(&["allow", name]);
        for group in policy.groups_under(&path) {
            match policy.find(&path).filter(|_| group.kind == GroupKind::Function { arity: 1 }) {
                Some((function, _)) => {
                    let grants = |rule: &&Rule| {
                        !rule.default || rule.first.value.as_const() != Some(&false.into())
                    };
                    let rules = group.all_rules().filter(grants);
                    cases.extend(rules.map(|rule| {
                        case(policy, catalog, grant, function, rule, !found.has_errors())
                    }));
                }
                None => found.push(policy.place(group.loc).error(
                    format!("`allow.{name}` takes one argument, the name of a variable"),
                    format!("write `allow.{name}(\"name\") if ...`"),
                )),
            }
        }
    }
    cases
}

fn case(
    policy: &Policy,
    catalog: &Catalog,
    grant: Grant,
    function: GroupId,
    rule: &Rule,
    can_run: bool,
) -> Case {
    let statements: Vec<Statement> =
        rule.branches().flat_map(|branch| branch.body.statements.clone()).collect();
    let reads = policy.rules_reads([rule]);
    let plain = !rule.default
        && rule.otherwise.is_empty()
        && rule.first.value.as_const() == Some(&true.into());
    let names = (0..catalog.all().len()).collect();
    let mut case = Case { grant, rule: rule.clone(), names, reads, function, condition: None };
    match rule.params.first().map(|param| (param, &param.kind)) {
        Some((_, TermKind::Const(name))) => {
            case.names =
                value::as_str(name).and_then(|name| catalog.position(name)).into_iter().collect();
            case.condition = plain.then_some(statements);
        }
        Some((param, TermKind::Var(_))) if plain => {
            let is_about_name = |statement: &Statement| {
                !case.reads.impure
                    || (variables(statement).iter().all(|term| case.is_name(term))
                        && !policy.reads(std::slice::from_ref(statement), &[]).impure)
            };
            let (early, rest): (Vec<_>, Vec<_>) =
                statements.iter().cloned().partition(is_about_name);
            // So that the interpreter does not try every name for each of many cases.
            let (guard, all) = (Guard::on(|term| case.is_name(term), &early), catalog.all());
            case.names.retain(|at| {
                all.get(*at).is_some_and(|one| guard.holds(std::slice::from_ref(&one.key)))
            });
            let query = Query {
                body: Body::default(),
                value: names_where(param, &case.names, catalog, early.clone()),
            };
            // Whatever goes wrong here is left for the request, or for the errors of the load.
            let program = (can_run && !early.is_empty())
                .then(|| policy.compile(&query, &mut Diagnostics::default()));
            let host = Host::at(SystemTime::UNIX_EPOCH);
            match program.flatten().map(|program| program.evaluate(None, host, NARROWING_LIMIT).0) {
                Some(Ok(Some(names))) => {
                    case.names =
                        positions(&names, catalog).collect::<BTreeSet<_>>().into_iter().collect();
                    case.condition = Some(rest);
                }
                _ => case.condition = Some(statements),
            }
        }
        _ => {}
    }
    case
}
