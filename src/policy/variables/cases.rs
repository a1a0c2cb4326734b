//! Analyses the cases (single rules) of `allow.read`, `allow.inject` and `allow.internal`.
//!
//! Calling each function for each variable would cost cases times variables per request. So each
//! case is split at load into the names that it can grant and a condition on the caller.

use super::catalog::Catalog;
use super::naming::{self, Template};
use super::prelude;
use crate::base::diagnostic::Diagnostics;
use crate::model::decision::Grant;
use crate::rego::syntax::ast::{Iteration, Rule, Statement, StatementKind, Term, TermKind};
use crate::rego::{
    EvalEnv, GroupId, GroupKind, Policy, Prefilter, Query, Reads, Value, VarId, value,
};
use std::collections::BTreeSet;
use std::time::{Duration, SystemTime};

/// The time limit for evaluating, at load, which names one case can grant.
const NARROWING_LIMIT: Duration = Duration::from_secs(2);

/// One case of a grant function.
pub struct Case {
    pub grant: Grant,
    pub rule: Rule,
    /// The catalog positions of the variables that this case can grant.
    pub names: Vec<usize>,
    /// The subset of `names` written as literals in the case or, for `inject`, in the rules it
    /// uses.
    pub written: Vec<usize>,
    /// False if it is evident that the case grants no member of a family.
    pub may_grant_members: bool,
    pub name_match: NameMatch,
    pub reads: Reads,
    pub function: GroupId,
    /// The statements left to test at request time. `None` if the function itself must be called.
    pub condition: Option<Vec<Statement>>,
}

/// How a case selects variable names, from the least precisely known to the most.
#[derive(Clone, Copy, PartialEq, Eq, PartialOrd, Ord)]
pub enum NameMatch {
    /// The names are computed in a way that cannot be analysed at load.
    Unknown,
    /// The names match a template whose gaps depend on the caller.
    ByTemplate,
    /// The names are literals, or match a pattern that is the same for every caller.
    ByConstant,
}

impl Case {
    pub fn literal(&self) -> Option<&str> {
        self.rule.params.first().and_then(Term::as_str)
    }

    /// The variables that the case is known to target: `names`, or only `written` if the names
    /// cannot be analysed.
    pub fn meant(&self) -> &[usize] {
        if self.name_match == NameMatch::Unknown { &self.written } else { &self.names }
    }

    pub fn may_grant(&self) -> bool {
        !self.names.is_empty() || self.may_grant_members
    }

    pub fn condition_needs_name(&self) -> bool {
        self.condition.iter().flatten().any(|statement| self.mentions_name(statement))
    }

    /// The parameter, if it is a variable.
    fn name_variable(&self) -> Option<VarId> {
        self.rule.params.first()?.as_var()
    }

    pub fn is_name(&self, term: &Term) -> bool {
        term.as_var().is_some_and(|id| Some(id) == self.name_variable())
    }

    fn mentions_name(&self, statement: &Statement) -> bool {
        self.name_variable().is_some_and(|name| statement.variables().contains(&name))
    }

    pub fn uses_name(&self) -> bool {
        let mut uses = 0;
        self.rule.walk(&mut |term| uses += usize::from(self.is_name(term)));
        uses != 1
    }

    /// The statements that must all hold. Empty if the case has `else`, or a value other than `true`.
    pub fn plain_statements(&self) -> Vec<Statement> {
        self.rule.statements().filter(|_| self.condition.is_some()).cloned().collect()
    }

    fn may_name_a_member(&self, catalog: &Catalog) -> bool {
        let (statements, families) = (self.plain_statements(), &catalog.families);
        let is_name = |term: &Term| self.is_name(term);
        let only = self.literal().map(|name| vec![name]);
        if let Some(names) = only.or_else(|| naming::only_names(&statements, is_name)) {
            return names.iter().any(|name| families.member(name).is_some());
        }
        let templates = Template::all(&statements, is_name);
        families.all().iter().any(|family| templates.iter().all(|it| it.may_fit(&family.ends())))
    }

    /// Splits the statements into early ones, which depend only on the name and can run at load,
    /// and late ones, which need the request.
    pub fn split(&self, policy: &Policy, statements: &[Statement]) -> [Vec<Statement>; 2] {
        let is_impure = |statement| policy.reads(std::slice::from_ref(statement), &[]).impure;
        let mut is_late: Vec<bool> =
            statements.iter().map(|statement| self.reads.impure && is_impure(statement)).collect();
        // A statement that shares a variable with a late one is late too.
        let mut late_variables = BTreeSet::new();
        loop {
            let known = late_variables.len();
            for (statement, is_late) in statements.iter().zip(&mut is_late) {
                let mut others = statement.variables();
                others.retain(|id| Some(*id) != self.name_variable());
                *is_late |= others.iter().any(|id| late_variables.contains(id));
                late_variables.extend(others.into_iter().filter(|_| *is_late));
            }
            if known == late_variables.len() {
                break;
            }
        }
        [false, true].map(|late| {
            let chosen = statements.iter().zip(&is_late).filter(|(_, is_late)| **is_late == late);
            chosen.map(|(statement, _)| statement.clone()).collect()
        })
    }

