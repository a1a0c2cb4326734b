//! The part of `data` that comes from files.

use super::{Value, value};

/// The data files' documents, merged as OPA merges them.
#[derive(Clone, Debug)]
pub struct Data(Value);

impl Default for Data {
    fn default() -> Self {
        Self(Value::new_object())
    }
}

impl Data {
    /// Inserts `document` at `path`. Objects are merged; any other overlap is an error that holds
    /// the conflicting path.
    pub fn add(&mut self, path: &[String], document: Value) -> Result<(), String> {
        let nested =
            path.iter().rev().fold(document, |inner, key| value::object([(key.as_str(), inner)]));
        merge(&mut self.0, &nested).map_err(|mut path| {
            path.push("data".into());
            path.reverse();
            value::path_text(&path)
        })
    }

    pub fn into_value(self) -> Value {
        self.0
    }
}

/// Whether `key` is a number or a numeric string, for which `member` is no plain lookup.
pub fn has_other_spelling(key: &Value) -> bool {
    matches!(key, Value::Number(_)) || position(key).is_some()
}

fn position(key: &Value) -> Option<usize> {
    value::as_str(key)?.parse::<i64>().ok()?.try_into().ok()
}

/// Looks up `key` in a part of the data. OPA's store paths are strings, so `data.users[7]` finds
/// the key `"7"`, and `data.list["0"]` the first item. Values set by `with` get a plain lookup.
pub fn member(part: &Value, key: &Value, is_replaced: bool) -> Value {
    let respelt = match (part, key) {
        _ if is_replaced => None,
        (Value::Object(_), Value::Number(_)) => value::get(part, value::text(key)),
        (Value::Array(items), _) => position(key).and_then(|position| items.get(position)),
        _ => None,
    };
    respelt.unwrap_or_else(|| &part[key]).clone()
}

/// Merges `from` into `into`. The error is the path of a conflict, innermost key first.
fn merge(into: &mut Value, from: &Value) -> Result<(), Vec<Value>> {
    let (Ok(held), Value::Object(_)) = (into.as_object_mut(), from) else { return Err(Vec::new()) };
    for (key, new) in value::fields(from) {
        match held.get_mut(key) {
            Some(old) => merge(old, new).map_err(|path| [path, vec![key.clone()]].concat())?,
            None => drop(held.insert(key.clone(), new.clone())),
        }
    }
    Ok(())
}
