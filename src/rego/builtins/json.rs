//! Builtins for JSON and YAML text, and for JSON pointers.

use super::bytes;
use super::call::{Builtin, Call, OrUndefined, Outcome, Stop, pure, regorus, require};
use crate::base::format::json::{self, MAX_VALUES};
use crate::base::format::yaml::{Document, Fault, plain_scalar};
use crate::rego::{Value, value};
use serde::de::IgnoredAny;
use std::collections::{BTreeMap, BTreeSet};

const MAX_DEPTH: usize = 100;
const TOO_DEEP: Stop =
    Stop::Unsupported("the text nests more than 100 levels deep; see docs/reference/rego.md");
const TOO_MANY: Stop =
    Stop::Unsupported("the text holds too many values; see docs/reference/bounds.md");

pub const ALL: &[Builtin] = &[
    pure("json.marshal", 1, |call| Ok(marshal(call.arg(0)?).into())),
    pure("json.marshal_with_options", 2, marshal_with_options),
    pure("json.unmarshal", 1, |call| unmarshal(call.str(0)?)),
    pure("json.is_valid", 1, |call| {
        Ok(call.str(0).is_ok_and(|text| serde_json::from_str::<IgnoredAny>(text).is_ok()).into())
    }),
    pure("json.filter", 2, |call| Ok(select(call.object(0)?, &pointers(call)?, true))),
    pure("json.remove", 2, |call| Ok(select(call.object(0)?, &pointers(call)?, false))),
    pure("json.patch", 2, patch),
    pure("yaml.marshal", 1, yaml_marshal),
    pure("yaml.unmarshal", 1, |call| yaml_unmarshal(call.str(0)?)),
    pure("yaml.is_valid", 1, |call| match call.str(0).and_then(yaml_unmarshal) {
        Err(Stop::Undefined) => Ok(false.into()),
        outcome => outcome.map(|_| true.into()),
    }),
];

/// Compact JSON as Go writes it.
pub fn marshal(value: &Value) -> String {
    write(value, None)
}

/// Serializes as JSON. To pretty-print, pass `layout`: a newline plus the current indentation, and
/// the indentation that each level adds.
pub fn write(value: &Value, layout: Option<(&str, &str)>) -> String {
    let deeper = layout.map(|(line, indent)| (format!("{line}{indent}"), indent));
    let inner = deeper.as_ref().map(|(line, indent)| (line.as_str(), *indent));
    let wrap = |open: char, parts: Vec<String>, close: char| match (layout, inner) {
        (Some((line, _)), Some((inner, _))) if !parts.is_empty() => {
            format!("{open}{inner}{}{line}{close}", parts.join(&format!(",{inner}")))
        }
        _ => format!("{open}{}{close}", parts.join(",")),
    };
    if let Some(members) = value::members(value) {
        return wrap('[', members.into_iter().map(|item| write(item, inner)).collect(), ']');
    }
    match value {
        Value::Object(_) => {
            let colon = if layout.is_some() { ": " } else { ":" };
            let field =
                |(key, item): (String, _)| format!("{}{colon}{}", quote(&key), write(item, inner));
            wrap('{', by_text(value).into_iter().map(field).collect(), '}')
        }
        Value::String(text) => quote(text),
        scalar => value::text(scalar),
    }
}

/// An object's fields, with JSON text for each key that is not a string.
fn by_text(object: &Value) -> BTreeMap<String, &Value> {
    value::fields(object)
        .map(|(key, item)| (value::as_str(key).map_or_else(|| marshal(key), str::to_owned), item))
        .collect()
}

fn quote(text: &str) -> String {
    value::quote(text).chars().fold(String::new(), |mut quoted, c| {
        match c {
            '<' | '>' | '&' | '\u{2028}' | '\u{2029}' => {
                quoted += &format!("\\u{:04x}", u32::from(c))
            }
            c if bytes::is_raw(c) => quoted += "\\ufffd",
            c => quoted.push(c),
        }
        quoted
    })
}

fn marshal_with_options(call: &mut Call<'_>) -> Outcome {
    let (mut pretty, mut prefix, mut indent) = (None, None, None);
    for (key, setting) in value::fields(call.object(1)?) {
        match (value::as_str(key), setting) {
            (Some("pretty"), Value::Bool(wanted)) => pretty = Some(*wanted),
            (Some("prefix"), Value::String(text)) => prefix = Some(&**text),
            (Some("indent"), Value::String(text)) => indent = Some(&**text),
            _ => return Err(Stop::Undefined),
        }
    }
    if !pretty.unwrap_or(prefix.is_some() || indent.is_some()) {
        return Ok(marshal(call.arg(0)?).into());
    }
    let (prefix, indent) = (prefix.unwrap_or_default(), indent.unwrap_or("\t"));
    call.context.budget.fits_written(call.args, prefix.len() + indent.len())?;
    Ok((prefix.to_owned() + &write(call.arg(0)?, Some((&format!("\n{prefix}"), indent)))).into())
}

pub fn to_json(value: &Value) -> serde_json::Value {
    json::parse(marshal(value)).unwrap_or_default()
}

/// Parses JSON. Undefined only if the text is invalid; text beyond a limit fails the evaluation.
pub fn parse(text: &str) -> Result<serde_json::Value, Stop> {
    if json::count(text.as_bytes()) > MAX_VALUES {
        return Err(TOO_MANY);
    }
    let whole = json::with_whole_characters(text.as_bytes());
    json::parse(whole).map_err(|_| match serde_json::from_str(text) {
        Ok(IgnoredAny) => Stop::Unsupported(
            "the JSON nests too deeply, or holds a huge number; see docs/reference/rego.md",
        ),
        Err(_) if has_null_after(text) => {
            Stop::Unsupported("the JSON has a `null` after its value; see docs/reference/rego.md")
        }
        Err(_) => Stop::Undefined,
    })
}

