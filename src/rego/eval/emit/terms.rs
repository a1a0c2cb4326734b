//! Code generation for terms: turns each into a regorus expression.

use super::body::Step;
use super::code::ExtensionOp;
use super::emitter::{BindingKey, EmitResult, Emitter, Unbound, Unit};
use super::expr::{Expr, Form};
use crate::rego::builtins::{Builtin, Class};
use crate::rego::source::Loc;
use crate::rego::syntax::ast::{Callee, Comprehension, Doc, Shape, Term, TermKind};
use crate::rego::{Value, data, value};

/// Deeper expressions go through a variable, to stay within regorus's limit on nesting.
const MAX_INLINE_DEPTH: usize = 8;

impl Emitter<'_> {
    pub(super) fn value(&mut self, term: &Term) -> EmitResult<Expr> {
        let value = self.unwatched(term)?;
        Ok(self.watch(term, value))
    }

    fn unwatched(&mut self, term: &Term) -> EmitResult<Expr> {
        if let Some(known) = self.bindings.get(&BindingKey::of(term)) {
            return Ok(known.clone());
        }
        Ok(match &term.kind {
            TermKind::Const(value) => self.constant(value),
            TermKind::Var(id) => return Err(Unbound(*id, term.loc)),
            TermKind::Name(_) => Expr::computed("input.none", 1),
            TermKind::Doc(..) | TermKind::Index(..) => self.reference(term, false)?,
            TermKind::Array(items) => Expr::array(&self.operands(items.iter())?),
            TermKind::Set(items) => Expr::joined("{", &self.operands(items.iter())?, ", ", "}"),
            TermKind::Object(fields) => {
                let parts = self.operands(fields.iter().flat_map(|(key, value)| [key, value]))?;
                let fields: Vec<_> =
                    parts.chunks(2).map(|pair| Expr::joined("", pair, ": ", "")).collect();
                Expr::joined("{", &fields, ", ", "}").holding(&parts)
            }
            TermKind::Call(callee, args) => {
                let args = self.operands(args.iter())?;
                self.call(callee, &args, term.loc)
            }
            TermKind::Comprehension(comprehension) => self.comprehension(comprehension)?,
        })
    }

    pub(super) fn constant(&mut self, value: &Value) -> Expr {
        match value {
            Value::Null => Expr::literal("null"),
            Value::Bool(value) => Expr::literal(value.to_string()),
            Value::String(text) if text.chars().all(|c| c == ' ' || c.is_ascii_graphic()) => {
                Expr::literal(value::quote(text))
            }
            _ => match value.as_u32() {
                Ok(number) if value.to_string() == number.to_string() => {
                    Expr::literal(number.to_string())
                }
                _ => self.extension(ExtensionOp::Constant(value.clone()), &[]),
            },
        }
    }

    /// Emits operands left to right, so that none is evaluated after an undefined one.
    pub(super) fn operands<'t>(
        &mut self,
        terms: impl Iterator<Item = &'t Term>,
    ) -> EmitResult<Vec<Expr>> {
        let terms: Vec<&Term> = terms.collect();
        let last_effect = terms.iter().rposition(|term| !self.is_inert(term)).unwrap_or(0);
        // A comprehension is always defined, so a list of only comprehensions needs no temporaries.
        let all_defined = terms.iter().all(|term| matches!(term.kind, TermKind::Comprehension(_)));
        let operands = terms.into_iter().enumerate().map(|(position, term)| {
            let operand = self.value(term)?;
            let early =
                !all_defined && (position < last_effect || operand.depth > MAX_INLINE_DEPTH);
            Ok(if early { self.atom(operand) } else { operand })
        });
        operands.collect()
    }

    /// Whether evaluating `term` can neither raise an error nor have a side effect.
    fn is_inert(&self, term: &Term) -> bool {
        let plain = match &term.kind {
            TermKind::Doc(Doc::Rule(id), _) => self.policy.alias(*id).is_some(),
            TermKind::Doc(Doc::View(_), _) | TermKind::Call(..) | TermKind::Comprehension(_) => {
                false
            }
            _ => true,
        };
        self.bindings.contains_key(&BindingKey::of(term))
            || (plain && term.children().into_iter().all(|child| self.is_inert(child)))
    }

    pub(super) fn call(&mut self, callee: &Callee, args: &[Expr], loc: Loc) -> Expr {
        if !self.policy.replaced_functions.contains_key(callee) {
            return self.direct_call(callee, args, loc);
        }
        // Add a dummy argument, because regorus has no functions without parameters.
        let args = [args, &[Expr::literal("null")]].concat();
        Expr::call(&self.name(Unit::Mockable(callee.clone())), &args)
    }

    pub(super) fn direct_call(&mut self, callee: &Callee, args: &[Expr], loc: Loc) -> Expr {
        match callee {
            Callee::Builtin(Builtin { name: "equal", .. }) => Expr::joined("(", args, " == ", ")"),
            Callee::Builtin(Builtin { name: "neq", .. }) => Expr::joined("(", args, " != ", ")"),
            Callee::Builtin(builtin) => {
                let result = self.extension(ExtensionOp::Builtin(builtin, loc), args);
                if builtin.class == Class::Relation { self.iterate(result).1 } else { result }
            }
            Callee::Function(id) if args.is_empty() => Expr::computed(self.group(*id), 1),
            Callee::Function(id) => Expr::call(&self.group(*id), args),
            Callee::Name(_) => Expr::computed("input.none", 1),
        }
    }

    /// Emits a reference. With `binds`, a key with an unbound variable iterates over all keys.
    pub(super) fn reference(&mut self, term: &Term, binds: bool) -> EmitResult<Expr> {
        let policy = self.policy;
        let (mut current, keys): (Expr, Vec<&Term>) = match (policy.input_keys(term), &term.kind) {
            (Some(keys), _) => (Expr::computed("input.i", 1), keys.collect()),
            (None, TermKind::Doc(doc, keys)) => {
                let name = match doc {
                    Doc::Input => "input.i".to_owned(),
                    Doc::Base => "input.d".to_owned(),
                    Doc::Rule(id) => self.group(*id),
                    Doc::View(id) => self.name(Unit::View(*id)),
                };
                (Expr::computed(name, 1), keys.iter().collect())
            }
            (None, TermKind::Index(head, keys)) => {
                let head = self.value(head)?;
                (self.variable(head), keys.iter().collect())
            }
            (None, _) => return self.value(term),
        };
        for key in keys {
            current = if binds && self.is_open(key) {
                let (found, value) = self.iterate(current);
                self.bind(key, found)?;
                value
            } else if let TermKind::Doc(Doc::Base, path) = &term.kind
                && key.as_const().is_none_or(data::has_other_spelling)
            {
                let key = self.value(key)?;
                let key = self.atom(key);
                self.stored(current, key, path)
            } else {
                let key = self.value(key)?;
                current.at(&self.atom(key))
            };
        }
        Ok(current)
    }

    /// Emits the lookup of one key of `path`, a reference into the data files.
    fn stored(&mut self, part: Expr, key: Expr, path: &[Term]) -> Expr {
        let fixed: Vec<Value> = path.iter().map_while(Term::as_const).cloned().collect();
        let flags = self.flags_over(&fixed).into_iter();
        let flags = flags.map(|flag| Expr::computed(format!("[1 | {flag}]"), 4));
        self.extension(
            ExtensionOp::Stored,
            &[part, key].into_iter().chain(flags).collect::<Vec<_>>(),
        )
    }

    pub(super) fn comprehension(&mut self, comprehension: &Comprehension) -> EmitResult<Expr> {
        let Comprehension { shape, value, body } = comprehension;
        let (open, outputs, close) = match shape {
            Shape::Array => ("[", vec![value], "]"),
            Shape::Set => ("{", vec![value], "}"),
            Shape::Object { key } => ("{", vec![key, value], "}"),
        };
        let steps = body
            .statements
            .iter()
            .map(Step::Statement)
            .chain(outputs.iter().copied().map(Step::Output));
        let (head, block) = self.block(body.first_local, steps.collect(), |emitter| {
            emitter.operands(outputs.iter().copied())
        })?;
        let head = Expr::joined("", &head, ": ", "");
        Ok(Expr::computed(format!("{open}{} | {}{close}", head.text, block.text), block.depth + 1))
    }

    /// Returns `expr` as a variable or literal, which is always defined. If `expr` is undefined,
    /// the body fails here.
    pub(super) fn atom(&mut self, expr: Expr) -> Expr {
        if expr.form == Form::Computed { self.variable(expr) } else { expr }
    }

    pub(super) fn variable(&mut self, expr: Expr) -> Expr {
        if expr.form == Form::Variable {
            return expr;
        }
        // regorus assumes that `a := [b]` may bind `b`, and runs later statements before it.
        // Indexing hides the pattern.
        let expr =
            if expr.is_pattern { Expr::array(&[expr]).at(&Expr::literal("0")) } else { expr };
        let name = self.temporary();
        self.push(&format!("{name} := {}{}", expr.text, self.block.with), expr.depth + 1);
        self.block.last_set = Some(name.clone());
        Expr::variable(name)
    }

    /// A new variable name. Zero-padded, because regorus runs `:=` statements in name order.
    pub(super) fn temporary(&mut self) -> String {
        self.temporaries += 1;
        format!("v{:06}", self.temporaries)
    }

    /// Runs the rest of the body for each key and value of `collection`.
    pub(super) fn iterate(&mut self, collection: Expr) -> (Expr, Expr) {
        let collection = self.variable(collection);
        // Skip scalars, since iterating one is an error in regorus. Every scalar sorts before `[]`.
        self.test(Expr::computed(format!("({} >= [])", collection.text), 2), false);
        let (key, value) = (self.temporary(), self.temporary());
        self.push(&format!("some {key}, {value} in {}", collection.text), 1);
        self.block.last_set = Some(value.clone());
        (Expr::variable(key), Expr::variable(value))
    }
}
