//! Decides `allow.request` and every grant for one request.
//!
//! Prefilters run first. For the cases that pass, the remaining conditions go to the interpreter in
//! one query: an array with one element (a "part") for each distinct condition.

use super::cases::{self, Case};
use super::catalog::Catalog;
use super::denial::prefilters_of;
use super::input::{self, InputPlan, PolicyInput, WANTED};
use super::prelude;
use super::protected::Protected;
use crate::base::diagnostic::Diagnostics;
use crate::model::decision::{CaseId, Grant};
use crate::rego::syntax::ast::{Body, Callee, Statement, StatementKind, Term, TermKind};
use crate::rego::{
    Effects, Finding, GroupId, Loc, Policy, Prefilter, Program, Query, Value, value,
};
use std::collections::{BTreeMap, BTreeSet};

/// A compiled case: a prefilter, and the variables that it grants if the prefilter passes.
struct Entry {
    /// `None` for a call of the whole function.
    case: Option<CaseId>,
    prefilter: Prefilter,
    grant: Grant,
    names: Names,
    /// The variables that it grants only by literal name, never by pattern. Sorted.
    written: Vec<usize>,
}

/// The variables that an entry grants. A lone `usize` is the index of a part in the query's result.
enum Names {
    Always(Vec<usize>),
    IfNotEmpty(usize, Vec<usize>),
    ListedBy(usize),
}

/// How `allow.request` is decided.
enum Gate {
    Absent,
    AnyOf(Vec<Prefilter>),
    /// Evaluates to the array of parts if `allow.request` holds, and is undefined otherwise.
    Program(Program),
}

pub struct Grants {
    entries: Vec<Entry>,
    /// Evaluates to the array of parts. Only the parts listed under `WANTED` are computed.
    parts: Program,
    /// Each part's index as a string, the key type that the interpreter looks up fastest.
    keys: Vec<Value>,
    gate: Gate,
    protected: Protected,
    /// The variables that each case can grant, by source location. Filled only for a traced policy.
    names_by_case: BTreeMap<Loc, Vec<usize>>,
    pub input: InputPlan,
}

/// The entries whose prefilters pass for a request.
pub struct Candidates<'a> {
    entries: Vec<&'a Entry>,
    protected: &'a Protected,
    pub remaining: Option<Remaining<'a>>,
}

/// The work left for the interpreter after the prefilters.
pub struct Remaining<'a> {
    pub program: &'a Program,
    pub input: Value,
    /// The keys of the parts to compute.
    pub wanted: BTreeSet<Value>,
}

#[derive(Default)]
struct Builder {
    entries: Vec<Entry>,
    parts: Vec<Term>,
    /// Maps the source text of each variable-free condition to its part, so that duplicates share
    /// one.
    shared: BTreeMap<Vec<String>, usize>,
}

impl Builder {
    /// Adds a comprehension that is evaluated only when listed under `WANTED`, and returns its
    /// index.
    fn part(&mut self, mut part: Term) -> usize {
        let position = self.parts.len();
        if let TermKind::Comprehension(comprehension) = &mut part.kind {
            let wanted = Policy::input(part.loc, &[WANTED.into(), position.to_string().into()]);
            comprehension.body.statements.insert(0, Statement::test(wanted));
        }
        self.parts.push(part);
        position
    }

    fn add_case(&mut self, policy: &Policy, catalog: &Catalog, case: &Case, names: Vec<usize>) {
        let (Some(condition), Some(param)) = (&case.condition, case.rule.params.first()) else {
            return;
        };
        let (prefilter, rest) = policy.prefilter(condition, input::small_field);
        let names = if rest.is_empty() {
            Names::Always(names)
        } else if case.condition_needs_name() {
            Names::ListedBy(self.part(cases::names_where(param, &names, catalog, rest)))
        } else {
            // Share only variable-free conditions. `some x` leaves no statement, so the same text
            // with variables can mean different things.
            let closed = rest.iter().all(|statement| statement.variables().is_empty());
            let text = closed.then(|| {
                rest.iter().map(|statement| policy.text(statement.loc).to_owned()).collect()
            });
            let known = text.as_ref().and_then(|text| self.shared.get(text)).copied();
            let holds = Term::constant(case.rule.loc, true);
            let part = known.unwrap_or_else(|| self.part(Term::array_of(holds, rest)));
            self.shared.extend(text.map(|text| (text, part)));
            Names::IfNotEmpty(part, names)
        };
        let mut written = case.written.clone();
        written.sort_unstable();
        let (grant, case) = (case.grant, Some(case.id(policy)));
        self.entries.push(Entry { case, prefilter, grant, names, written });
    }
}

