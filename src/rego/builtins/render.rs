//! `strings.render_template`: the fields, `if`, `with` and `range` of Go's templates.

use super::{Call, Entry, OrUndefined, Outcome, Stop, pure};
use crate::rego::{Value, value};

const MAX_DEPTH: usize = 32;
const UNSUPPORTED: Stop = Stop::Refused("this template is not supported; see docs/rego.md");

pub const ALL: &[Entry] = &[pure("strings.render_template", 2, render)];

enum Node<'a> {
    Text(&'a str),
    Show(&'a str),
    Block {
        keyword: &'a str,
        names: Vec<&'a str>,
        subject: &'a str,
        body: Vec<Node<'a>>,
        otherwise: Vec<Node<'a>>,
    },
}

/// The nodes up to `else`, `end` or the end of the text, and which of those it was.
fn parse<'a>(rest: &mut &'a str, depth: usize) -> Result<(Vec<Node<'a>>, &'a str), Stop> {
    let mut nodes = Vec::new();
    while let Some((text, after)) = rest.split_once("{{") {
        let (action, after) = after.split_once("}}").or_undefined()?;
        nodes.push(Node::Text(if action.starts_with("- ") { text.trim_end() } else { text }));
        *rest = if action.ends_with(" -") { after.trim_start() } else { after };
        let action = action.trim_start_matches("- ").trim_end_matches(" -").trim();
        match action.split_once(' ').unwrap_or((action, "")) {
            ("else" | "end", "") => return Ok((nodes, action)),
            (keyword @ ("if" | "with" | "range"), subject) if depth < MAX_DEPTH => {
                let (names, subject) = subject.split_once(":=").unwrap_or(("", subject));
                let (body, closer) = parse(rest, depth + 1)?;
                let (otherwise, closer) =
                    if closer == "else" { parse(rest, depth + 1)? } else { (Vec::new(), closer) };
                (closer == "end").then_some(()).or_undefined()?;
                let names =
                    names.split(',').map(str::trim).filter(|name| !name.is_empty()).collect();
                nodes.push(Node::Block {
                    keyword,
                    names,
                    subject: path(subject.trim())?,
                    body,
                    otherwise,
                });
            }
            _ => nodes.push(Node::Show(path(action)?)),
        }
    }
    nodes.push(Node::Text(std::mem::take(rest)));
    Ok((nodes, ""))
}

/// `.`, `.a.b`, `$name` or `$name.a`.
fn path(text: &str) -> Result<&str, Stop> {
    let is_word = |word: &str| word.chars().all(|c| c.is_alphanumeric() || c == '_');
    let is_field = |word: &str| is_word(word) && word.starts_with(|c: char| !c.is_ascii_digit());
    let mut parts = text.split('.');
    let starts = parts.next().and_then(|name| name.strip_prefix('$')).is_some_and(is_word);
    let is_path = text == "." || ((starts || text.starts_with('.')) && parts.all(is_field));
    is_path.then_some(text).ok_or(UNSUPPORTED)
}

/// The dot is the variable without a name.
fn look_up(path: &str, scope: &[(&str, Value)]) -> Result<Option<Value>, Stop> {
    let mut parts = path.split('.');
    let name = parts.next().unwrap_or_default();
    let (_, start) = scope.iter().rfind(|(known, _)| *known == name).ok_or(UNSUPPORTED)?;
    parts.filter(|field| !field.is_empty()).try_fold(
        Some(start.clone()),
        |held, field| match held {
            None => Ok(None),
            Some(object @ Value::Object(_)) => Ok(value::get(&object, field).cloned()),
            Some(_) => Err(Stop::Undefined),
        },
    )
}

fn write<'a>(
    call: &Call<'_>,
    nodes: &[Node<'a>],
    scope: &[(&'a str, Value)],
    out: &mut String,
) -> Result<(), Stop> {
    call.context.check_time()?;
    for node in nodes {
        match node {
            Node::Text(text) => *out += text,
            Node::Show(path) => match look_up(path, scope)? {
                Some(Value::Array(_) | Value::Set(_) | Value::Object(_) | Value::Null) => {
                    return Err(UNSUPPORTED);
                }
                shown => *out += &value::plain_text(&shown.unwrap_or(Value::Undefined)),
            },
            Node::Block { keyword, names, subject, body, otherwise } => {
                let subject = look_up(subject, scope)?.unwrap_or(Value::Null);
                let listed = value::items(&subject)
                    .enumerate()
                    .map(|(index, item)| (index.into(), item.clone()));
                let entries: Vec<(Value, Value)> = listed
                    .chain(value::fields(&subject).map(|(key, item)| (key.clone(), item.clone())))
                    .collect();
                let rounds = match (*keyword, &subject) {
                    ("range", Value::Bool(_) | Value::Number(_) | Value::String(_)) => {
                        return Err(Stop::Undefined);
                    }
                    ("range", _) => entries,
                    (_, Value::Null | Value::Bool(false)) => Vec::new(),
                    (_, Value::Array(_) | Value::Set(_) | Value::Object(_))
                        if entries.is_empty() =>
                    {
                        Vec::new()
                    }
                    (_, Value::String(text)) if text.is_empty() => Vec::new(),
                    _ => vec![(Value::Null, subject)],
                };
                if rounds.is_empty() {
                    write(call, otherwise, scope, out)?;
                }
                for (key, item) in rounds {
                    let named = names.iter().rev().copied().zip([item.clone(), key]);
                    let inner: Vec<_> = scope
                        .iter()
                        .cloned()
                        .chain(named)
                        .chain((*keyword != "if").then_some(("", item)))
                        .collect();
                    write(call, body, &inner, out)?;
                }
            }
        }
    }
    Ok(())
}

/// OPA reads the variables' Rego text as JSON, which has no sets, no keys but strings, and no escape
/// such as `\x01`.
fn reads_as_json(given: &Value) -> bool {
    match given {
        Value::Set(_) => false,
        Value::String(text) => {
            !text.contains(|c: char| c.is_ascii_control() && !"\u{8}\u{c}\n\r\t".contains(c))
        }
        _ => {
            value::items(given).all(reads_as_json)
                && value::fields(given).all(|(key, field)| {
                    value::as_str(key).is_some() && reads_as_json(key) && reads_as_json(field)
                })
        }
    }
}

fn render(call: &mut Call<'_>) -> Outcome {
    let variables = Some(call.object(1)?).filter(|given| reads_as_json(given)).or_undefined()?;
    let (nodes, closer) = parse(&mut call.str(0)?, 0)?;
    closer.is_empty().then_some(()).or_undefined()?;
    let mut out = String::new();
    write(call, &nodes, &[("", variables.clone()), ("$", variables.clone())], &mut out)?;
    Ok(out.into())
}
