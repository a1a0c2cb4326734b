//! Makes `deny.request` cases such as `claims.org != "acme"` fail closed.
//!
//! In Rego that test is undefined for a token without `org`, so the token would pass. Here a `!=`,
//! or a `not` before a call (an "exclusion"), also holds when the input that it reads is missing.

use super::fail_closed::REFUSED;
use super::input::{self, Input, PolicyInput};
use crate::base::diagnostic::Diagnostics;
use crate::model::refusal::{Reason, Refusal};
use crate::rego::syntax::ast::{
    Body, Rule, Shape, Statement, StatementKind, Term, TermKind, subterms,
};
use crate::rego::{FieldPath, Loc, Policy, Program, Query, Value, value};

pub struct Exclusions {
    /// The input fields that the exclusions read. `None` for one that only the interpreter can look
    /// up.
    fields: Vec<Option<FieldPath>>,
    /// Evaluates to one array for each of `cases`, non-empty if that case holds.
    program: Program,
    cases: Vec<Loc>,
}

/// The `input` references in `statement`, if it is an exclusion. Empty if any key is a variable,
/// since the statement may then iterate.
fn named_input<'a>(policy: &Policy, statement: &'a Statement) -> Vec<&'a Term> {
    let excludes = if statement.negated {
        matches!(statement.kind, StatementKind::Test(Term { kind: TermKind::Call(..), .. }))
    } else {
        matches!(statement.relation(), Some(("neq", ..)))
    };
    let mut named = Vec::new();
    for term in subterms(statement.terms()) {
        if let TermKind::Doc(_, keys) | TermKind::Index(_, keys) = &term.kind
            && keys.iter().any(|key| matches!(key.kind, TermKind::Var(_)))
        {
            return Vec::new();
        }
        named.extend(policy.input_keys(term).map(|_| term));
    }
    if excludes && statement.with.is_empty() { named } else { Vec::new() }
}

/// Builds a statement that holds if `statement` does, or if any of `named` is undefined.
fn or_missing(statement: &Statement, named: &[&Term]) -> Statement {
    let loc = statement.loc;
    let (yes, none) = (Term::constant(loc, true), Term::constant(loc, Value::new_array()));
    let if_it_holds =
        |test| Term::comprehension(Shape::Array, yes.clone(), Body::inner(vec![test]));
    let is_missing = named.iter().map(|term| {
        let values = Term::comprehension(Shape::Array, (*term).clone(), Body::inner(Vec::new()));
        Statement::new(loc, StatementKind::Unify(values, none.clone()))
    });
    let ways: Vec<Term> = is_missing.chain([statement.clone()]).map(if_it_holds).collect();
    let no_way = Term::constant(loc, value::array(ways.iter().map(|_| Value::new_array())));
    let all_fail = StatementKind::Unify(Term::new(loc, TermKind::Array(ways)), no_way);
    Statement { negated: true, ..Statement::new(loc, all_fail) }
}

impl Exclusions {
    /// Returns `None` if no case has an exclusion, or if an error was reported.
    pub fn compile(policy: &Policy, path: &[Value], diagnostics: &mut Diagnostics) -> Option<Self> {
        let refuses =
            |rule: &&Rule| rule.first.value.as_const().is_some_and(|it| *it != false.into());
        let (mut fields, mut cases, mut parts) = (Vec::new(), Vec::new(), Vec::new());
        for rule in policy.find(path)?.1.rules.iter().filter(refuses) {
            let known = fields.len();
            let statements = rule.first.body.statements.iter().map(|statement| {
                let named = named_input(policy, statement);
                fields
                    .extend(named.iter().map(|term| input::small_field(&policy.input_path(term)?)));
                if named.is_empty() { statement.clone() } else { or_missing(statement, &named) }
            });
            let statements = statements.collect();
            if fields.len() > known {
                cases.push(rule.loc);
                parts.push(Term::array_of(Term::constant(rule.loc, true), statements));
            }
        }
        let value = Term::new(*cases.first()?, TermKind::Array(parts));
        let program = policy.compile(&Query::of(value), diagnostics)?;
        Some(Self { fields, program, cases })
    }

    pub fn may_lack(&self, input: &Input<'_>) -> bool {
        let lacks = |field: &FieldPath| field.value(input.fields()).is_none();
        self.fields.iter().any(|field| field.as_ref().is_none_or(lacks))
    }

    pub async fn screen(
        &self,
        policy_input: &PolicyInput<'_>,
        input: &Input<'_>,
    ) -> Result<(), Refusal> {
        let running = policy_input.run(&self.program, input.to_object(), Vec::new(), None);
        let lists = running.await.0?.unwrap_or(Value::Null);
        let mut cases = value::items(&lists).zip(&self.cases);
        let Some((_, case)) = cases.find(|(list, _)| value::items(list).next().is_some()) else {
            return Ok(());
        };
        Err(Reason::Denied.because(REFUSED).detail(format!(
            "the `deny.request` case at {} tests something that this request lacks; to let such a request pass, start the case with that thing, as in `input.request`",
            self.program.location(*case)
        )))
    }
}
