//! Parses terms and operators.

use super::ast::{Body, Callee, Shape, Term, TermKind};
use super::lexer::Kind;
use super::{Parsed, Parser, error};
use crate::rego::source::Loc;
use crate::rego::{Value, builtins, value};

/// Infix operators and their builtins, from the lowest precedence to the highest.
const OPERATORS: [&[(&str, &str)]; 6] = [
    &[("in", "internal.member_2")],
    &[("==", "equal"), ("!=", "neq"), ("<", "lt"), ("<=", "lte"), (">", "gt"), (">=", "gte")],
    &[("|", "or")],
    &[("&", "and")],
    &[("+", "plus"), ("-", "minus")],
    &[("*", "mul"), ("/", "div"), ("%", "rem")],
];

/// Builds a call of the builtin `name`, which no rule or import can shadow.
fn operator(loc: Loc, name: &str, args: Vec<Term>) -> Term {
    let callee =
        builtins::find(name).map_or_else(|| Callee::Name(vec![name.into()]), Callee::Builtin);
    Term::new(loc, TermKind::Call(callee, args))
}

/// Wraps `term` in a set comprehension, so that `print` and templates survive an undefined value.
fn values_of(term: Term) -> Term {
    Term::comprehension(Shape::Set, term, Body::default())
}

const MAX_KEYS: usize = 256;

