//! Ad hoc queries, as `opa eval` takes them: statements whose values and bindings are the result.

use super::analysis::resolve::Resolver;
use super::builtins::Class;
use super::syntax::ast::{Callee, Module, Statement, StatementKind, Term, TermKind, subterms};
use super::{Loc, Policy, Query, Source, syntax};
use crate::base::diagnostic::Diagnostics;
use std::collections::BTreeSet;

pub struct AdHoc {
    /// Evaluates to an array with one `[values, bindings]` pair for each solution.
    pub query: Query,
    /// Each statement's location, and whether the statement produces a value.
    pub statements: Vec<(Loc, bool)>,
    pub variables: Vec<String>,
}

impl Policy {
    pub fn ad_hoc(&mut self, text: &str, diagnostics: &mut Diagnostics) -> Option<AdHoc> {
        let source = Source::file("query", text);
        let parsed = syntax::parse_query(self.sources.0.len(), &source);
        self.sources.0.push_back(source.into());
        let mut body = parsed
            .map_err(|error| {
                diagnostics.push(self.location(error.loc).error(error.message, error.remedy))
            })
            .ok()?;
        let named = Resolver::new(self, &Module::default(), &BTreeSet::new(), true, diagnostics)
            .query(&mut body)?;

        // A query of one term has a result even if the term is false, unless it iterates.
        let terms = body.statements.iter().flat_map(Statement::terms).collect();
        let is_lone =
            body.statements.len() == 1 && subterms(terms).all(|term| term.as_var().is_none());
        let (mut statements, mut listed, mut values) = (Vec::new(), Vec::new(), Vec::new());
        for mut statement in body.statements {
            let loc = statement.loc;
            let has_value = |term: &Term| match &term.kind {
                TermKind::Call(Callee::Builtin(builtin), _) if builtin.class == Class::Print => {
                    false
                }
                TermKind::Call(callee, args) => args.len() == self.arity(callee),
                _ => true,
            };
            let captured = match statement.kind.clone() {
                StatementKind::Test(term) if !statement.negated && has_value(&term) => {
                    let value = self.variable(loc);
                    statement.kind = StatementKind::Unify(value.clone(), term);
                    Some(value)
                }
                _ => None,
            };
            listed.push((loc, captured.is_some()));
            values.push(captured.clone().unwrap_or_else(|| Term::constant(loc, true)));
            statements.push(statement);
            statements.extend(captured.filter(|_| !is_lone).map(Statement::test));
        }
        let loc = listed.first().map(|(loc, _)| *loc).unwrap_or_default();
        let array = |items| Term::new(loc, TermKind::Array(items));
        let bindings = named.values().map(|id| Term::new(loc, TermKind::Var(*id))).collect();
        let query =
            Query::of(Term::array_of(array(vec![array(values), array(bindings)]), statements));
        Some(AdHoc { query, statements: listed, variables: named.into_keys().collect() })
    }
}