    /// Narrows `names` to those that a case with a variable parameter can grant.
    fn narrow(
        &mut self,
        policy: &Policy,
        catalog: &Catalog,
        statements: Vec<Statement>,
        can_run: bool,
    ) {
        let Some(param) = self.rule.params.first().cloned() else { return };
        let [early, rest] = self.split(policy, &statements);
        let is_name = |term: &Term| self.is_name(term);
        let has_constant_pattern =
            !self.uses_name() || early.iter().any(|statement| self.mentions_name(statement));
        let written = naming::written_names(&statements, is_name);
        let mut written: Vec<usize> =
            written.into_iter().filter_map(|name| catalog.position(name)).collect();
        // Filter cheaply first, so that the interpreter need not try every name for every case.
        let (prefilter, templates) =
            (Prefilter::on(is_name, &early), Template::all(&rest, is_name));
        self.names.retain(|at| {
            catalog.all().get(*at).is_some_and(|one| {
                prefilter.holds(std::slice::from_ref(&one.key), &mut None)
                    && templates.iter().all(|template| template.fits(&one.name))
            })
        });
        let query = Query::of(names_where(&param, &self.names, catalog, early.clone()));
        // Errors are ignored here: they resurface at request time or in the load's own diagnostics.
        let program = (can_run && !early.is_empty())
            .then(|| policy.compile(&query, &mut Diagnostics::default()));
        let env = EvalEnv::at(SystemTime::UNIX_EPOCH);
        match program.flatten().map(|program| program.evaluate(None, env, NARROWING_LIMIT).0) {
            Some(Ok(Some(names))) => {
                self.names =
                    positions(&names, catalog).collect::<BTreeSet<_>>().into_iter().collect();
                self.condition = Some(rest);
            }
            _ => self.condition = Some(statements),
        }
        written.retain(|name| self.names.contains(name));
        self.written = written;
        if has_constant_pattern {
            self.name_match = NameMatch::ByConstant;
        } else if !templates.is_empty() {
            self.name_match = NameMatch::ByTemplate;
        }
    }
}

/// Builds the comprehension `[name | some name in <names>; <statements>]`.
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
    Term::array_of(name.clone(), body.collect())
}

pub fn positions<'a>(names: &'a Value, catalog: &'a Catalog) -> impl Iterator<Item = usize> + 'a {
    value::items(names).filter_map(|name| catalog.position(value::as_str(name)?))
}

pub fn find(policy: &Policy, catalog: &Catalog, diagnostics: &mut Diagnostics) -> Vec<Case> {
    let mut cases = Vec::new();
    if let Some((_, whole)) = policy.find(&prelude::path(&["allow"])) {
        let remedy = "write `allow.request if ...`, or `allow.read(name) if ...`";
        diagnostics.push(
            policy
                .location(whole.loc)
                .error("`allow` holds the grants, and cannot be a rule itself", remedy),
        );
    }
    for verb in ["allow", "deny"] {
        let request = prelude::path(&[verb, "request"]);
        for group in policy
            .groups_under(&request)
            .filter(|group| group.path != request || group.kind != GroupKind::Complete)
        {
            diagnostics.push(policy.location(group.loc).error(
                format!("`{verb}.request` takes no arguments or keys"),
                format!("write `{verb}.request if ...`"),
            ));
        }
    }
    for grant in [Grant::Read, Grant::Inject, Grant::Internal] {
        let name = grant.name();
        let path = prelude::path(&["allow", name]);
        for group in policy.groups_under(&path) {
            match policy.find(&path).filter(|_| group.kind == GroupKind::Function { arity: 1 }) {
                Some((function, _)) => {
                    let grants = |rule: &&Rule| !rule.default || !rule.first.value.is_bool(false);
                    let rules = group.all_rules().filter(grants);
                    cases.extend(rules.map(|rule| {
                        case(policy, catalog, grant, function, rule, !diagnostics.has_errors())
                    }));
                }
                None => diagnostics.push(policy.location(group.loc).error(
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
    let statements: Vec<Statement> = rule.statements().cloned().collect();
    let reads = policy.rules_reads([rule]);
    let plain = !rule.default && rule.otherwise.is_empty() && rule.first.value.is_bool(true);
    let names = (0..catalog.all().len()).collect();
    let (rule, written, name_match) = (rule.clone(), Vec::new(), NameMatch::Unknown);
    let mut case = Case {
        grant,
        rule,
        names,
        written,
        may_grant_members: false,
        name_match,
        reads,
        function,
        condition: None,
    };
    match case.rule.params.first().map(|param| &param.kind) {
        Some(TermKind::Const(name)) => {
            case.names =
                value::as_str(name).and_then(|name| catalog.position(name)).into_iter().collect();
            (case.written, case.name_match) = (case.names.clone(), NameMatch::ByConstant);
            case.condition = plain.then_some(statements);
        }
        Some(TermKind::Var(_)) if plain => case.narrow(policy, catalog, statements, can_run),
        _ if !case.uses_name() => case.name_match = NameMatch::ByConstant,
        _ => {}
    }
    case.may_grant_members = !catalog.families.all().is_empty() && case.may_name_a_member(catalog);
    if case.name_match == NameMatch::Unknown && grant == Grant::Inject {
        let rules = policy.rules_of(&case.reads).into_iter().chain([&case.rule]);
        let mentioned = rules.flat_map(naming::mentioned).filter_map(|name| catalog.position(name));
        case.written = mentioned.collect();
    }
    case
}
