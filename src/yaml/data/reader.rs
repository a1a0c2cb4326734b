//! Builds JSON from what serde_yaml finds, under bounds, and typed as OPA types it.

use super::{NO_FORM_IN_JSON, TOO_MANY_VALUES};
use crate::json::{OBJECT_VALUES, VALUE_BYTES};
use crate::yaml::build::{HAS_TAG, KEY_IS_NOT_TEXT, MAX_DEPTH, MERGE_IS_NOT_A_MAP, TOO_LARGE};
use crate::yaml::plain_scalar;
use serde::de::{DeserializeSeed, Deserializer, EnumAccess, Error, MapAccess, SeqAccess, Visitor};
use serde_json::{Map, Value};

pub struct Reader<'de> {
    text: &'de str,
    pub values_left: usize,
    depth: u8,
    /// Whether the latest scalar had neither quotes nor `!!str`.
    was_plain: bool,
    /// The message and remedy of our own error. serde_yaml's error only adds the line.
    pub problem: Option<(String, &'static str)>,
}

impl<'de> Reader<'de> {
    pub fn new(text: &'de str, max_values: usize) -> Self {
        Self { text, values_left: max_values, depth: 0, was_plain: false, problem: None }
    }

    pub fn document<D: Deserializer<'de>>(&mut self, document: D) -> Result<Value, D::Error> {
        Node { reader: self, earlier_keys: None }.deserialize(document)
    }

    fn fail<E: Error>(&mut self, [message, remedy]: [&'static str; 2]) -> E {
        self.problem = Some((message.to_owned(), remedy));
        E::custom(message)
    }

    fn spend<E: Error>(&mut self, values: usize) -> Result<(), E> {
        let left = self.values_left.checked_sub(values);
        self.values_left = left.ok_or_else(|| self.fail(TOO_MANY_VALUES))?;
        Ok(())
    }

    /// Whether `scalar`, a slice of the text, is plain. YAML 1.1 types a plain `no` or `010`, but
    /// serde_yaml gives those as strings and does not say how they were written.
    fn is_plain(&self, scalar: &str) -> bool {
        let start = scalar.as_ptr().addr().wrapping_sub(self.text.as_ptr().addr());
        let (Some(before), Some(after)) =
            (self.text.get(..start), self.text.get(start.saturating_add(scalar.len())..))
        else {
            return false;
        };
        !after.starts_with(['"', '\'']) && !ends_in_string_tag(before)
    }
}

/// Whether the last word, but for an anchor, is `!!str` outside a comment.
fn ends_in_string_tag(text: &str) -> bool {
    let mut words = text.rsplit([' ', '\t', '\r', '\n', '[', '{', ',']);
    let is_in_comment =
        || text.trim_end().lines().next_back().is_some_and(|line| line.contains('#'));
    words.find(|word| !word.is_empty() && !word.starts_with('&')) == Some("!!str")
        && !(text.trim_end_matches(' ').ends_with('\n') && is_in_comment())
}

/// One value, or one key.
struct Node<'a, 'de> {
    reader: &'a mut Reader<'de>,
    /// For a key, the map so far.
    earlier_keys: Option<&'a Map<String, Value>>,
}

