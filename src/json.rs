//! What is tested of JSON text before anything is built from it.

use serde::de::{Deserialize, Deserializer, Error, MapAccess, SeqAccess, Visitor};
use std::collections::HashSet;

/// A value takes about 64 bytes once it is parsed.
pub const MAX_VALUES: usize = 2_000_000;
/// An object takes as much memory as this many values, even with one field.
pub const OBJECT_VALUES: usize = 10;

/// The brackets and commas outside strings.
pub fn punctuation(json: &[u8]) -> impl Iterator<Item = u8> {
    let (mut in_string, mut is_escaped) = (false, false);
    json.iter().copied().filter(move |byte| {
        in_string ^= *byte == b'"' && !is_escaped;
        is_escaped = in_string && *byte == b'\\' && !is_escaped;
        !in_string && b"[]{},".contains(byte)
    })
}

/// About how many values it holds.
pub fn count(json: &[u8]) -> usize {
    let values = punctuation(json).map(|byte| match byte {
        b'{' => OBJECT_VALUES,
        b'[' | b',' => 1,
        _ => 0,
    });
    values.sum()
}

/// That no object has a key twice: serde keeps the last, which can drop a guard in silence.
/// The error is about syntax or a repeated key, and quotes nothing.
pub fn check(text: &str) -> Result<(), serde_json::Error> {
    serde_json::from_str(text).map(|Unique| ())
}

struct Unique;

impl<'de> Deserialize<'de> for Unique {
    fn deserialize<D: Deserializer<'de>>(deserializer: D) -> Result<Self, D::Error> {
        deserializer.deserialize_any(Self)
    }
}

macro_rules! accept {
    ($($visit:ident($($kind:ty)?)),*) => {
        $(fn $visit<E>(self $(, _: $kind)?) -> Result<Self, E> {
            Ok(Self)
        })*
    };
}

impl<'de> Visitor<'de> for Unique {
    type Value = Self;

    fn expecting(&self, f: &mut std::fmt::Formatter<'_>) -> std::fmt::Result {
        f.write_str("JSON")
    }

    accept!(
        visit_unit(),
        visit_bool(bool),
        visit_i64(i64),
        visit_u64(u64),
        visit_f64(f64),
        visit_str(&str)
    );

    fn visit_seq<A: SeqAccess<'de>>(self, mut items: A) -> Result<Self, A::Error> {
        while items.next_element::<Self>()?.is_some() {}
        Ok(Self)
    }

    fn visit_map<A: MapAccess<'de>>(self, mut fields: A) -> Result<Self, A::Error> {
        let mut seen = HashSet::<String>::new();
        while let Some(key) = fields.next_key()? {
            if !seen.insert(key) {
                return Err(A::Error::custom("a key is given twice"));
            }
            fields.next_value::<Self>()?;
        }
        Ok(Self)
    }
}

/// A string stands for itself, and anything else for its JSON.
pub fn plain_text(json: &serde_json::Value) -> String {
    json.as_str().map_or_else(|| json.to_string(), str::to_owned)
}
