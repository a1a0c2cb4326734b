//! A document as data, typed as OPA types it: by YAML 1.1, where `no` is false and `010` is 8.

use super::{Content, Document, Entry, Node};
use serde_json::Value;

impl Document {
    /// `None` if it holds a value that JSON has no form for, such as `.inf`.
    pub fn json_at(&self, path: &[&str]) -> Option<Value> {
        self.trail(path).last().filter(|_| self.has(path))?.value.to_json()
    }

    pub fn to_json(&self) -> Option<Value> {
        self.root.to_json()
    }

    /// As [`crate::json::count`], with every alias written out.
    pub fn count(&self) -> usize {
        self.root.count()
    }
}

impl Node {
    fn count(&self) -> usize {
        let inside = |entries: &[Entry]| entries.iter().map(|e| e.value.count()).sum::<usize>();
        match &self.content {
            Content::Null => 1,
            // Each alias of a text becomes a copy.
            Content::Scalar(text) => 1 + text.len() / crate::json::VALUE_BYTES,
            Content::List(items) => 1 + inside(items),
            Content::Map(entries) => crate::json::OBJECT_VALUES + inside(entries),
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

/// The value of a scalar without quotes.
pub fn plain_scalar(text: &str) -> Option<Value> {
    let is_any = |words: &str| {
        words.split(' ').any(|word| {
            let capital: String = word
                .chars()
                .enumerate()
                .map(|(at, c)| if at == 0 { c.to_ascii_uppercase() } else { c })
                .collect();
            text == word || text == capital || text == word.to_ascii_uppercase()
        })
    };
    if is_any("y yes on true") || is_any("n no off false") {
        return Some(is_any("y yes on true").into());
    } else if is_any("~ null") || text.is_empty() {
        return Some(Value::Null);
    } else if [".inf", ".nan"]
        .contains(&text.trim_start_matches(['+', '-']).to_ascii_lowercase().as_str())
    {
        return None;
    }
    let is_numeric = text.starts_with(|c: char| c.is_ascii_digit() || "+-.".contains(c));
    Some(
        is_numeric.then(|| number(&text.replace('_', ""))).flatten().unwrap_or_else(|| text.into()),
    )
}

fn number(text: &str) -> Option<Value> {
    let size = text.strip_prefix(['+', '-']).unwrap_or(text).to_ascii_lowercase();
    let bases = [("0x", 16), ("0o", 8), ("0b", 2), ("0", 8), ("", 10)];
    let (digits, base) = bases.into_iter().find_map(|(prefix, base)| {
        Some((size.strip_prefix(prefix).filter(|rest| !rest.is_empty())?, base))
    })?;
    match u64::from_str_radix(digits, base).ok().filter(|_| !digits.starts_with('+')) {
        Some(whole) if text.starts_with('-') => 0_i64.checked_sub_unsigned(whole).map(Value::from),
        Some(whole) => Some(whole.into()),
        None => text.parse::<f64>().ok().filter(|number| number.is_finite()).map(Value::from),
    }
}