impl Parser<'_> {
    /// Parses an expression outside a list, where `key, value in collection` is allowed.
    pub(super) fn expression(&mut self) -> Parsed<Term> {
        let first = self.item()?;
        if !self.eat(",") {
            return Ok(first);
        }
        let value = self.operand(1)?;
        self.expect("in")?;
        let collection = self.operand(1)?;
        let loc = self.since(first.loc);
        self.infix(operator(loc, "internal.member_3", vec![first, value, collection]), 0)
    }

    /// Parses an expression inside a list, where a comma ends it.
    pub(super) fn item(&mut self) -> Parsed<Term> {
        self.operand(0)
    }

    /// Parses an expression whose operators bind at least as tightly as `OPERATORS[level]`.
    pub(super) fn operand(&mut self, level: usize) -> Parsed<Term> {
        let first = self.term()?;
        self.infix(first, level)
    }

    fn infix(&mut self, mut left: Term, level: usize) -> Parsed<Term> {
        self.nested(|parser| {
            loop {
                let next = OPERATORS.iter().enumerate().skip(level).find_map(|(level, group)| {
                    group.iter().find(|(text, _)| parser.sees(text)).map(|(_, name)| (level, name))
                });
                let Some((level, name)) = next else { return Ok(left) };
                parser.deepen()?;
                parser.advance();
                let right = parser.operand(level + 1)?;
                left = operator(parser.since(left.loc), name, vec![left, right]);
            }
        })
    }

    pub(super) fn term(&mut self) -> Parsed<Term> {
        self.nested(|parser| {
            let start = parser.peek().loc;
            let kind = match &parser.peek().kind {
                Kind::Symbol("(") => {
                    parser.advance();
                    let inner = parser.expression()?;
                    parser.expect(")")?;
                    return Ok(Term::new(parser.since(start), inner.kind));
                }
                Kind::Symbol("-") => return parser.negative(),
                Kind::Symbol("[") => parser.array()?,
                Kind::Symbol("{") => parser.set_or_object()?,
                Kind::TemplateStart => return parser.template(),
                Kind::Text(text) => return Ok(Term::constant(parser.advance().loc, text.as_str())),
                Kind::Number(number) => {
                    return Ok(Term::constant(parser.advance().loc, number.clone()));
                }
                Kind::Word(word) => match word.as_str() {
                    "null" => return Ok(Term::constant(parser.advance().loc, Value::Null)),
                    "true" => return Ok(Term::constant(parser.advance().loc, true)),
                    "false" => return Ok(Term::constant(parser.advance().loc, false)),
                    word if word == "contains" || !parser.is_keyword(word) => {
                        parser.advance();
                        TermKind::Name(word.to_owned())
                    }
                    _ => return Err(parser.unexpected("a value")),
                },
                _ => return Err(parser.unexpected("a value")),
            };
            let head = Term::new(parser.since(start), kind);
            let term = parser.indexed(head)?;
            if !(parser.touches() && parser.eat("(")) {
                return Ok(term);
            }
            let call = parser.call(&term)?;
            parser.indexed(call)
        })
    }

    fn negative(&mut self) -> Parsed<Term> {
        let start = self.advance().loc;
        let operand = self.term()?;
        let zero = Term::constant(start, 0_u64);
        let loc = self.since(start);
        Ok(match operand.as_const().and_then(value::negate) {
            Some(number) => Term::constant(loc, number),
            None => operator(loc, "minus", vec![zero, operand]),
        })
    }

    /// The `.field` and `[key]` parts that follow.
    pub(super) fn keys(&mut self) -> Parsed<Vec<Term>> {
        let mut keys = Vec::new();
        while self.touches() {
            if keys.len() > MAX_KEYS {
                let remedy = "use 256 keys at most";
                return Err(error(self.peek().loc, "the path is too long", remedy));
            } else if self.eat(".") {
                let Kind::Word(field) = &self.peek().kind else {
                    return Err(self.unexpected("a field name"));
                };
                keys.push(Term::constant(self.advance().loc, field.as_str()));
            } else if self.eat("[") {
                keys.push(self.expression()?);
                self.expect("]")?;
            } else {
                break;
            }
        }
        Ok(keys)
    }

    pub(super) fn indexed(&mut self, head: Term) -> Parsed<Term> {
        let keys = self.keys()?;
        if keys.is_empty() {
            return Ok(head);
        }
        Ok(Term::new(self.since(head.loc), TermKind::Index(Box::new(head), keys)))
    }

    fn call(&mut self, function: &Term) -> Parsed<Term> {
        let Some(name) = dotted_name(function) else {
            return Err(error(
                function.loc,
                "a function name cannot be computed",
                "name the function",
            ));
        };
        let args = self.list(None, ")")?;
        let kind = if name == ["set"] && args.is_empty() {
            TermKind::Set(args)
        } else if name == ["print"] {
            let loc = self.since(function.loc);
            let args = Term::new(loc, TermKind::Array(args.into_iter().map(values_of).collect()));
            operator(loc, "internal.print", vec![args]).kind
        } else {
            TermKind::Call(Callee::Name(name), args)
        };
        Ok(Term::new(self.since(function.loc), kind))
    }

    /// Items up to and including `close`. `first` is the first term, if it was read already.
    pub(super) fn list(&mut self, first: Option<Term>, close: &str) -> Parsed<Vec<Term>> {
        let mut items = Vec::new();
        if let Some(first) = first {
            items.push(self.infix(first, 0)?);
        }
        while self.more(items.is_empty(), close)? {
            items.push(self.item()?);
        }
        Ok(items)
    }

    /// Consumes the next comma or `close`, and returns whether another item follows.
    fn more(&mut self, at_start: bool, close: &str) -> Parsed<bool> {
        if at_start || self.eat(",") {
            Ok(!self.eat(close))
        } else if self.eat(close) {
            Ok(false)
        } else {
            Err(self.unexpected(&format!("`,` or `{close}`")))
        }
    }

    /// Reads `| body` after `value` as a comprehension if it is one, and as `literal` if not.
    fn comprehension_or(
        &mut self,
        shape: Shape,
        value: Term,
        close: &str,
        literal: impl FnOnce(&mut Self, Term) -> Parsed<TermKind>,
    ) -> Parsed<TermKind> {
        if !self.sees("|") {
            return literal(self, value);
        }
        let copy = value.clone();
        self.either(
            |parser| {
                parser.advance();
                Ok(Term::comprehension(shape, copy, parser.body(close)?).kind)
            },
            |parser| literal(parser, value),
        )
    }

    fn array(&mut self) -> Parsed<TermKind> {
        self.advance();
        if self.eat("]") {
            return Ok(TermKind::Array(Vec::new()));
        }
        let first = self.term()?;
        self.comprehension_or(Shape::Array, first, "]", |parser, first| {
            parser.list(Some(first), "]").map(TermKind::Array)
        })
    }

    fn set_or_object(&mut self) -> Parsed<TermKind> {
        self.advance();
        if self.eat("}") {
            return Ok(TermKind::Object(Vec::new()));
        }
        let first = self.term()?;
        self.comprehension_or(Shape::Set, first, "}", |parser, first| {
            let key = parser.infix(first, 0)?;
            if !parser.eat(":") {
                return parser.list(Some(key), "}").map(TermKind::Set);
            }
            let value = parser.term()?;
            parser.comprehension_or(
                Shape::Object { key: key.clone() },
                value,
                "}",
                |parser, value| {
                    let mut fields = vec![(key, parser.infix(value, 0)?)];
                    while parser.more(false, "}")? {
                        let key = parser.item()?;
                        parser.expect(":")?;
                        fields.push((key, parser.item()?));
                    }
                    Ok(TermKind::Object(fields))
                },
            )
        })
    }

    fn template(&mut self) -> Parsed<Term> {
        let start = self.advance().loc;
        let mut parts = Vec::new();
        loop {
            match &self.peek().kind {
                Kind::Text(text) => parts.push(Term::constant(self.advance().loc, text.as_str())),
                Kind::Symbol("{") => {
                    self.advance();
                    parts.push(values_of(self.expression()?));
                    self.expect("}")?;
                }
                Kind::TemplateEnd => break,
                _ => return Err(self.unexpected("the rest of the template")),
            }
        }
        self.advance();
        let loc = self.since(start);
        Ok(operator(loc, "internal.template_string", vec![Term::new(loc, TermKind::Array(parts))]))
    }
}

/// Splits a constant path such as `a.b["c"]` into its names. `None` for any other term.
pub fn dotted_name(term: &Term) -> Option<Vec<String>> {
    match &term.kind {
        TermKind::Name(name) => Some(vec![name.clone()]),
        TermKind::Index(head, keys) => {
            let keys = keys.iter().map(|key| key.as_str().map(str::to_owned));
            dotted_name(head)?.into_iter().map(Some).chain(keys).collect()
        }
        _ => None,
    }
}