impl Grants {
    pub fn compile(
        policy: &mut Policy,
        catalog: &Catalog,
        cases: &[Case],
        protected: Protected,
        diagnostics: &mut Diagnostics,
    ) -> Option<Self> {
        let mut builder = Builder::default();
        // A case that can return `false` may conflict with another, so its names are decided by
        // calling the function. So are all names in a traced policy, which must show each case as
        // written.
        let mut called: BTreeMap<(Grant, GroupId), (Loc, BTreeSet<usize>)> = BTreeMap::new();
        for case in cases.iter().filter(|case| case.condition.is_none() || policy.traced) {
            called
                .entry((case.grant, case.function))
                .or_insert((case.rule.loc, BTreeSet::new()))
                .1
                .extend(&case.names);
        }
        for ((grant, function), (loc, names)) in &called {
            let name = policy.variable(*loc);
            let call =
                Term::new(*loc, TermKind::Call(Callee::Function(*function), vec![name.clone()]));
            let names: Vec<usize> = names.iter().copied().collect();
            let part = builder.part(cases::names_where(
                &name,
                &names,
                catalog,
                vec![Statement::test(call)],
            ));
            // A call does not reveal which case held, so a name that any pattern matches is not
            // `written`.
            let own = cases.iter().filter(|case| case.function == *function);
            let by_pattern: BTreeSet<&usize> = own
                .flat_map(|case| case.names.iter().filter(|name| !case.written.contains(name)))
                .collect();
            builder.entries.push(Entry {
                written: names.iter().copied().filter(|name| !by_pattern.contains(name)).collect(),
                case: None,
                prefilter: Prefilter::default(),
                grant: *grant,
                names: Names::ListedBy(part),
            });
        }
        for case in cases {
            let taken = called.get(&(case.grant, case.function)).map(|(_, names)| names);
            let mut names = case.names.clone();
            names.retain(|name| {
                let needs_own_answer = case.grant == Grant::Read
                    && protected.contains_key(name)
                    && case.written.contains(name);
                needs_own_answer || taken.is_none_or(|taken| !taken.contains(name))
            });
            if !names.is_empty() {
                builder.add_case(policy, catalog, case, names);
            }
        }

        let input = InputPlan::of_rules(policy, &prelude::path(&["allow"]));
        let loc = cases.first().map(|case| case.rule.loc).unwrap_or_default();
        let branches = cases
            .iter()
            .filter(|_| policy.traced)
            .flat_map(|case| case.rule.branches().map(|branch| (branch.loc, case.names.clone())));
        let names_by_case = branches.collect();
        let keys = (0..builder.parts.len()).map(|position| position.to_string().into()).collect();
        let query = Query::of(Term::new(loc, TermKind::Array(builder.parts)));
        let parts = policy.compile(&query, diagnostics)?;
        Some(Self {
            entries: builder.entries,
            parts,
            keys,
            names_by_case,
            gate: Gate::compile(policy, query, diagnostics)?,
            protected,
            input,
        })
    }

    pub fn decides_requests(&self) -> bool {
        !matches!(self.gate, Gate::Absent)
    }

    /// Whether a trace finding is worth showing: not if it is about a name that its case can never
    /// grant.
    pub fn is_relevant(&self, finding: &Finding, catalog: &Catalog) -> bool {
        let names = self.names_by_case.get(&finding.branch);
        names.is_none_or(|names| {
            cases::positions(&finding.args, catalog).any(|name| names.contains(&name))
        })
    }

