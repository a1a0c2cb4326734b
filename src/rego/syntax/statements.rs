//! Parses bodies and their statements.

use super::ast::{
    Body, Iteration, Replacement, Statement, StatementKind, Target, Term, TermKind, With,
};
use super::{Parsed, Parser, error};

impl Parser<'_> {
    /// One or more statements, up to and including `close`.
    pub(super) fn body(&mut self, close: &str) -> Parsed<Body> {
        self.nested(|parser| {
            let mut statements = vec![parser.statement()?];
            while !parser.eat(close) {
                if !parser.eat(";") && parser.peek().indent.is_none() {
                    return Err(parser.unexpected(&format!("a new line, `;` or `{close}`")));
                }
                statements.push(parser.statement()?);
            }
            Ok(Body::of(statements))
        })
    }

    pub(super) fn statement(&mut self) -> Parsed<Statement> {
        let start = self.peek().loc;
        let negated = self.eat("not");
        let kind = if !negated && self.eat("some") {
            self.some()?
        } else if !negated && self.eat("every") {
            let names = self.names()?;
            let iteration = self.iteration(names)?;
            self.expect("{")?;
            StatementKind::Every(iteration, self.body("}")?)
        } else {
            let left = self.expression()?;
            if self.eat(":=") {
                StatementKind::Assign(left, self.expression()?)
            } else if self.eat("=") {
                StatementKind::Unify(left, self.expression()?)
            } else {
                StatementKind::Test(left)
            }
        };
        let mut with = Vec::new();
        while self.eat("with") {
            let target = Target::Written(self.term()?);
            self.expect("as")?;
            with.push(With { target, value: Replacement::Value(self.item()?) });
        }
        Ok(Statement { loc: self.since(start), negated, kind, with })
    }

    fn some(&mut self) -> Parsed<StatementKind> {
        let names = self.names()?;
        if self.sees("in") {
            return self.iteration(names).map(StatementKind::SomeIn);
        }
        let are_names = names.iter().all(|name| matches!(name.kind, TermKind::Name(_)));
        if are_names { Ok(StatementKind::Declare(names)) } else { Err(self.unexpected("`in`")) }
    }

    fn names(&mut self) -> Parsed<Vec<Term>> {
        let mut names = vec![self.term()?];
        while self.eat(",") {
            names.push(self.term()?);
        }
        Ok(names)
    }

    fn iteration(&mut self, mut names: Vec<Term>) -> Parsed<Iteration> {
        self.expect("in")?;
        let collection = self.operand(1)?;
        match (names.pop(), names.pop(), names.is_empty()) {
            (Some(value), key, true) => Ok(Iteration { key, value, collection }),
            _ => Err(error(
                collection.loc,
                "too many names before `in`",
                "write `key, value in ...`",
            )),
        }
    }
}
