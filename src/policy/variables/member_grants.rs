//! Decides the grants of families' members.
//!
//! Ordinary variables are known at load, where each case is narrowed to its names. A member is
//! known only once a request names it, so here the names are an input of the query.

use super::cases::{Case, NameMatch};
use super::catalog::Catalog;
use super::naming::{self, Template};
use super::prelude;
use crate::base::diagnostic::Diagnostics;
use crate::model::decision::Grant;
use crate::rego::syntax::ast::{Callee, Iteration, Statement, StatementKind, Term, TermKind};
use crate::rego::{Finding, GroupId, Loc, Policy, Program, Query, Value, value};
use std::collections::{BTreeMap, BTreeSet};

/// The `input` key that holds the names to decide.
pub const MEMBERS: &str = "ezauthz:members";

pub struct MemberGrants {
    /// Evaluates to one array of names for each of `meanings`.
    pub program: Program,
    meanings: Vec<Meaning>,
    /// Evaluates to texts, in nested collections. Each member that the caller may read starts with
    /// one of them.
    pub readable_prefixes: Program,
    /// The names that the definitions of injected variables may read.
    ingredients: Vec<Template>,
    /// The branches of the cases that can grant no member.
    unrelated: BTreeSet<Loc>,
}

/// What it means that a name is in one part of the result.
enum Meaning {
    Granted(Grant),
    /// A `read` case holds, and has these names as literals.
    ReadByName(BTreeSet<String>),
    /// An `inject` case is about the name, for some caller, if the name also fits these.
    Injected(Vec<Template>),
}

/// A member's grant, and whether it is lower than a `read` pattern would have it.
pub struct MemberGrant {
    pub grant: Grant,
    pub is_lowered: bool,
}

/// Builds `[name | some name in input[MEMBERS]; <statements>]`.
fn members_where(name: &Term, statements: Vec<Statement>) -> Term {
    let collection = Policy::input(name.loc, &[MEMBERS.into()]);
    let each = Iteration { key: None, value: name.clone(), collection };
    let each = Statement::new(name.loc, StatementKind::SomeIn(each));
    Term::array_of(name.clone(), std::iter::once(each).chain(statements).collect())
}

/// The members for which `statements`, which are some of the case's, hold.
fn members_of_case(policy: &mut Policy, case: &Case, mut statements: Vec<Statement>) -> Term {
    let loc = case.rule.loc;
    match case.rule.params.first() {
        Some(param) if param.as_var().is_some() => members_where(param, statements),
        param => {
            let name = policy.variable(loc);
            if let Some(literal) = param.filter(|param| param.as_const().is_some()) {
                let is_it = StatementKind::Unify(name.clone(), literal.clone());
                statements.insert(0, Statement::new(loc, is_it));
            }
            members_where(&name, statements)
        }
    }
}

/// The members that an `inject` case is about, whether or not it holds for this caller.
fn injected_by(policy: &mut Policy, case: &Case) -> (Term, Meaning) {
    if case.name_match == NameMatch::Unknown {
        let rules = policy.rules_of(&case.reads).into_iter().chain([&case.rule]);
        let mentioned = value::array(rules.flat_map(naming::mentioned));
        return (Term::constant(case.rule.loc, mentioned), Meaning::Injected(Vec::new()));
    }
    let [early, late] = case.split(policy, &case.plain_statements());
    let templates = Template::all(&late, |term| case.is_name(term));
    (members_of_case(policy, case, early), Meaning::Injected(templates))
}

/// What the names that a `read` case grants start with. It is empty if the caller fails one of the
/// statements that have no variable.
fn readable_prefix(case: &Case) -> Term {
    let statements = case.plain_statements();
    let anchors = naming::anchors(&statements, |term| case.is_name(term));
    // One that depends on the caller is the narrower.
    let anchor = anchors.into_iter().min_by_key(|anchor| anchor.as_const().is_some());
    let anchor = case.rule.params.first().filter(|_| case.literal().is_some()).or(anchor);
    let anchor = anchor.cloned().unwrap_or_else(|| Term::constant(case.rule.loc, ""));
    let closed = statements.iter().filter(|statement| statement.variables().is_empty());
    Term::array_of(anchor, closed.cloned().collect())
}

/// The names that the definitions of injected variables may read.
pub fn ingredients(policy: &Policy, catalog: &Catalog, cases: &[Case]) -> Vec<(Template, Loc)> {
    let injections =
        cases.iter().filter(|it| it.grant == Grant::Inject && prelude::is_users(&it.rule));
    let injected: BTreeSet<usize> = injections.flat_map(|case| case.names.clone()).collect();
    let variables = injected.into_iter().filter_map(|position| catalog.all().get(position));
    let read = variables.flat_map(|variable| {
        Template::read_by(policy, &prelude::path(&["define", &variable.name]))
    });
    read.collect()
}