impl<'de> Node<'_, 'de> {
    /// A key comes out as a string. `None` is a scalar that JSON has no form for.
    fn scalar<E: Error>(self, value: Option<Value>) -> Result<Value, E> {
        let Self { reader, earlier_keys } = self;
        let value = value.filter(|value| !(value.is_null() && earlier_keys.is_some()));
        let value = value.ok_or_else(|| reader.fail(NO_FORM_IN_JSON))?;
        let for_text = value.as_str().map_or(0, str::len) / VALUE_BYTES;
        reader.spend(for_text + usize::from(earlier_keys.is_none()))?;
        let Some(earlier_keys) = earlier_keys else { return Ok(value) };
        let key = crate::json::plain_text(&value);
        if earlier_keys.contains_key(&key) {
            reader.problem =
                Some((format!("`{key}` is set twice"), "remove one, or merge the two"));
            return Err(E::custom("a repeated key"));
        }
        Ok(key.into())
    }

    /// Reads a list or a map, which counts as `values` by itself.
    fn collection<E: Error>(
        self,
        values: usize,
        read: impl FnOnce(&mut Reader<'de>) -> Result<Value, E>,
    ) -> Result<Value, E> {
        if self.earlier_keys.is_some() {
            return Err(self.reader.fail(KEY_IS_NOT_TEXT));
        } else if self.reader.depth == MAX_DEPTH {
            return Err(self.reader.fail(TOO_LARGE));
        }
        self.reader.spend(values)?;
        self.reader.depth += 1;
        let collection = read(self.reader);
        self.reader.depth -= 1;
        collection
    }
}

impl<'de> DeserializeSeed<'de> for Node<'_, 'de> {
    type Value = Value;

    fn deserialize<D: Deserializer<'de>>(self, deserializer: D) -> Result<Value, D::Error> {
        self.reader.was_plain = false;
        deserializer.deserialize_any(self)
    }
}

impl<'de> Visitor<'de> for Node<'_, 'de> {
    type Value = Value;

    fn expecting(&self, f: &mut std::fmt::Formatter<'_>) -> std::fmt::Result {
        f.write_str("data")
    }

    fn visit_none<E: Error>(self) -> Result<Value, E> {
        self.visit_unit()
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

    fn visit_i128<E: Error>(self, number: i128) -> Result<Value, E> {
        self.scalar(plain_scalar(&number.to_string()))
    }

    fn visit_u128<E: Error>(self, number: u128) -> Result<Value, E> {
        self.scalar(plain_scalar(&number.to_string()))
    }

    fn visit_f64<E: Error>(self, number: f64) -> Result<Value, E> {
        self.scalar(number.is_finite().then(|| number.into()))
    }

    /// A string with escapes, or of several lines.
    fn visit_str<E: Error>(self, text: &str) -> Result<Value, E> {
        self.scalar(Some(text.into()))
    }

    fn visit_borrowed_str<E: Error>(self, text: &'de str) -> Result<Value, E> {
        let is_plain = self.reader.is_plain(text);
        self.reader.was_plain = is_plain;
        self.scalar(if is_plain { plain_scalar(text) } else { Some(text.into()) })
    }

    /// serde_yaml gives a value with a tag such as `!Ref` as an enum.
    fn visit_enum<A: EnumAccess<'de>>(self, _: A) -> Result<Value, A::Error> {
        Err(self.reader.fail(HAS_TAG))
    }

    fn visit_seq<A: SeqAccess<'de>>(self, mut items: A) -> Result<Value, A::Error> {
        self.collection(1, |reader| {
            let next = || items.next_element_seed(Node { reader, earlier_keys: None }).transpose();
            std::iter::from_fn(next).collect()
        })
    }

    fn visit_map<A: MapAccess<'de>>(self, mut entries: A) -> Result<Value, A::Error> {
        self.collection(OBJECT_VALUES, |reader| {
            let (mut fields, mut merged) = (Map::new(), Vec::new());
            while let Some(Value::String(key)) =
                entries.next_key_seed(Node { reader, earlier_keys: Some(&fields) })?
            {
                let is_merge = key == "<<" && reader.was_plain;
                match entries.next_value_seed(Node { reader, earlier_keys: None })? {
                    Value::Array(sources) if is_merge => merged.extend(sources),
                    source if is_merge => merged.push(source),
                    value => drop(fields.insert(key, value)),
                }
            }
            // A map's own keys win over merged ones, and an earlier source over a later one.
            for source in merged {
                let Value::Object(source) = source else {
                    return Err(reader.fail(MERGE_IS_NOT_A_MAP));
                };
                for (key, value) in source {
                    fields.entry(key).or_insert(value);
                }
            }
            Ok(fields.into())
        })
    }
}