/// Whether `null` follows the first JSON value. OPA treats that as the end of the text, and returns
/// the first value.
fn has_null_after(text: &str) -> bool {
    let mut values = serde_json::Deserializer::from_str(text).into_iter::<IgnoredAny>();
    let is_null_at =
        |at| text.get(at..).is_some_and(|rest: &str| rest.trim_start().starts_with("null"));
    // In `1null` or `truenull` the first value is an error, but the offset still marks its end.
    values.next().is_some() && values.byte_offset() > 0 && is_null_at(values.byte_offset())
}

pub fn unmarshal(text: &str) -> Outcome {
    value::from_owned_json(parse(text)?, MAX_DEPTH).ok_or(TOO_DEEP)
}

pub fn yaml_unmarshal(text: &str) -> Outcome {
    let document = Document::parse_first(text).map_err(|fault| match fault {
        Fault::Invalid => Stop::Undefined,
        Fault::Unsupported => Stop::Unsupported(
            "the YAML has a tag, is not version 1.2, nests too deeply or expands to too much; see docs/reference/rego.md",
        ),
    })?;
    if document.count() > MAX_VALUES {
        return Err(TOO_MANY);
    }
    value::from_json(&document.to_json().or_undefined()?, MAX_DEPTH).ok_or(TOO_DEEP)
}

/// Implements `yaml.marshal`. Like Go, double-quotes strings that would parse as another type.
fn yaml_marshal(call: &mut Call<'_>) -> Outcome {
    fn convert(
        value: &Value,
        text: &mut dyn FnMut(&str) -> serde_yaml::Value,
    ) -> Option<serde_yaml::Value> {
        Some(match value {
            Value::String(string) => text(string),
            Value::Array(_) | Value::Set(_) => {
                let items = value::members(value)?.into_iter().map(|item| convert(item, text));
                items.collect::<Option<Vec<_>>>()?.into()
            }
            Value::Object(_) => {
                let fields = by_text(value)
                    .into_iter()
                    .map(|(key, item)| Some((text(&key), convert(item, text)?)));
                fields.collect::<Option<serde_yaml::Mapping>>()?.into()
            }
            scalar => serde_yaml::from_str(&value::text(scalar)).ok()?,
        })
    }
    let marker = format!("m{}", uuid::Uuid::new_v4().simple());
    let yaml = convert(call.arg(0)?, &mut |text| match plain_scalar(text) {
        Some(serde_json::Value::String(_)) => text.into(),
        _ => format!("{marker}{text}{marker}").into(),
    });
    let yaml =
        yaml.ok_or(Stop::Unsupported("an integer is beyond 64 bits; see docs/reference/rego.md"))?;
    Ok(serde_yaml::to_string(&yaml).or_undefined()?.replace(&marker, "\"").into())
}

/// Implements `json.patch`. Checks the budget for each `copy`, which can double the document while
/// regorus holds several copies of it.
fn patch(call: &mut Call<'_>) -> Outcome {
    let is_copy = |step: &Value| value::get(step, "op").and_then(value::as_str) == Some("copy");
    let mut document = call.arg(0)?.clone();
    for steps in call.array(1)?.split_inclusive(is_copy) {
        if steps.iter().any(is_copy) {
            call.context.check_time()?;
            call.context.budget.fits_written(&vec![document.clone(); 8], 0)?;
        }
        document = regorus(call.name, &[document, steps.to_vec().into()])?;
        require(document != Value::Undefined)?;
    }
    Ok(document)
}

/// A trie of the paths in a list of JSON pointers.
#[derive(Default)]
struct Pointers {
    whole: bool,
    below: BTreeMap<Value, Pointers>,
}

fn pointers(call: &Call<'_>) -> Result<Pointers, Stop> {
    let mut root = Pointers::default();
    for path in call.members(1)? {
        let keys: Vec<Value> = match path {
            Value::String(text) if text.is_empty() => Vec::new(),
            Value::String(text) => text
                .trim_start_matches('/')
                .split('/')
                .map(|key| key.replace("~1", "/").replace("~0", "~").into())
                .collect(),
            Value::Array(keys) => keys.to_vec(),
            _ => return Err(Stop::Undefined),
        };
        if keys.len() > MAX_DEPTH {
            return Err(TOO_DEEP);
        } else if !keys.is_empty() {
            keys.into_iter()
                .fold(&mut root, |node, key| node.below.entry(key).or_default())
                .whole = true;
        }
    }
    Ok(root)
}

/// With `keep`, returns only the parts that `pointers` name; otherwise removes those parts.
fn select(value: &Value, pointers: &Pointers, keep: bool) -> Value {
    let pick = |key: &Value, item: &Value| match pointers.below.get(key) {
        Some(below) if !below.whole => Some(select(item, below, keep)),
        named => (named.is_some() == keep).then(|| item.clone()),
    };
    match value {
        Value::Array(items) => value::array(
            items
                .iter()
                .enumerate()
                .filter_map(|(index, item)| pick(&index.to_string().into(), item)),
        ),
        Value::Set(_) => {
            value::items(value).filter_map(|item| pick(item, item)).collect::<BTreeSet<_>>().into()
        }
        Value::Object(_) => value::object(
            value::fields(value).filter_map(|(key, item)| Some((key.clone(), pick(key, item)?))),
        ),
        scalar => scalar.clone(),
    }
}
