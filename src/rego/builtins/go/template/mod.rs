//! `strings.render_template`: a subset of Go's templates, with text, `if`, `with` and `range`.

mod expression;

use crate::rego::builtins::call::{Builtin, Call, OrUndefined, Outcome, Stop, pure, require};
use crate::rego::builtins::output::Output;
use crate::rego::{Value, value};
use expression::{Expression, Scope, UNSUPPORTED, is_true};

const MAX_DEPTH: usize = 32;

pub const ALL: &[Builtin] = &[pure("strings.render_template", 2, render)];

enum Node<'a> {
    Text(&'a str),
    Show(Expression<'a>),
    Block(Block<'a>),
}

struct Block<'a> {
    keyword: &'a str,
    names: Vec<&'a str>,
    subject: Expression<'a>,
    body: Vec<Node<'a>>,
    otherwise: Vec<Node<'a>>,
}

/// Parses nodes up to `else`, `end` or the end of the text. Also returns that closing action.
fn parse<'a>(rest: &mut &'a str, depth: usize) -> Result<(Vec<Node<'a>>, &'a str), Stop> {
    let mut nodes = Vec::new();
    while let Some((text, after)) = rest.split_once("{{") {
        let (action, after) = after.split_once("}}").or_undefined()?;
        nodes.push(Node::Text(if action.starts_with("- ") { text.trim_end() } else { text }));
        *rest = if action.ends_with(" -") { after.trim_start() } else { after };
        let action = action.strip_prefix("- ").unwrap_or(action);
        let action = action.strip_suffix(" -").unwrap_or(action);
        let comment = action.strip_prefix("/*").and_then(|inner| inner.split_once("*/"));
        if comment.is_some_and(|(_, after)| after.is_empty()) {
            continue;
        }
        let action = action.trim();
        match action.split_once(' ').unwrap_or((action, "")) {
            ("else", _) | ("end", "") => return Ok((nodes, action)),
            (keyword @ ("if" | "with" | "range"), subject) => {
                nodes.push(block(keyword, subject, rest, depth)?)
            }
            _ => nodes.push(Node::Show(Expression::parse(action)?)),
        }
    }
    nodes.push(Node::Text(std::mem::take(rest)));
    Ok((nodes, ""))
}

fn block<'a>(
    keyword: &'a str,
    subject: &'a str,
    rest: &mut &'a str,
    depth: usize,
) -> Result<Node<'a>, Stop> {
    let declared = subject.split_once(":=").filter(|(names, _)| !names.contains('"'));
    let (names, subject) = declared.unwrap_or(("", subject));
    let names: Vec<_> = names.split(',').map(str::trim).filter(|name| !name.is_empty()).collect();
    if depth == MAX_DEPTH || names.len() > 1 + usize::from(keyword == "range") {
        return Err(UNSUPPORTED);
    }
    let subject = Expression::parse(subject)?;
    let (body, closer) = parse(rest, depth + 1)?;
    let otherwise = match (closer, closer.strip_prefix("else if ")) {
        ("end", _) => Vec::new(),
        ("", _) => return Err(Stop::Undefined),
        ("else", _) => {
            let (nodes, closer) = parse(rest, depth + 1)?;
            (closer == "end").then_some(nodes).or_undefined()?
        }
        (_, Some(next)) if keyword == "if" => vec![block(keyword, next, rest, depth + 1)?],
        _ => return Err(UNSUPPORTED),
    };
    Ok(Node::Block(Block { keyword, names, subject, body, otherwise }))
}

/// Formats a value as Go's templates print it.
fn text(shown: &Value) -> String {
    let joined = |parts: Vec<String>| parts.join(" ");
    match shown {
        Value::Null => "<nil>".to_owned(),
        Value::Array(_) => format!("[{}]", joined(value::items(shown).map(text).collect())),
        Value::Object(_) => {
            let fields = value::fields(shown).map(|(key, item)| [key, item].map(text).join(":"));
            format!("map[{}]", joined(fields.collect()))
        }
        _ => value::plain_text(shown),
    }
}

fn write<'a>(
    call: &Call<'_>,
    nodes: &[Node<'a>],
    scope: &Scope<'a>,
    out: &mut Output<'_>,
) -> Result<(), Stop> {
    call.context.check_time()?;
    for node in nodes {
        match node {
            Node::Text(text) => out.push(text)?,
            Node::Show(expression) => match expression.evaluate(scope)? {
                Value::Null => out.push(text(&Value::Undefined))?,
                shown => out.push(text(&shown))?,
            },
            Node::Block(block) => {
                let rounds = rounds(block.keyword, block.subject.evaluate(scope)?)?;
                if rounds.is_empty() {
                    write(call, &block.otherwise, scope, out)?;
                }
                for (key, item) in rounds {
                    let named = block.names.iter().rev().copied().zip([item.clone(), key]);
                    let dot = (block.keyword != "if").then_some(("", item));
                    let inner: Vec<_> = scope.iter().cloned().chain(named).chain(dot).collect();
                    write(call, &block.body, &inner, out)?;
                }
            }
        }
    }
    Ok(())
}

/// The key and item for each execution of a block's body.
fn rounds(keyword: &str, subject: Value) -> Result<Vec<(Value, Value)>, Stop> {
    match (keyword, &subject) {
        ("range", Value::Number(_)) => Err(UNSUPPORTED),
        ("range", Value::Bool(_) | Value::String(_)) => Err(Stop::Undefined),
        ("range", _) => Ok(value::entries(&subject)
            .into_iter()
            .map(|(key, item)| (key, item.clone()))
            .collect()),
        _ => Ok(is_true(&subject).then_some((Value::Null, subject)).into_iter().collect()),
    }
}

/// Converts the template's variables as OPA does, by parsing their Rego text as JSON. Numbers
/// become strings. Sets, non-string keys and escapes such as `\x01` give `None`.
fn as_variable(given: &Value) -> Option<Value> {
    let is_escaped = |c: char| c.is_ascii_control() && !"\u{8}\u{c}\n\r\t".contains(c);
    match given {
        Value::Set(_) => None,
        Value::String(text) if text.contains(is_escaped) => None,
        Value::Number(_) => Some(value::text(given).into()),
        Value::Array(_) => {
            value::items(given).map(as_variable).collect::<Option<Vec<_>>>().map(Value::from)
        }
        Value::Object(_) => {
            let fields = value::fields(given).map(|(key, field)| {
                value::as_str(key).and(as_variable(key)).zip(as_variable(field))
            });
            fields.collect::<Option<Vec<_>>>().map(value::object)
        }
        _ => Some(given.clone()),
    }
}

fn render(call: &mut Call<'_>) -> Outcome {
    let variables = as_variable(call.object(1)?).or_undefined()?;
    let (nodes, closer) = parse(&mut call.str(0)?, 0)?;
    require(closer.is_empty())?;
    let mut out = Output::new(&call.context.budget);
    write(call, &nodes, &[("", variables.clone()), ("$", variables)], &mut out)?;
    out.into_text()
}
