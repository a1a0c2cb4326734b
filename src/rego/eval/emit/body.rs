//! Code generation for rule bodies. Reorders statements so that each variable is bound before its
//! use, as OPA does, and lowers unification, iteration and negation.

use super::code::ExtensionOp;
use super::emitter::{BindingKey, Block, EmitResult, Emitter, Unbound, function_key};
use super::expr::{Expr, Form};
use crate::rego::syntax::ast::{
    Body, Comprehension, Iteration, Replacement, Shape, Statement, StatementKind, Target, Term,
    TermKind, With, subterms,
};
use crate::rego::trace::Probe;
use crate::rego::value;
use std::collections::hash_map::Entry;

#[derive(Clone)]
pub enum Step<'t> {
    /// A pattern that must match a value from outside the body.
    Match(&'t Term, Expr),
    /// A trace probe. Only traced programs have this step.
    Report(Probe, Expr),
    Statement(&'t Statement),
    /// A term of the head. regorus mishandles undefined head terms, so it is computed in the body.
    Output(&'t Term),
}

impl Emitter<'_> {
    /// Emits `steps` as a nested body. `finish` runs while that body's variables are in scope.
    pub(super) fn block<T>(
        &mut self,
        first_local: usize,
        steps: Vec<Step<'_>>,
        finish: impl FnOnce(&mut Self) -> EmitResult<T>,
    ) -> EmitResult<(T, Expr)> {
        let inner = Block { first_local, loc: self.block.loc, ..Block::default() };
        let outer = std::mem::replace(&mut self.block, inner);
        let bound = self.binding_log.len();
        self.tracing.nesting += 1;
        let result = self.in_any_order(steps, Self::step).and_then(|()| finish(self));
        self.tracing.nesting -= 1;
        self.forget(bound);
        let block = std::mem::replace(&mut self.block, outer);
        let text = if block.statements.is_empty() {
            "true".to_owned()
        } else {
            block.statements.join(";")
        };
        Ok((result?, Expr::computed(text, block.depth.max(2) + 1)))
    }

    /// Emits each item, retrying those with unbound variables until no more progress is made.
    fn in_any_order<T>(
        &mut self,
        mut items: Vec<T>,
        write: impl Fn(&mut Self, &T) -> EmitResult<()>,
    ) -> EmitResult<()> {
        loop {
            let before = items.len();
            let mut first_failure = None;
            items.retain(|item| {
                let failure = self.attempt(|emitter| write(emitter, item)).err();
                first_failure = first_failure.or(failure);
                failure.is_some()
            });
            match first_failure {
                None => return Ok(()),
                Some(failure) if items.len() == before => return Err(failure),
                Some(_) => {}
            }
        }
    }

    /// Runs `write`, and rolls back its statements and bindings if it fails.
    fn attempt(&mut self, write: impl FnOnce(&mut Self) -> EmitResult<()>) -> EmitResult<()> {
        let (written, bound) = (self.block.statements.len(), self.binding_log.len());
        let last_set = self.block.last_set.clone();
        write(self).inspect_err(|_| {
            self.block.statements.truncate(written);
            self.block.last_set = last_set;
            self.forget(bound);
        })
    }

    fn learn(&mut self, term: &Term, value: Expr) {
        let value = self.atom(value);
        if let Entry::Vacant(unknown) = self.bindings.entry(BindingKey::of(term)) {
            unknown.insert(value);
            self.binding_log.push(BindingKey::of(term));
        }
    }

    fn forget(&mut self, keep: usize) {
        for key in self.binding_log.drain(keep..) {
            self.bindings.remove(&key);
        }
    }

    pub(super) fn push(&mut self, statement: &str, depth: usize) {
        let mark = self.mark(self.block.loc);
        self.block.statements.push(mark + statement);
        self.block.depth = self.block.depth.max(depth);
    }

    /// Emits a test that `expr` holds or, with `negated`, that it does not.
    pub(super) fn test(&mut self, mut expr: Expr, negated: bool) {
        if expr.form == Form::Literal && !negated && expr.text != "false" {
            return;
        }
        // regorus runs a test as soon as its variables are bound. A dummy use of the most recently
        // bound variable keeps the test in order.
        if let Some(last) = self.block.last_set.clone().filter(|last| !expr.text.contains(last)) {
            expr = Expr::array(&[Expr::variable(last), expr]).at(&Expr::literal("1"));
        }
        let not = if negated { "not " } else { "" };
        self.push(&format!("{not}{}{}", expr.text, self.block.with), expr.depth);
    }

    fn step(&mut self, step: &Step<'_>) -> EmitResult<()> {
        self.block.with.clear();
        self.watch_arguments(step);
        self.announce(step);
        let result = self.write_step(step);
        if self.tracing.nesting <= 1 {
            self.tracing.watched.clear();
        }
        result
    }

    /// Before a step, emits code that records which of its secret call arguments are undefined.
    fn watch_arguments(&mut self, step: &Step<'_>) {
        let terms = match step {
            _ if self.arguments.is_empty() => return,
            // Skip statements with `with`: outside it, an argument would have another value, and
            // would call the real functions instead of the mocks.
            Step::Statement(statement) if statement.with.is_empty() => statement.terms(),
            Step::Output(term) => vec![*term],
            _ => return,
        };
        for term in subterms(terms) {
            let Some(&call) = self.arguments.get(&term.address()) else { continue };
            // Evaluate a clone: its terms have new addresses, so they are not watched again.
            let (value, body) = (term.clone(), Body::default());
            let values = Comprehension { shape: Shape::Array, value, body };
            // Ignore an unbound variable here. The step itself reports it.
            let _ = self.attempt(|emitter| {
                let values = emitter.comprehension(&values)?;
                let noted = emitter.extension(ExtensionOp::Argument(call), &[values]);
                emitter.variable(noted);
                Ok(())
            });
        }
    }

    /// The value of a statement that consists only of `term`.
    fn tested(&mut self, term: &Term) -> EmitResult<Expr> {
        let value = self.value(term)?;
        Ok(if self.policy.tests_string_boolean(term) {
            self.extension(ExtensionOp::StringBoolean(term.loc), &[value])
        } else {
            value
        })
    }

    fn write_step(&mut self, step: &Step<'_>) -> EmitResult<()> {
        match step {
            Step::Report(probe, args) => {
                self.probe(probe.clone(), args.clone());
                Ok(())
            }
            Step::Match(pattern, value) => self.bind(pattern, value.clone()),
            Step::Output(term) => {
                self.block.loc = term.loc;
                self.iterate_references(vec![term]);
                self.evaluate_now(term)
            }
            Step::Statement(statement) => {
                self.block.loc = statement.loc;
                let result = self.with(&statement.with).and_then(|()| self.statement(statement));
                self.block.with.clear();
                result
            }
        }
    }

    fn evaluate_now(&mut self, term: &Term) -> EmitResult<()> {
        let value = self.value(term)?;
        self.learn(term, value);
        Ok(())
    }

    fn with(&mut self, clauses: &[With]) -> EmitResult<()> {
        let mut text = String::new();
        for clause in clauses {
            let value = match &clause.value {
                Replacement::Value(term) => {
                    self.iterate_references(vec![term]);
                    let value = self.value(term)?;
                    self.atom(value).text
                }
                Replacement::Function(function) => function_key(function),
            };
            let keys = |path: &[_]| -> String {
                path.iter().map(|key| format!("[{}]", value::text(key))).collect()
            };
            text += &match (&clause.target, &clause.value) {
                (Target::Input(path), _) => format!(" with input.i{} as {value}", keys(path)),
                (Target::Data(path), _) => {
                    format!(
                        " with input.d{} as {value} with {} as true",
                        keys(path),
                        self.path_flag(path)
                    )
                }
                (Target::Function(function), replacement) => {
                    let field =
                        if let Replacement::Value(_) = replacement { "value" } else { "call" };
                    format!(" with input.f[{}] as {{\"{field}\": {value}}}", function_key(function))
                }
                (Target::Written(_), _) => String::new(),
            };
        }
        self.block.with = text;
        Ok(())
    }

    fn statement(&mut self, statement: &Statement) -> EmitResult<()> {
        if statement.negated {
            return self.negation(statement);
        }
        match &statement.kind {
            StatementKind::SomeIn(each) => self.iterate_references(vec![&each.collection]),
            _ => self.iterate_references(statement.terms()),
        }
        match &statement.kind {
            StatementKind::Test(term) => match self.call_with_result(term)? {
                Some((result, pattern)) => self.bind(pattern, result)?,
                None => {
                    let value = self.tested(term)?;
                    self.test(value, false);
                }
            },
            StatementKind::Unify(left, right) | StatementKind::Assign(left, right) => {
                self.unify(left, right)?
            }
            StatementKind::Declare(_) => {}
            StatementKind::SomeIn(Iteration { key, value, collection }) => {
                let collection = self.value(collection)?;
                let (found_key, found_value) = self.iterate(collection);
                key.iter().try_for_each(|key| self.bind(key, found_key.clone()))?;
                self.bind(value, found_value)?;
            }
            StatementKind::Every(each, body) => self.every(each, body)?,
        }
        Ok(())
    }

    /// For the output-argument form `f(x, y)`, where `f` takes one argument, `f(x)` and `y`.
    fn call_with_result<'t>(&mut self, term: &'t Term) -> EmitResult<Option<(Expr, &'t Term)>> {
        let TermKind::Call(callee, args) = &term.kind else { return Ok(None) };
        let Some((args, [result])) = args.split_at_checked(self.policy.arity(callee)) else {
            return Ok(None);
        };
        let args = self.operands(args.iter())?;
        Ok(Some((self.call(callee, &args, term.loc), result)))
    }

    fn every(&mut self, each: &Iteration, body: &Body) -> EmitResult<()> {
        let collection = self.value(&each.collection)?;
        // Bind a new variable, so that regorus keeps this statement in order.
        let collection = self.variable(Expr { form: Form::Computed, ..collection });
        let (key, value) = (self.temporary(), self.temporary());
        let keys = each.key.iter().map(|term| Step::Match(term, Expr::variable(&key)));
        let members = each.key.iter().map(|term| (term, &key)).chain([(&each.value, &value)]);
        let reports: Vec<_> =
            members.filter_map(|(term, name)| self.report_member(term, name)).collect();
        let steps = keys
            .chain([Step::Match(&each.value, Expr::variable(&value))])
            .chain(reports)
            .chain(body.statements.iter().map(Step::Statement));
        let ((), block) = self.block(body.first_local, steps.collect(), |_| Ok(()))?;
        let text = format!(
            "every {key}, {value} in {} {{ {} }}{}",
            collection.text, block.text, self.block.with
        );
        self.push(&text, block.depth);
        Ok(())
    }

    /// Emits a `not` statement. OPA evaluates nearly all operands before the `not`, so an undefined
    /// one fails the body. Only a reference that is the whole test, or a whole side of an equality,
    /// is evaluated inside the `not`.
    fn negation(&mut self, statement: &Statement) -> EmitResult<()> {
        let (sides, call) = match (statement.relation(), &statement.kind) {
            (Some(("equal", left, right)), _) => (vec![left, right], None),
            (_, StatementKind::Test(call @ Term { kind: TermKind::Call(..), .. })) => {
                (Vec::new(), Some(call))
            }
            _ => (statement.terms(), None),
        };
        let mut early: Vec<&Term> = call.map(Term::children).unwrap_or_default();
        for side in &sides {
            match side.kind {
                TermKind::Call(..) => early.push(side),
                _ => early.extend(side.children()),
            }
        }
        // Of the references in a negation, only those in an inner call may iterate.
        let mut inner = early.clone();
        let mut calls = Vec::new();
        while let Some(term) = inner.pop() {
            match term.kind {
                TermKind::Call(..) => calls.insert(0, term),
                _ => inner.extend(term.children()),
            }
        }
        self.iterate_references(calls);
        early
            .into_iter()
            .filter(|term| term.as_str().is_none())
            .try_for_each(|term| self.evaluate_now(term))?;

        let tested = match (call, sides.as_slice()) {
            (Some(call), _) => match self.call_with_result(call)? {
                Some((result, expected)) => result.equals(self.value(expected)?),
                None => self.tested(call)?,
            },
            (None, [only]) => self.tested(only)?,
            (None, _) => {
                let sides: EmitResult<Vec<Expr>> =
                    sides.into_iter().map(|side| self.value(side)).collect();
                sides?.into_iter().reduce(Expr::equals).unwrap_or_else(|| Expr::literal("true"))
            }
        };
        self.test(tested, true);
        Ok(())
    }

    /// Emits the loops implied by references with unbound keys, such as `list[i]`. A reference that
    /// cannot iterate yet is skipped, and fails the statement when its value is needed.
    fn iterate_references(&mut self, terms: Vec<&Term>) {
        let mut references: Vec<_> = subterms(terms).filter(|term| term.is_reference()).collect();
        references.reverse();
        let _ = self.in_any_order(references, |emitter, term| {
            if let TermKind::Doc(_, keys) | TermKind::Index(_, keys) = &term.kind
                && keys.iter().any(|key| emitter.is_open(key))
            {
                let value = emitter.reference(term, true)?;
                emitter.learn(term, value);
            }
            Ok(())
        });
    }

    /// Whether `term` is a pattern with a variable that is not set yet.
    pub(super) fn is_open(&self, term: &Term) -> bool {
        match &term.kind {
            TermKind::Var(_) => !self.bindings.contains_key(&BindingKey::of(term)),
            TermKind::Array(items) => items.iter().any(|item| self.is_open(item)),
            TermKind::Object(fields) => fields.iter().any(|(_, value)| self.is_open(value)),
            _ => false,
        }
    }

    fn unify(&mut self, left: &Term, right: &Term) -> EmitResult<()> {
        let (pattern, value) = match (self.is_open(left), self.is_open(right)) {
            (false, false) => {
                let sides = self.operands([left, right].into_iter())?;
                self.test(Expr::joined("(", &sides, " == ", ")"), false);
                return Ok(());
            }
            (true, true) if let Some(pairs) = pairs(left, right) => {
                return self
                    .in_any_order(pairs, |emitter, (left, right)| emitter.unify(left, right));
            }
            (true, _) => (left, right),
            (false, true) => (right, left),
        };
        let value = self.value(value)?;
        self.bind(pattern, value)
    }

    /// Matches `value` against `pattern`, binding the pattern's unbound variables.
    pub(super) fn bind(&mut self, pattern: &Term, value: Expr) -> EmitResult<()> {
        let (shape, parts): (ExtensionOp, Vec<(EmitResult<Expr>, &Term)>) = match &pattern.kind {
            TermKind::Var(id) if self.is_open(pattern) => {
                if id.0 < self.block.first_local {
                    return Err(Unbound(*id, pattern.loc));
                }
                self.learn(pattern, value);
                return Ok(());
            }
            TermKind::Array(items) if self.is_open(pattern) => {
                let parts = items
                    .iter()
                    .enumerate()
                    .map(|(index, item)| (Ok(Expr::literal(index.to_string())), item));
                (ExtensionOp::IsArray { length: items.len() }, parts.collect())
            }
            TermKind::Object(fields) if self.is_open(pattern) => {
                let parts = fields.iter().map(|(key, item)| (self.value(key), item));
                (ExtensionOp::IsObject { length: fields.len() }, parts.collect())
            }
            _ => {
                let expected = self.value(pattern)?;
                self.test(value.equals(expected), false);
                return Ok(());
            }
        };
        let value = self.variable(value);
        let has_shape = self.extension(shape, std::slice::from_ref(&value));
        self.test(has_shape, false);
        self.in_any_order(parts, |emitter, (key, item)| {
            let key = emitter.atom(key.clone()?);
            emitter.bind(item, value.clone().at(&key))
        })
    }
}

/// Pairs up the members of two array or object patterns of the same shape.
fn pairs<'t>(left: &'t Term, right: &'t Term) -> Option<Vec<(&'t Term, &'t Term)>> {
    match (&left.kind, &right.kind) {
        (TermKind::Array(left), TermKind::Array(right)) if left.len() == right.len() => {
            Some(left.iter().zip(right).collect())
        }
        (TermKind::Object(left), TermKind::Object(right)) if left.len() == right.len() => {
            let partner = |key: &Term| {
                let key = key.as_const()?;
                right.iter().find(|(other, _)| other.as_const() == Some(key))
            };
            left.iter().map(|(key, value)| Some((value, &partner(key)?.1))).collect()
        }
        _ => None,
    }
}
