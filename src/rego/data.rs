//! The part of `data` that comes from files.

use super::{Value, value};

/// Documents, merged as OPA merges them.
#[derive(Clone, Debug)]
pub struct Data(Value);

impl Default for Data {
    fn default() -> Self {
        Self(Value::new_object())
    }
}

impl Data {
    /// Puts `document` at `path`. Objects merge; on any other overlap, returns where it is.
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

/// The error is the path of the overlap, innermost key first.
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
