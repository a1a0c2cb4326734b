//! Converts a document to JSON: for a caller's text, a test case, or a file that `serde_yaml` would
//! misread.

use super::node::{Content, Entry, Node};
use super::{Document, plain_scalar};
use crate::base::format::json;
use serde_json::Value;

impl Document {
    /// The value at `path`. `None` if it is missing, or JSON cannot represent it, as with `.inf`.
    pub fn json_at(&self, path: &[&str]) -> Option<Value> {
        self.trail(path).last().filter(|_| self.has(path))?.value.to_json()
    }

    pub fn to_json(&self) -> Option<Value> {
        self.root.to_json()
    }

    /// The number of values with all aliases expanded, as `json::count` counts them.
    pub fn count(&self) -> usize {
        self.root.count()
    }
}

impl Node {
    fn count(&self) -> usize {
        let inside = |entries: &[Entry]| entries.iter().map(|e| e.value.count()).sum::<usize>();
        match &self.content {
            Content::Null => 1,
            // Count a string's length too, since each alias of it becomes a copy.
            Content::Scalar(text) => 1 + text.len() / json::VALUE_BYTES,
            Content::List(items) => 1 + inside(items),
            Content::Map(entries) => json::OBJECT_VALUES + inside(entries),
        }
    }

    fn to_json(&self) -> Option<Value> {
        match &self.content {
            Content::Null => Some(Value::Null),
            Content::Scalar(text) if self.plain => plain_scalar(text),
            Content::Scalar(text) => Some((**text).into()),
            Content::List(items) => items.iter().map(|item| item.value.to_json()).collect(),
            Content::Map(entries) => {
                let fields = entries.iter().map(|entry| {
                    let key = match entry.plain_key.then(|| plain_scalar(&entry.key)) {
                        None | Some(Some(Value::String(_))) => entry.key.to_string(),
                        Some(typed) => typed.filter(|key| !key.is_null())?.to_string(),
                    };
                    Some((key, entry.value.to_json()?))
                });
                fields.collect()
            }
        }
    }
}
