//! Expressions inside a Go template's `{{ }}`: fields, literals, and calls of simple functions.

use crate::rego::builtins::outcome::{OrUndefined, Stop};
use crate::rego::{Value, value};
use std::cmp::Ordering;

const MAX_DEPTH: usize = 16;
const FUNCTIONS: [&str; 11] =
    ["and", "or", "not", "len", "index", "eq", "ne", "lt", "le", "gt", "ge"];

/// Template variables by name, innermost last. The dot (`.`) has the empty name.
pub type Scope<'a> = [(&'a str, Value)];

pub enum Expression<'a> {
    Path(&'a str),
    Literal(Value),
    Call(&'a str, Vec<Expression<'a>>),
}

pub fn is_true(value: &Value) -> bool {
    match value {
        Value::Bool(value) => *value,
        Value::Number(_) => *value != 0_u64.into(),
        other => length(other).is_some_and(|length| length > 0),
    }
}

fn length(value: &Value) -> Option<usize> {
    match value {
        Value::String(text) => Some(text.len()),
        Value::Array(items) => Some(items.len()),
        Value::Object(fields) => Some(fields.len()),
        _ => None,
    }
}

/// `.`, `.a.b`, `$name` or `$name.a`.
fn is_path(text: &str) -> bool {
    let is_word = |word: &str| word.chars().all(|c| c.is_alphanumeric() || c == '_');
    let is_field = |word: &str| is_word(word) && word.starts_with(|c: char| !c.is_ascii_digit());
    let mut parts = text.split('.');
    let starts = parts.next().and_then(|name| name.strip_prefix('$')).is_some_and(is_word);
    text == "." || ((starts || text.starts_with('.')) && parts.all(is_field))
}

impl<'a> Expression<'a> {
    pub fn parse(mut text: &'a str) -> Result<Self, Stop> {
        Self::command(&mut text, 0).filter(|_| text.is_empty()).ok_or(UNSUPPORTED)
    }

    fn command(rest: &mut &'a str, depth: usize) -> Option<Self> {
        *rest = rest.trim_start();
        let function = rest.split_once(' ').filter(|(name, _)| FUNCTIONS.contains(name));
        *rest = function.map_or(*rest, |(_, after)| after.trim_start());
        let mut operands = Vec::new();
        while !rest.is_empty() && !rest.starts_with(')') {
            operands.push(Self::operand(rest, depth)?);
            rest.chars().next().is_none_or(|c| c == ')' || c.is_whitespace()).then_some(())?;
            *rest = rest.trim_start();
        }
        match function {
            Some((name, _)) => Some(Self::Call(name, operands)),
            None => operands.pop().filter(|_| operands.is_empty()),
        }
    }

    fn operand(rest: &mut &'a str, depth: usize) -> Option<Self> {
        if let Some(inner) = rest.strip_prefix('(').filter(|_| depth < MAX_DEPTH) {
            *rest = inner;
            let command = Self::command(rest, depth + 1)?;
            *rest = rest.strip_prefix(')')?;
            return Some(command);
        }
        if let Some(quoted) = rest.strip_prefix('"') {
            let (text, after) = quoted.split_once('"')?;
            *rest = after;
            return (!text.contains(['\\', '\n'])).then(|| Self::Literal(text.into()));
        }
        let end = rest.find(|c: char| c == ')' || c.is_whitespace()).unwrap_or(rest.len());
        let (word, after) = rest.split_at(end);
        *rest = after;
        let number = word.parse::<i64>().ok().filter(|number| number.to_string() == word);
        let literal = number.map(Value::from).or(word.parse::<bool>().ok().map(Value::from));
        literal.map(Self::Literal).or(is_path(word).then_some(Self::Path(word)))
    }

    /// Evaluates the expression. A missing field gives `Value::Undefined`.
    pub fn evaluate(&self, scope: &Scope<'_>) -> Result<Value, Stop> {
        let (name, operands) = match self {
            Self::Literal(value) => return Ok(value.clone()),
            Self::Path(path) => return look_up(path, scope),
            Self::Call(name, operands) => (*name, operands),
        };
        let mut args = Vec::new();
        for operand in operands {
            let arg = operand.evaluate(scope)?;
            if name == if is_true(&arg) { "or" } else { "and" } {
                return Ok(arg);
            }
            args.push(arg);
        }
        match (name, args.as_slice()) {
            ("and" | "or", [.., last]) => Ok(last.clone()),
            ("not", [arg]) => Ok((!is_true(arg)).into()),
            ("len", [arg]) => length(arg).map(Value::from).or_undefined(),
            ("index", [Value::Array(items), Value::Number(position)]) => {
                let position = position.as_u64().and_then(|at| usize::try_from(at).ok());
                position.and_then(|at| items.get(at)).cloned().or_undefined()
            }
            ("index", [object @ Value::Object(_), key @ Value::String(_)]) => {
                Ok(value::get(object, key.clone()).cloned().unwrap_or(Value::Undefined))
            }
            ("eq" | "ne" | "lt" | "le" | "gt" | "ge", [left, right]) => compare(name, left, right),
            _ => Err(UNSUPPORTED),
        }
    }
}

fn compare(name: &str, left: &Value, right: &Value) -> Result<Value, Stop> {
    let is_nil = |value: &Value| matches!(value, Value::Null | Value::Undefined);
    let order = match (name, left, right) {
        (_, Value::Array(_) | Value::Object(_), _) | (_, _, Value::Array(_) | Value::Object(_)) => {
            return Err(UNSUPPORTED);
        }
        (_, Value::String(_), Value::String(_))
        | (_, Value::Number(_), Value::Number(_))
        | ("eq" | "ne", Value::Bool(_), Value::Bool(_)) => left.cmp(right),
        ("eq" | "ne", ..) if is_nil(left) || is_nil(right) => is_nil(left).cmp(&is_nil(right)),
        _ => return Err(Stop::Undefined),
    };
    let holds = match name {
        "eq" => Ordering::is_eq,
        "ne" => Ordering::is_ne,
        "lt" => Ordering::is_lt,
        "le" => Ordering::is_le,
        "gt" => Ordering::is_gt,
        _ => Ordering::is_ge,
    };
    Ok(holds(order).into())
}

fn look_up(path: &str, scope: &Scope<'_>) -> Result<Value, Stop> {
    let mut parts = path.split('.');
    let name = parts.next().unwrap_or_default();
    let (_, start) = scope.iter().rfind(|(known, _)| *known == name).ok_or(UNSUPPORTED)?;
    parts.filter(|field| !field.is_empty()).try_fold(start.clone(), |held, field| match held {
        Value::Undefined | Value::Object(_) => {
            Ok(value::get(&held, field).cloned().unwrap_or(Value::Undefined))
        }
        _ => Err(Stop::Undefined),
    })
}

pub const UNSUPPORTED: Stop =
    Stop::Unsupported("this template is not supported; see docs/reference/rego.md");
