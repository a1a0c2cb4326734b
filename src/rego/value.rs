//! Helpers for Rego values.

use super::Value;
use serde_json::Value as Json;
use std::cmp::Ordering;
use std::collections::BTreeMap;

pub fn as_str(value: &Value) -> Option<&str> {
    match value {
        Value::String(text) => Some(text),
        _ => None,
    }
}

/// A field of an object.
pub fn get(value: &Value, key: impl Into<Value>) -> Option<&Value> {
    match value {
        Value::Object(fields) => fields.get(&key.into()),
        _ => None,
    }
}

/// The members of an array or a set; nothing for other values.
pub fn items(value: &Value) -> impl Iterator<Item = &Value> {
    let (array, set) = match value {
        Value::Array(items) => (Some(items.iter()), None),
        Value::Set(items) => (None, Some(items.iter_sorted())),
        _ => (None, None),
    };
    array.into_iter().flatten().chain(set.into_iter().flatten())
}

/// The fields of an object, by key; nothing for other values.
pub fn fields(value: &Value) -> impl Iterator<Item = (&Value, &Value)> {
    match value {
        Value::Object(fields) => Some(fields.iter_sorted()),
        _ => None,
    }
    .into_iter()
    .flatten()
}

/// Every value directly inside another: its members, or its keys and their values.
pub fn parts(whole: &Value) -> impl Iterator<Item = &Value> {
    items(whole).chain(fields(whole).flat_map(<[_; 2]>::from))
}

/// Builds an object. If a key repeats, the last value wins.
pub fn object<K: Into<Value>, V: Into<Value>>(fields: impl IntoIterator<Item = (K, V)>) -> Value {
    // `collect` would compile a sorting routine for each caller, and sort into a copy first.
    let mut object = BTreeMap::new();
    for (key, value) in fields {
        object.insert(key.into(), value.into());
    }
    object.into()
}

pub fn array<V: Into<Value>>(items: impl IntoIterator<Item = V>) -> Value {
    items.into_iter().map(Into::into).collect::<Vec<_>>().into()
}

/// Parses a number in JSON syntax.
pub fn parse_number(text: &str) -> Option<Value> {
    serde_json::from_str::<serde::de::IgnoredAny>(text).ok()?;
    // Reject numbers beyond `f64`: regorus would expand every digit of `1e999999999`.
    text.parse::<f64>().ok().filter(|number| number.is_finite())?;
    Value::from_numeric_string(text).ok()
}

pub fn negate(value: &Value) -> Option<Value> {
    let zero = Value::from(0_u64);
    zero.as_number().ok()?.sub(value.as_number().ok()?).ok().map(Value::from)
}

/// Converts JSON that nests no deeper than `max_depth` arrays and objects.
pub fn from_json(json: &Json, max_depth: usize) -> Option<Value> {
    Some(match json {
        Json::Null => Value::Null,
        Json::Bool(value) => (*value).into(),
        Json::Number(number) => match number.as_u64() {
            Some(whole) => whole.into(),
            None => parse_number(&number.to_string())?,
        },
        Json::String(text) => text.as_str().into(),
        Json::Array(items) => {
            let depth = max_depth.checked_sub(1)?;
            items.iter().map(|item| from_json(item, depth)).collect::<Option<Vec<_>>>()?.into()
        }
        Json::Object(fields) => {
            let depth = max_depth.checked_sub(1)?;
            let fields = fields
                .iter()
                .map(|(key, value)| Some((key.as_str().into(), from_json(value, depth)?)));
            fields.collect::<Option<BTreeMap<Value, Value>>>()?.into()
        }
    })
}

/// Like `from_json`, but frees each part once converted, so a large document is never held twice.
pub fn from_owned_json(json: Json, max_depth: usize) -> Option<Value> {
    match json {
        Json::Array(items) => {
            let (depth, mut converted) =
                (max_depth.checked_sub(1)?, Vec::with_capacity(items.len()));
            for item in items {
                converted.push(from_owned_json(item, depth)?);
            }
            Some(converted.into())
        }
        Json::Object(fields) => {
            let depth = max_depth.checked_sub(1)?;
            let fields = fields
                .into_iter()
                .map(|(key, value)| Some((key.as_str().into(), from_owned_json(value, depth)?)));
            Some(fields.collect::<Option<BTreeMap<Value, Value>>>()?.into())
        }
        scalar => from_json(&scalar, 0),
    }
}

