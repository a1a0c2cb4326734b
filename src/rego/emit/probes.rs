//! The calls by which a traced program reports what it does.

use super::body::Step;
use super::{Emitter, Expr, Known, Site};
use crate::rego::ast::{Callee, StatementKind, Term, TermKind};
use crate::rego::source::Loc;
use crate::rego::table::GroupId;
use crate::rego::trace::{self, Probe};
use std::collections::BTreeSet;

/// Where in a user's rule the emitter is. Generated rules have none of this.
#[derive(Default)]
pub struct Tracing {
    /// Set while the rules of a group are written, if the policy is traced.
    pub group: Option<GroupId>,
    pub branch: Option<Loc>,
    /// How many bodies enclose what is being written.
    pub nesting: usize,
    /// The terms of the current step whose values are reported, by address.
    watched: BTreeSet<usize>,
}

impl Emitter<'_> {
    pub(super) fn probe(&mut self, probe: Probe, value: Expr) {
        let call = self.site(Site::Probe(probe), &[value]);
        // As an assignment, so that regorus keeps it in its place among the statements.
        self.variable(call);
    }

    /// Reports that `step` is next, and picks the terms in it to watch.
    pub(super) fn announce(&mut self, step: &Step<'_>) {
        let Some(branch) = self.tracing.branch else { return };
        let (loc, mut roots, is_test) = match step {
            Step::Statement(statement) => {
                (statement.loc, statement.terms(), matches!(statement.kind, StatementKind::Test(_)))
            }
            Step::Output(term) if term.as_const().is_none() => (term.loc, vec![*term], false),
            _ => return,
        };
        if self.tracing.nesting > 1 {
            return self.probe(Probe::Inner(loc), Expr::literal("0"));
        }
        let mut uses = Vec::new();
        let mut collect = |term: &Term| uses.extend(self.policy.used_by(term));
        let mut every_variables = Vec::new();
        match step {
            Step::Statement(statement) => {
                statement.walk(&mut collect);
                if let StatementKind::Every(each, body) = &statement.kind {
                    every_variables.extend(each.key.iter().chain([&each.value]).map(Known::of));
                    roots.extend(body.statements.iter().flat_map(|inner| inner.terms()));
                }
            }
            _ => roots.iter().for_each(|term| term.walk(&mut collect)),
        }
        let mut terms = Vec::new();
        for root in roots {
            self.worth_showing(root, is_test, &every_variables, &mut terms);
        }
        self.tracing.watched = terms.iter().map(|term| std::ptr::from_ref(*term).addr()).collect();
        let step = trace::Step {
            order: self.temporaries,
            loc,
            terms: terms.iter().map(|term| term.loc).collect(),
            uses,
        };
        self.probe(Probe::Step { branch, step }, Expr::literal("0"));
    }

    /// References, calls and variables that are set, in the order of their evaluation.
    fn worth_showing<'t>(
        &self,
        term: &'t Term,
        is_test: bool,
        more: &[Known],
        found: &mut Vec<&'t Term>,
    ) {
        let is_reference = matches!(term.kind, TermKind::Doc(..) | TermKind::Index(..));
        let children =
            term.children().into_iter().skip(usize::from(matches!(term.kind, TermKind::Index(..))));
        children.for_each(|child| self.worth_showing(child, false, more, found));
        let shown = match &term.kind {
            TermKind::Var(_) => !self.is_open(term) || more.contains(&Known::of(term)),
            // That a test is false goes without saying.
            TermKind::Call(Callee::Builtin(_) | Callee::Function(_), _) => !is_test,
            TermKind::Comprehension(_) => true,
            _ => is_reference,
        };
        found.extend(shown.then_some(term));
    }

    /// `value`, reported on the way if `term` is watched.
    pub(super) fn watch(&mut self, term: &Term, value: Expr) -> Expr {
        match self
            .tracing
            .branch
            .filter(|_| self.tracing.watched.contains(&std::ptr::from_ref(term).addr()))
        {
            Some(branch) => self.site(Site::Probe(Probe::Saw { branch, term: term.loc }), &[value]),
            None => value,
        }
    }

    pub(super) fn end_step(&mut self) {
        if self.tracing.nesting <= 1 {
            self.tracing.watched.clear();
        }
    }
}
