//! Code generation for probes: the calls through which a traced program records its progress.

use super::body::Step;
use super::code::ExtensionOp;
use super::emitter::Emitter;
use super::expr::Expr;
use crate::rego::source::Loc;
use crate::rego::syntax::ast::{Callee, Statement, StatementKind, Term, TermKind};
use crate::rego::trace::{self, Probe};

impl Emitter<'_> {
    pub(super) fn probe(&mut self, probe: Probe, value: Expr) {
        let call = self.extension(ExtensionOp::Probe(probe), &[value]);
        // Emit an assignment, so that regorus keeps the probe in order among the statements.
        self.variable(call);
    }

    /// Emits the probe that precedes `step`, and picks the terms whose values to record.
    pub(super) fn announce(&mut self, step: &Step<'_>) {
        let Some(branch) = self.tracing.branch else { return };
        let loc = match step {
            Step::Statement(statement) => statement.loc,
            Step::Output(term) if term.as_const().is_none() => term.loc,
            _ => return,
        };
        if self.tracing.nesting > 1 {
            return self.probe(Probe::Inner { branch, statement: loc }, Expr::literal("0"));
        }
        self.tracing.watched.clear();
        let step = match step {
            Step::Statement(statement) => self.describe_statement(statement, &[]),
            Step::Output(term) => self.describe(loc, vec![*term], false, &[]),
            _ => return,
        };
        self.probe(Probe::Step { branch, step }, Expr::literal("0"));
    }

    /// Describes a statement for the trace. `members` are the enclosing `every`'s loop variables.
    fn describe_statement(&mut self, statement: &Statement, members: &[&Term]) -> trace::Step {
        let is_test = matches!(statement.kind, StatementKind::Test(_));
        let mut step = self.describe(statement.loc, statement.terms(), is_test, members);
        step.negated = statement.negated;
        step.uses.clear();
        statement.walk(&mut |term: &Term| step.uses.extend(self.policy.used_by(term)));
        if let (StatementKind::Every(each, body), []) = (&statement.kind, members) {
            let members: Vec<&Term> = each.key.iter().chain([&each.value]).collect();
            let parts = body.statements.iter().map(|part| self.describe_statement(part, &members));
            step.parts = parts.collect();
        }
        step
    }

    fn describe(
        &mut self,
        loc: Loc,
        roots: Vec<&Term>,
        is_test: bool,
        members: &[&Term],
    ) -> trace::Step {
        let (mut terms, mut uses) = (Vec::new(), Vec::new());
        for root in roots {
            root.walk(&mut |term: &Term| uses.extend(self.policy.used_by(term)));
            self.worth_showing(root, is_test, &mut terms);
        }
        self.tracing.watched.extend(terms.iter().map(|term| term.address()));
        // An empty body marks an interpolated term: users' comprehensions always have a body.
        let is_interpolated = |term: &&&Term| matches!(&term.kind, TermKind::Comprehension(it) if it.body.statements.is_empty());
        let interpolated = terms.iter().filter(is_interpolated).map(|term| term.loc).collect();
        let all = || members.iter().chain(&terms);
        let origins = all().map(|term| (term.loc, self.policy.origins_of([*term])));
        trace::Step {
            order: self.temporaries,
            loc,
            terms: all().map(|term| term.loc).collect(),
            interpolated,
            origins: std::sync::Arc::new(origins.collect()),
            uses,
            negated: false,
            parts: Vec::new(),
        }
    }

    /// The step that records the current value of an `every` loop variable.
    pub(super) fn report_member(&self, variable: &Term, value: &str) -> Option<Step<'static>> {
        let branch = self.tracing.branch.filter(|_| self.tracing.nesting == 1)?;
        Some(Step::Report(Probe::Saw { branch, term: variable.loc }, Expr::variable(value)))
    }

    /// Collects the references, calls, comprehensions and bound variables, in evaluation order.
    fn worth_showing<'t>(&self, term: &'t Term, is_test: bool, found: &mut Vec<&'t Term>) {
        let children =
            term.children().into_iter().skip(usize::from(matches!(term.kind, TermKind::Index(..))));
        children.for_each(|child| self.worth_showing(child, false, found));
        let shown = match &term.kind {
            TermKind::Var(_) => !self.is_open(term),
            // Omit the result of a call that is the whole test: the failure implies it.
            TermKind::Call(Callee::Builtin(_) | Callee::Function(_), _) => !is_test,
            TermKind::Comprehension(_) => true,
            _ => term.is_reference(),
        };
        found.extend(shown.then_some(term));
    }

    /// Wraps `value` in a probe if `term` is watched.
    pub(super) fn watch(&mut self, term: &Term, value: Expr) -> Expr {
        match self.tracing.branch.filter(|_| self.tracing.watched.contains(&term.address())) {
            Some(branch) => {
                self.extension(ExtensionOp::Probe(Probe::Saw { branch, term: term.loc }), &[value])
            }
            None => value,
        }
    }
}
