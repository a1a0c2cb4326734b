//! Parses untrusted JSON, and estimates the memory that it takes.

use serde::de::{DeserializeSeed, Deserializer, Error, MapAccess, SeqAccess, Visitor};
use serde_json::{Map, Value};
use std::borrow::Cow;

/// The most values in one document. Each takes about [`VALUE_BYTES`] once it is parsed.
pub const MAX_VALUES: usize = 2_000_000;
/// An object takes as much memory as this many values, even with one field.
pub const OBJECT_VALUES: usize = 10;
pub const VALUE_BYTES: usize = 64;

/// The base memory of a parsed object or array, as JSON or in a policy. An object's first field
/// allocates room for eleven, and an array's first member for four.
pub const OBJECT_BYTES: usize = 704;
pub const ARRAY_BYTES: usize = 160;
/// For each field of an object, besides [`VALUE_BYTES`].
pub const KEY_BYTES: usize = 96;
/// A field of a form or a query has a key, and an array of values.
pub const FORM_FIELD_BYTES: usize = KEY_BYTES + ARRAY_BYTES + VALUE_BYTES;

fn outside_strings(json: &[u8]) -> impl Iterator<Item = u8> {
    let (mut in_string, mut is_escaped) = (false, false);
    json.iter().copied().filter(move |byte| {
        in_string ^= *byte == b'"' && !is_escaped;
        is_escaped = in_string && *byte == b'\\' && !is_escaped;
        !in_string
    })
}

/// The brackets and commas outside strings.
pub fn punctuation(json: &[u8]) -> impl Iterator<Item = u8> {
    outside_strings(json).filter(|byte| matches!(byte, b'[' | b']' | b'{' | b'}' | b','))
}

/// Estimates the memory that `json` will take once it is parsed.
pub fn parsed_bytes(json: &[u8]) -> usize {
    let each = outside_strings(json).map(|byte| match byte {
        b'{' => OBJECT_BYTES,
        b'[' => ARRAY_BYTES,
        b':' => KEY_BYTES,
        b',' => VALUE_BYTES,
        _ => 0,
    });
    json.len() + each.sum::<usize>()
}

/// Estimates the memory that `value` holds.
pub fn bytes_of(value: &Value) -> usize {
    match value {
        Value::Array(items) => {
            items.iter().fold(ARRAY_BYTES, |sum, item| sum + VALUE_BYTES + bytes_of(item))
        }
        Value::Object(fields) => bytes_of_fields(fields),
        scalar => scalar.as_str().map_or(0, str::len),
    }
}

pub fn bytes_of_fields(fields: &Map<String, Value>) -> usize {
    let each =
        fields.iter().map(|(key, field)| KEY_BYTES + VALUE_BYTES + key.len() + bytes_of(field));
    if fields.is_empty() { 0 } else { OBJECT_BYTES + each.sum::<usize>() }
}

/// Estimates the number of values in `json`, without parsing it.
pub fn count(json: &[u8]) -> usize {
    let values = punctuation(json).map(|byte| match byte {
        b'{' => OBJECT_VALUES,
        b'[' | b',' => 1,
        _ => 0,
    });
    values.sum()
}

/// Whether copying all of `values` would stay within [`MAX_VALUES`].
pub fn can_copy(values: &[&Value]) -> bool {
    fn spend(left: usize, value: &Value) -> Option<usize> {
        match value {
            Value::Array(items) => items.iter().try_fold(left.checked_sub(1)?, spend),
            Value::Object(fields) => {
                let keys: usize = fields.keys().map(|key| key.len() / VALUE_BYTES).sum();
                fields.values().try_fold(left.checked_sub(OBJECT_VALUES + keys)?, spend)
            }
            scalar => left.checked_sub(1 + scalar.as_str().map_or(0, str::len) / VALUE_BYTES),
        }
    }
    values.iter().copied().try_fold(MAX_VALUES, spend).is_some()
}

/// Parses JSON. Use this instead of `serde_json::from_slice::<Value>`, which replaces an object
/// that has the key `$serde_json::private::RawValue` with the JSON in that string, so that a policy
/// and the upstream would see different data. Errors never quote the input.
pub fn parse(json: impl AsRef<[u8]>) -> serde_json::Result<Value> {
    Reader { may_repeat_keys: true }.read(json.as_ref())
}