/// Compares in OPA's sort order. regorus puts sets before objects; OPA puts them after.
pub fn compare(one: &Value, other: &Value) -> Ordering {
    fn each<'a>(
        mut one: impl Iterator<Item = &'a Value>,
        mut other: impl Iterator<Item = &'a Value>,
    ) -> Ordering {
        loop {
            match (one.next(), other.next()) {
                (Some(one), Some(other)) if one == other => {}
                (Some(one), Some(other)) => return compare(one, other),
                (one, other) => return one.is_some().cmp(&other.is_some()),
            }
        }
    }
    match (one, other) {
        (Value::Set(_), Value::Object(_)) => Ordering::Greater,
        (Value::Object(_), Value::Set(_)) => Ordering::Less,
        (Value::Array(_), Value::Array(_)) | (Value::Object(_), Value::Object(_)) => {
            each(parts(one), parts(other))
        }
        (Value::Set(_), Value::Set(_)) => each(sorted(one).into_iter(), sorted(other).into_iter()),
        _ => one.cmp(other),
    }
}

/// The members of an array or a set, in OPA's order.
pub fn sorted(value: &Value) -> Vec<&Value> {
    let mut members: Vec<&Value> = items(value).collect();
    members.sort_by(|one, other| compare(one, other));
    members
}

/// An array's members as they are, or a set's in OPA's order. `None` for other values.
pub fn members(value: &Value) -> Option<Vec<&Value>> {
    match value {
        Value::Array(items) => Some(items.iter().collect()),
        _ => matches!(value, Value::Set(_)).then(|| sorted(value)),
    }
}

/// Each member of a collection with its key. In a set, a member is its own key.
pub fn entries(value: &Value) -> Vec<(Value, &Value)> {
    match value {
        Value::Array(items) => (0_usize..).map(Value::from).zip(items.iter()).collect(),
        Value::Set(_) => sorted(value).into_iter().map(|member| (member.clone(), member)).collect(),
        _ => fields(value).map(|(key, field)| (key.clone(), field)).collect(),
    }
}

/// A string as a Rego literal.
pub fn quote(text: &str) -> String {
    Json::from(text).to_string()
}

/// A value as OPA prints it.
pub fn text(value: &Value) -> String {
    let join = |parts: Vec<String>| parts.join(", ");
    match value {
        Value::String(text) => quote(text),
        Value::Array(_) => format!("[{}]", join(items(value).map(text).collect())),
        Value::Set(members) if members.is_empty() => "set()".to_owned(),
        Value::Set(_) => format!("{{{}}}", join(sorted(value).into_iter().map(text).collect())),
        Value::Object(_) => {
            let fields =
                fields(value).map(|(key, value)| format!("{}: {}", text(key), text(value)));
            format!("{{{}}}", join(fields.collect()))
        }
        Value::Number(number) => number.format_decimal(),
        Value::Bool(value) => value.to_string(),
        Value::Null => "null".to_owned(),
        Value::Undefined => "<undefined>".to_owned(),
    }
}

/// Like `text`, but a top-level string is not quoted.
pub fn plain_text(value: &Value) -> String {
    as_str(value).map_or_else(|| text(value), str::to_owned)
}

/// A path as a user would write it: `define["a/b"].value`.
pub fn path_text(path: &[Value]) -> String {
    let is_name =
        |key: &&str| !key.is_empty() && key.chars().all(|c| c.is_ascii_alphanumeric() || c == '_');
    let steps = path.iter().enumerate().map(|(position, key)| match as_str(key).filter(is_name) {
        Some(name) if position == 0 => name.to_owned(),
        Some(name) => format!(".{name}"),
        None => format!("[{}]", text(key)),
    });
    steps.collect()
}