    /// The effects to log when [`Self::candidates`] has tested a claim that is the string
    /// `"false"`.
    pub fn false_claim(&self, test: Loc) -> (&Program, Effects) {
        (&self.parts, self.parts.effects_of_false_string(test))
    }

    /// Runs the prefilters. Returns `None` if they already show that `allow.request` refuses.
    /// `false_claim` is as for [`Prefilter::holds`].
    pub fn candidates(
        &self,
        policy_input: &PolicyInput<'_>,
        false_claim: &mut Option<Loc>,
    ) -> Option<Candidates<'_>> {
        let input = self.input.read(policy_input);
        let (fields, is_check) = (input.fields(), policy_input.request.http().is_some());
        let mut holds = |prefilter: &Prefilter| prefilter.holds(fields, false_claim);
        let gated = match &self.gate {
            Gate::AnyOf(prefilters) if is_check => {
                prefilters.iter().find(|prefilter| holds(prefilter))?;
                None
            }
            Gate::Program(program) if is_check => Some(program),
            _ => None,
        };
        let entries: Vec<&Entry> =
            self.entries.iter().filter(|entry| holds(&entry.prefilter)).collect();
        let wanted = entries.iter().filter_map(|entry| match entry.names {
            Names::Always(_) => None,
            Names::IfNotEmpty(part, _) | Names::ListedBy(part) => self.keys.get(part).cloned(),
        });
        let wanted: BTreeSet<Value> = wanted.collect();
        let program = gated.or(Some(&self.parts).filter(|_| !wanted.is_empty()));
        let remaining =
            program.map(|program| Remaining { program, input: input.to_object(), wanted });
        Some(Candidates { entries, protected: &self.protected, remaining })
    }
}

impl Gate {
    fn compile(
        policy: &mut Policy,
        mut query: Query,
        diagnostics: &mut Diagnostics,
    ) -> Option<Self> {
        let path = prelude::path(&["allow", "request"]);
        let Some((_, group)) = policy.find(&path) else { return Some(Self::Absent) };
        if let Some(prefilters) = prefilters_of(policy, &path) {
            return Some(Self::AnyOf(prefilters));
        }
        let loc = group.loc;
        let passes = StatementKind::Unify(policy.reference(loc, &path), Term::constant(loc, true));
        query.body = Body::of(vec![Statement::new(loc, passes)]);
        policy.compile(&query, diagnostics).map(Self::Program)
    }
}

impl Candidates<'_> {
    /// Each variable's grant, by catalog position, given the interpreter's result in `parts`, and
    /// the cases that hold for each. Calls `on_lowered` for each protected variable whose `read` grant by pattern was downgraded.
    pub fn grants(
        &self,
        parts: &Value,
        catalog: &Catalog,
        on_lowered: impl Fn(usize),
    ) -> (Vec<Option<Grant>>, Vec<(usize, CaseId)>) {
        let mut grants = vec![None; catalog.all().len()];
        let (mut lowered, mut cases) = (Vec::new(), Vec::new());
        for entry in &self.entries {
            let raise = |name: usize| {
                cases.extend(entry.case.map(|case| (name, case)));
                if entry.grant == Grant::Read
                    && let Some(lower) = self.protected.get(&name)
                    && entry.written.binary_search(&name).is_err()
                {
                    lowered.push((name, *lower));
                } else if let Some(held) = grants.get_mut(name) {
                    *held = Some(entry.grant).max(*held);
                }
            };
            let part = |position: &usize| &parts[&Value::from(*position)];
            match &entry.names {
                Names::IfNotEmpty(position, _) if value::items(part(position)).next().is_none() => {
                }
                Names::Always(names) | Names::IfNotEmpty(_, names) => {
                    names.iter().copied().for_each(raise)
                }
                Names::ListedBy(position) => {
                    cases::positions(part(position), catalog).for_each(raise)
                }
            }
        }
        for (name, lower) in lowered {
            // A `read` case that names the variable literally is not downgraded.
            if let Some(held) = grants.get_mut(name).filter(|held| **held != Some(Grant::Read)) {
                *held = Some(lower).max(*held);
                on_lowered(name);
            }
        }
        (grants, cases)
    }
}