/// Replaces each escaped lone surrogate with U+FFFD, as Go does. JavaScript writes such an escape
/// for a string that was cut inside an emoji.
pub fn with_whole_characters(json: &[u8]) -> Cow<'_, [u8]> {
    let unit = |at: usize| {
        let digits = json.get(at..at + 6)?.strip_prefix(b"\\u")?;
        u16::from_str_radix(str::from_utf8(digits).ok()?, 16).ok()
    };
    let (mut mended, mut next) = (Cow::Borrowed(json), 0);
    for at in memchr::memchr_iter(b'\\', json) {
        if at < next {
            continue;
        }
        next = at + 2;
        match (unit(at), unit(at + 6)) {
            (Some(0xd800..=0xdbff), Some(0xdc00..=0xdfff)) => next = at + 12,
            (Some(0xd800..=0xdfff), _) => {
                let digits = mended.to_mut().get_mut(at + 2..at + 6);
                digits.into_iter().for_each(|digits| digits.copy_from_slice(b"fffd"));
            }
            _ => {}
        }
    }
    mended
}

/// Like [`parse`], but refuses duplicate keys: keeping the last could silently drop a restriction.
pub fn parse_unique(json: &str) -> serde_json::Result<Value> {
    Reader { may_repeat_keys: false }.read(json.as_bytes())
}

/// Whether the text nests too deeply. `serde_json` says so only in its message.
pub fn is_too_deep(error: &serde_json::Error) -> bool {
    error.to_string().starts_with("recursion limit")
}

pub fn parse_object(json: impl AsRef<[u8]>) -> serde_json::Result<Map<String, Value>> {
    match parse(json)? {
        Value::Object(fields) => Ok(fields),
        _ => Err(Error::custom("this is no object")),
    }
}

#[derive(Clone, Copy)]
struct Reader {
    may_repeat_keys: bool,
}

impl Reader {
    fn read(self, json: &[u8]) -> serde_json::Result<Value> {
        let mut text = serde_json::Deserializer::from_slice(json);
        let value = self.deserialize(&mut text)?;
        text.end().map(|()| value)
    }
}

impl<'de> DeserializeSeed<'de> for Reader {
    type Value = Value;

    fn deserialize<D: Deserializer<'de>>(self, deserializer: D) -> Result<Value, D::Error> {
        deserializer.deserialize_any(self)
    }
}

macro_rules! accept {
    ($($visit:ident($kind:ty)),*) => {
        $(fn $visit<E>(self, scalar: $kind) -> Result<Value, E> {
            Ok(scalar.into())
        })*
    };
}

impl<'de> Visitor<'de> for Reader {
    type Value = Value;

    fn expecting(&self, f: &mut std::fmt::Formatter<'_>) -> std::fmt::Result {
        f.write_str("JSON")
    }

    accept!(visit_bool(bool), visit_i64(i64), visit_u64(u64), visit_f64(f64), visit_str(&str));

    fn visit_unit<E>(self) -> Result<Value, E> {
        Ok(Value::Null)
    }

    fn visit_seq<A: SeqAccess<'de>>(self, mut items: A) -> Result<Value, A::Error> {
        std::iter::from_fn(|| items.next_element_seed(self).transpose()).collect()
    }

    fn visit_map<A: MapAccess<'de>>(self, mut fields: A) -> Result<Value, A::Error> {
        let mut object = Map::new();
        while let Some(key) = fields.next_key::<String>()? {
            if !self.may_repeat_keys && object.contains_key(&key) {
                return Err(A::Error::custom("a key is given twice"));
            }
            object.insert(key, fields.next_value_seed(self)?);
        }
        Ok(object.into())
    }
}

/// A string's content without quotes, or any other value as JSON.
pub fn plain_text(json: &Value) -> String {
    json.as_str().map_or_else(|| json.to_string(), str::to_owned)
}

#[cfg(test)]
mod tests {
    use super::*;
    use serde_json::json;

    #[test]
    fn only_half_a_character_is_replaced() {
        let text = br#"["\ud83d", "\uDE00\ud83d\ude00\ud83d\u0041", "\\ud83d", "\\\ud83d"]"#;
        let want = json!(["\u{fffd}", "\u{fffd}\u{1f600}\u{fffd}A", "\\ud83d", "\\\u{fffd}"]);
        assert_eq!(parse(with_whole_characters(text)).unwrap(), want);
    }

    #[test]
    fn no_key_is_special() {
        let text = r#"[{"\u0024serde_json::private::RawValue": "1"}, -1, 0.5, null, true]"#;
        let plain = json!([{"$serde_json::private::RawValue": "1"}, -1, 0.5, null, true]);
        assert_eq!(parse(text).unwrap(), plain);
        assert!(parse("1 2").is_err() && parse("[".repeat(100_000)).is_err());
    }
}
