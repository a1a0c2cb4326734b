//! Converts YAML to JSON through `serde_yaml`, with size limits and OPA's scalar types.

use crate::base::format::json::{self, OBJECT_VALUES, VALUE_BYTES};
use crate::base::format::yaml::build::MAX_DEPTH;
use crate::base::format::yaml::scalar::plain_scalar;
use serde::de::{DeserializeSeed, Deserializer, Error, MapAccess, SeqAccess, Visitor};
use serde_json::{Map, Value};

/// Returns the data and its number of values. The error, which includes tags and duplicate keys, is
/// only a line number, or 0 if that is unknown.
pub fn read(text: &str, max_values: usize) -> Result<(Value, usize), u32> {
    let mut reader = Reader { text, values_left: max_values, depth: 0, was_plain: false };
    let mut data = Value::Null;
    for document in serde_yaml::Deserializer::from_str(text) {
        let value = reader.deserialize(document).map_err(|error| {
            error.location().and_then(|location| location.line().try_into().ok()).unwrap_or(0_u32)
        })?;
        if !value.is_null() && !std::mem::replace(&mut data, value).is_null() {
            return Err(0);
        }
    }
    Ok((data, max_values - reader.values_left))
}

struct Reader<'de> {
    text: &'de str,
    values_left: usize,
    depth: u8,
    /// Whether the last value read was an unquoted string.
    was_plain: bool,
}

fn fault<E: Error>() -> E {
    E::custom("not data")
}

impl Reader<'_> {
    fn spend<E: Error>(&mut self, values: usize) -> Result<(), E> {
        self.values_left = self.values_left.checked_sub(values).ok_or_else(fault)?;
        Ok(())
    }

    /// Counts a scalar against the limit. `None` is one that JSON cannot represent, and fails.
    fn scalar<E: Error>(&mut self, value: Option<Value>) -> Result<Value, E> {
        let value = value.ok_or_else(fault)?;
        self.spend(1 + value.as_str().map_or(0, str::len) / VALUE_BYTES)?;
        Ok(value)
    }

    /// Reads a list or a map. The container itself counts as `values` against the limit.
    fn collection<E: Error>(
        &mut self,
        values: usize,
        read: impl FnOnce(&mut Self) -> Result<Value, E>,
    ) -> Result<Value, E> {
        if self.depth == MAX_DEPTH {
            return Err(fault());
        }
        self.spend(values)?;
        self.depth += 1;
        let collection = read(self);
        self.depth -= 1;
        collection
    }

    /// Whether `scalar` was unquoted. YAML 1.1 types a plain `no` or `010`, but `serde_yaml`
    /// returns them as strings without their style. `scalar` borrows from the text, so look for a
    /// quote right after it.
    fn is_plain(&self, scalar: &str) -> bool {
        let end = scalar.as_bytes().as_ptr_range().end.addr();
        let after = self.text.get(end.wrapping_sub(self.text.as_ptr().addr())..);
        after.is_some_and(|after| !after.starts_with(['"', '\'']))
    }
}

impl<'de> DeserializeSeed<'de> for &mut Reader<'de> {
    type Value = Value;

    fn deserialize<D: Deserializer<'de>>(self, deserializer: D) -> Result<Value, D::Error> {
        self.was_plain = false;
        deserializer.deserialize_any(self)
    }
}

impl<'de> Visitor<'de> for &mut Reader<'de> {
    type Value = Value;

    fn expecting(&self, f: &mut std::fmt::Formatter<'_>) -> std::fmt::Result {
        f.write_str("data")
    }

    fn visit_unit<E: Error>(self) -> Result<Value, E> {
        self.scalar(Some(Value::Null))
    }

    fn visit_bool<E: Error>(self, value: bool) -> Result<Value, E> {
        self.scalar(Some(value.into()))
    }

    fn visit_i64<E: Error>(self, number: i64) -> Result<Value, E> {
        self.scalar(Some(number.into()))
    }

    fn visit_u64<E: Error>(self, number: u64) -> Result<Value, E> {
        self.scalar(Some(number.into()))
    }

    fn visit_f64<E: Error>(self, number: f64) -> Result<Value, E> {
        self.scalar(number.is_finite().then(|| number.into()))
    }

    /// Called for a string with escapes or several lines, which is never retyped.
    fn visit_str<E: Error>(self, text: &str) -> Result<Value, E> {
        self.scalar(Some(text.into()))
    }

    fn visit_borrowed_str<E: Error>(self, text: &'de str) -> Result<Value, E> {
        self.was_plain = self.is_plain(text);
        self.scalar(if self.was_plain { plain_scalar(text) } else { Some(text.into()) })
    }

    fn visit_seq<A: SeqAccess<'de>>(self, mut items: A) -> Result<Value, A::Error> {
        self.collection(1, |reader| {
            std::iter::from_fn(|| items.next_element_seed(&mut *reader).transpose()).collect()
        })
    }

    fn visit_map<A: MapAccess<'de>>(self, mut entries: A) -> Result<Value, A::Error> {
        self.collection(OBJECT_VALUES, |reader| {
            let (mut fields, mut merged) = (Map::new(), Vec::new());
            while let Some(key) = entries.next_key_seed(&mut *reader)? {
                let is_merge = key == "<<" && reader.was_plain;
                let key = match key {
                    Value::Null | Value::Array(_) | Value::Object(_) => return Err(fault()),
                    scalar => json::plain_text(&scalar),
                };
                if !is_merge && fields.contains_key(&key) {
                    // Make the value fail, so that the error has this line and not the map's first.
                    reader.values_left = 0;
                    return entries.next_value_seed(&mut *reader).and(Err(fault()));
                }
                // Refund the key: an entry counts as one value.
                reader.values_left += 1;
                match entries.next_value_seed(&mut *reader)? {
                    Value::Array(sources) if is_merge => merged.extend(sources),
                    source if is_merge => merged.push(source),
                    value => drop(fields.insert(key, value)),
                }
            }
            // A map's own keys win over merged ones, and an earlier source over a later one.
            for source in merged {
                let Value::Object(source) = source else { return Err(fault()) };
                for (key, value) in source {
                    fields.entry(key).or_insert(value);
                }
            }
            Ok(fields.into())
        })
    }
}