impl MemberGrants {
    /// `None` if there is no family, or an error has been reported.
    pub fn compile(
        policy: &mut Policy,
        catalog: &Catalog,
        cases: &[Case],
        diagnostics: &mut Diagnostics,
    ) -> Option<Self> {
        catalog.families.all().first()?;
        let (related, unrelated): (Vec<&Case>, Vec<_>) =
            cases.iter().partition(|case| case.may_grant_members);
        // As for ordinary variables, the function itself is called if a case can give `false`, or
        // if each case must be shown as it is written.
        let called: BTreeMap<(Grant, GroupId), Loc> = related
            .iter()
            .filter(|case| case.condition.is_none() || policy.traced)
            .map(|case| ((case.grant, case.function), case.rule.loc))
            .collect();
        let mut parts = Vec::new();
        for ((grant, function), loc) in &called {
            let name = policy.variable(*loc);
            let call = TermKind::Call(Callee::Function(*function), vec![name.clone()]);
            let holds = vec![Statement::test(Term::new(*loc, call))];
            parts.push((members_where(&name, holds), Meaning::Granted(*grant)));
        }
        for case in &related {
            let statements = case.plain_statements();
            let written = naming::written_names(&statements, |term| case.is_name(term));
            let written = written.into_iter().chain(case.literal()).map(str::to_owned);
            let written: BTreeSet<String> = written.collect();
            if case.grant == Grant::Read && case.condition.is_some() && !written.is_empty() {
                let holds = members_of_case(policy, case, statements.clone());
                parts.push((holds, Meaning::ReadByName(written)));
            }
            if !called.contains_key(&(case.grant, case.function)) {
                parts.push((
                    members_of_case(policy, case, statements),
                    Meaning::Granted(case.grant),
                ));
            }
            if case.grant == Grant::Inject {
                parts.push(injected_by(policy, case));
            }
        }
        let (parts, meanings) = parts.into_iter().unzip();
        let reads = related.iter().filter(|case| case.grant == Grant::Read);
        let loc = related.first().map(|case| case.rule.loc).unwrap_or_default();
        let query = |parts| Query::of(Term::new(loc, TermKind::Array(parts)));
        let prefixes = query(reads.map(|case| readable_prefix(case)).collect());
        let unrelated = unrelated.iter().flat_map(|case| case.rule.branches());
        Some(Self {
            program: policy.compile(&query(parts), diagnostics)?,
            meanings,
            readable_prefixes: policy.compile(&prefixes, diagnostics)?,
            ingredients: ingredients(policy, catalog, cases).into_iter().map(|it| it.0).collect(),
            unrelated: unrelated.map(|branch| branch.loc).collect(),
        })
    }

    /// Whether a trace finding is worth showing: not if it tries a member in a case for other names.
    pub fn is_relevant(&self, finding: &Finding, catalog: &Catalog) -> bool {
        let mut names = value::items(&finding.args).filter_map(value::as_str);
        !self.unrelated.contains(&finding.branch)
            || names.all(|name| catalog.families.of(name).is_none())
    }

    /// Reads the result of [`Self::program`]. `is_secret` says whether a member is a secret.
    pub fn grants<'a>(
        &self,
        result: &'a Value,
        is_secret: impl Fn(&str) -> bool,
    ) -> BTreeMap<&'a str, MemberGrant> {
        let mut highest = BTreeMap::new();
        let (mut by_name, mut injected) = (BTreeSet::new(), BTreeSet::new());
        for (meaning, names) in self.meanings.iter().zip(value::items(result)) {
            let names = value::items(names).filter_map(value::as_str);
            match meaning {
                Meaning::Granted(grant) => names.for_each(|name| {
                    let held = highest.entry(name).or_insert(*grant);
                    *held = (*held).max(*grant);
                }),
                Meaning::ReadByName(written) => {
                    by_name.extend(names.filter(|name| written.contains(*name)))
                }
                Meaning::Injected(templates) => {
                    injected.extend(names.filter(|name| templates.iter().all(|it| it.fits(name))))
                }
            }
        }
        let protect = |(name, held): (&'a str, Grant)| {
            let grant = match held {
                Grant::Read if by_name.contains(name) => held,
                Grant::Read if injected.contains(name) => Grant::Inject,
                Grant::Read
                    if is_secret(name) && self.ingredients.iter().any(|it| it.fits(name)) =>
                {
                    Grant::Internal
                }
                _ => held,
            };
            (name, MemberGrant { grant, is_lowered: grant != held })
        };
        highest.into_iter().map(protect).collect()
    }
}

/// The texts in the result of [`MemberGrants::readable_prefixes`].
pub fn prefixes(result: &Value) -> BTreeSet<String> {
    let anchors = value::items(result).flat_map(value::items);
    let texts = anchors.flat_map(|anchor| {
        let values = value::fields(anchor).map(|(_, field)| field);
        value::items(anchor).chain(values).chain([anchor])
    });
    texts.filter_map(value::as_str).map(str::to_owned).collect()
}
