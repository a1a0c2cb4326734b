//! Prefilters: comparisons of the input with constants, evaluated without the interpreter.
//!
//! Most conditions are of this kind, and the interpreter takes ten times as long.

use crate::rego::analysis::policy::Policy;
use crate::rego::analysis::string_booleans::is_false_text;
use crate::rego::builtins::{self, Pattern};
use crate::rego::source::Loc;
use crate::rego::syntax::ast::{Statement, StatementKind, Term};
use crate::rego::{Value, value};

/// A conjunction of simple tests. Evaluating it cannot raise an error and has no side effects.
#[derive(Default)]
pub struct Prefilter(Vec<Test>);

type Relation = fn(&Value, &Value) -> bool;

enum Test {
    Relates(Operand, Relation, Operand),
    Matches(Pattern, Operand),
    /// A bare test that fails on the string `"false"` too.
    StringBoolean(Operand, Loc),
}

enum Operand {
    Constant(Value),
    Field(FieldPath),
}

/// A path into the field values that a prefilter is evaluated against.
#[derive(Default)]
pub struct FieldPath {
    pub position: usize,
    /// The keys to follow within the field at `position`.
    pub keys: Vec<Value>,
}

impl Prefilter {
    /// Builds a prefilter from the statements that compare the subject term with constants. The
    /// subject is the prefilter's only field.
    pub fn on(is_subject: impl Fn(&Term) -> bool, statements: &[Statement]) -> Self {
        let field = |term: &Term| is_subject(term).then(FieldPath::default);
        Self(statements.iter().filter_map(|statement| test(statement, field)).collect())
    }

    /// Whether every test passes. Pass `Value::Undefined` for a missing field. If a bare test
    /// fails on the string `"false"`, its location is stored in `false_string` for the log.
    pub fn holds(&self, fields: &[Value], false_string: &mut Option<Loc>) -> bool {
        self.0.iter().all(|test| match test {
            Test::StringBoolean(tested, loc) => match tested.value(fields) {
                Some(tested) if is_false_text(tested) => {
                    false_string.get_or_insert(*loc);
                    false
                }
                tested => tested.is_some_and(|tested| *tested != Value::Bool(false)),
            },
            Test::Relates(left, relation, right) => left
                .value(fields)
                .zip(right.value(fields))
                .is_some_and(|(left, right)| relation(left, right)),
            Test::Matches(pattern, text) => {
                text.value(fields).and_then(value::as_str).is_some_and(|text| pattern.matches(text))
            }
        })
    }
}

impl Operand {
    fn value<'a>(&'a self, fields: &'a [Value]) -> Option<&'a Value> {
        match self {
            Self::Constant(value) => Some(value),
            Self::Field(path) => path.value(fields),
        }
    }
}

impl FieldPath {
    pub fn value<'a>(&self, fields: &'a [Value]) -> Option<&'a Value> {
        Some(self.keys.iter().fold(fields.get(self.position)?, |held, key| &held[key]))
            .filter(|value| !matches!(value, Value::Undefined))
    }
}

impl Policy {
    /// Splits a body's statements into a prefilter and the rest. The prefilter reads only the input
    /// paths that `locate` maps to a field. It has no time limit, so those must be small.
    pub fn prefilter(
        &self,
        statements: &[Statement],
        locate: fn(&[Value]) -> Option<FieldPath>,
    ) -> (Prefilter, Vec<Statement>) {
        let field = |term: &Term| locate(&self.input_path(term)?);
        let (mut prefilter, mut rest) = (Prefilter::default(), Vec::new());
        for statement in statements {
            let found = match (&statement.kind, test(statement, field)) {
                (StatementKind::Test(term), Some(Test::Relates(tested, ..)))
                    if self.tests_string_boolean(term) =>
                {
                    Some(Test::StringBoolean(tested, term.loc))
                }
                (_, found) => found,
            };
            match found {
                Some(test) => prefilter.0.push(test),
                None => rest.push(statement.clone()),
            }
        }
        (prefilter, rest)
    }
}

fn test(statement: &Statement, field: impl Fn(&Term) -> Option<FieldPath>) -> Option<Test> {
    if statement.negated || !statement.with.is_empty() {
        return None;
    }
    let operand = |term: &Term| match term.as_const() {
        Some(value) => Some(Operand::Constant(value.clone())),
        None => field(term).map(Operand::Field),
    };
    let (name, args): (_, Vec<&Term>) = match &statement.kind {
        StatementKind::Unify(left, right) => ("equal", vec![left, right]),
        StatementKind::Test(term) if let Some((name, args)) = term.as_builtin_call() => {
            (name, args.iter().collect())
        }
        StatementKind::Test(term) => {
            return Some(Test::Relates(operand(term)?, Value::ne, Operand::Constant(false.into())));
        }
        _ => return None,
    };
    match (name, args.as_slice()) {
        ("glob.match", [pattern, delimiters, text]) => {
            let text = operand(text)?;
            Some(Test::Matches(
                Pattern::glob(pattern.as_str()?, delimiters.as_const()?).ok()?,
                text,
            ))
        }
        ("regex.match", [pattern, text]) => {
            let text = operand(text)?;
            Some(Test::Matches(Pattern::regex(pattern.as_str()?).ok()?, text))
        }
        (name, [left, right]) => {
            Some(Test::Relates(operand(left)?, relation(name)?, operand(right)?))
        }
        _ => None,
    }
}

fn relation(builtin: &str) -> Option<Relation> {
    fn on_texts(text: &Value, part: &Value, holds: fn(&str, &str) -> bool) -> bool {
        value::as_str(text).zip(value::as_str(part)).is_some_and(|(text, part)| holds(text, part))
    }
    Some(match builtin {
        "equal" => Value::eq,
        "neq" => Value::ne,
        "internal.member_2" => builtins::is_member,
        "contains" => |text, part| on_texts(text, part, |text, part| text.contains(part)),
        "startswith" => |text, part| on_texts(text, part, |text, part| text.starts_with(part)),
        "endswith" => |text, part| on_texts(text, part, |text, part| text.ends_with(part)),
        _ => return None,
    })
}
