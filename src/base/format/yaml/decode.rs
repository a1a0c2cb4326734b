//! Deserializes a document into serde types, and reports every error in it.
//!
//! serde stops at the first error. So the entry at fault is reported and skipped, and decoding
//! starts over, until what remains is valid.

use super::node::{Content, Entry, Node};
use super::{Document, Fragment};
use crate::base::diagnostic::{Diagnostics, Location, nearest, suggest_one_of};
use serde::de::{self, DeserializeOwned, DeserializeSeed, IntoDeserializer, Visitor};
use std::collections::HashSet;

const MAX_ERRORS: usize = 200;

/// Gives the remedy for a key that is often misplaced, from that key and the known ones beside it.
pub type KeyHint = fn(&str, &[&str]) -> Option<String>;

pub fn parse_bool(text: &str) -> Option<bool> {
    match text.to_ascii_lowercase().as_str() {
        "true" | "yes" | "on" => Some(true),
        "false" | "no" | "off" => Some(false),
        _ => None,
    }
}

#[derive(Debug, thiserror::Error)]
#[error("{message}")]
struct Error {
    message: String,
    remedy: String,
    /// The memory address, line and key of the entry at fault, once known.
    at: Option<(usize, u32, String)>,
    kind: ErrorKind,
    /// For an unknown key, the keys that are known in its place.
    known: &'static [&'static str],
}

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
enum ErrorKind {
    Value,
    Key,
    /// An unknown key with no value. It may be part of a secret, so it is never quoted.
    Stray,
    Missing,
    /// An error that is not reported: it follows from an earlier one, or is about a placeholder.
    Consequence,
}

impl Error {
    fn new(kind: ErrorKind, message: impl Into<String>, remedy: impl Into<String>) -> Self {
        Self { message: message.into(), remedy: remedy.into(), at: None, kind, known: &[] }
    }

    fn expected(what: &dyn de::Expected) -> Self {
        Self::new(ErrorKind::Value, "has the wrong kind of value", format!("write {what}"))
    }

    fn within(mut self, entry: &Entry) -> Self {
        let (.., key) = self
            .at
            .get_or_insert_with(|| (std::ptr::from_ref(entry).addr(), entry.line, String::new()));
        if key.is_empty() {
            *key = entry.key.to_string();
        }
        self
    }
}

/// No message quotes the value, which may be a secret.
impl de::Error for Error {
    fn custom<T: std::fmt::Display>(remedy: T) -> Self {
        Self::new(ErrorKind::Value, "is not valid", remedy.to_string())
    }

    fn invalid_type(_: de::Unexpected<'_>, expected: &dyn de::Expected) -> Self {
        Self::expected(expected)
    }

    fn invalid_value(_: de::Unexpected<'_>, expected: &dyn de::Expected) -> Self {
        Self::expected(expected)
    }

    fn unknown_field(key: &str, known: &'static [&'static str]) -> Self {
        let remedy = suggest_one_of(key, known);
        Self { known, ..Self::new(ErrorKind::Key, "is not a known key here", remedy) }
    }

    fn unknown_variant(name: &str, known: &'static [&'static str]) -> Self {
        Self::new(ErrorKind::Value, "is not one of the choices", suggest_one_of(name, known))
    }

    fn duplicate_field(key: &'static str) -> Self {
        Self::new(
            ErrorKind::Value,
            format!("has a `{key}` that is set twice, in two spellings"),
            "keep one of them",
        )
    }

    fn missing_field(key: &'static str) -> Self {
        Self::new(ErrorKind::Missing, format!("has no `{key}`"), "add it")
    }
}

impl Document {
    /// Decodes the document, skipping invalid entries. `None` if what remains does not make a `T`.
    pub fn decode<T: DeserializeOwned>(&self, diagnostics: &mut Diagnostics) -> Option<T> {
        self.decode_without(&[], |_, _| None, diagnostics)
    }

    /// Like `decode`, but ignores these top-level keys. Keys that start with `x-` are always
    /// ignored: as in Compose files, they hold anchors.
    pub fn decode_without<T: DeserializeOwned>(
        &self,
        keys: &[&str],
        hint: KeyHint,
        diagnostics: &mut Diagnostics,
    ) -> Option<T> {
        self.pitfalls.iter().for_each(|pitfall| diagnostics.push(pitfall.clone()));
        let all: Vec<Fragment> = self.root().children().collect();
        let extensions = all.iter().map(Fragment::key).filter(|key| key.starts_with("x-"));
        let unread: Vec<&str> = extensions.chain(keys.iter().copied()).collect();
        self.root()
            .without(&unread)
            .decode_valid(diagnostics, |_| false, hint)
            .map(|(decoded, _)| decoded)
    }
}

impl Fragment {
    /// Decodes this fragment. `None` if it has any error.
    pub fn decode<T: DeserializeOwned>(&self, diagnostics: &mut Diagnostics) -> Option<T> {
        self.decode_valid(diagnostics, |_| false, |_, _| None)
            .and_then(|(decoded, is_whole)| is_whole.then_some(decoded))
    }

    /// Reports this fragment's errors, except those about a scalar for which `is_placeholder`
    /// holds.
    pub fn validate<T: DeserializeOwned>(
        &self,
        diagnostics: &mut Diagnostics,
        is_placeholder: fn(&str) -> bool,
    ) {
        self.decode_valid::<T>(diagnostics, is_placeholder, |_, _| None);
    }

    /// Decodes the valid entries. The flag is true if none had to be skipped.
    fn decode_valid<T: DeserializeOwned>(
        &self,
        diagnostics: &mut Diagnostics,
        is_placeholder: fn(&str) -> bool,
        hint: KeyHint,
    ) -> Option<(T, bool)> {
        let mut skipped = HashSet::new();
        for _ in 0..MAX_ERRORS {
            let decoder = Decoder { node: &self.entry.value, skipped: &skipped, is_placeholder };
            let error = match T::deserialize(decoder) {
                Ok(decoded) => return Some((decoded, skipped.is_empty())),
                Err(error) => error,
            };
            let (address, line, key) =
                error.at.map_or((None, self.entry.line, String::new()), |(address, line, key)| {
                    (Some(address), line, key)
                });
            let subject = match (error.kind, if key.is_empty() { self.key() } else { &key }) {
                (ErrorKind::Stray, _) => "a word with no value".to_owned(),
                (_, "") => "the file".to_owned(),
                (_, key) => format!("`{key}`"),
            };
            if error.kind != ErrorKind::Consequence {
                let message = format!("{subject} {}", error.message);
                let remedy = hint(&key, error.known).unwrap_or(error.remedy);
                diagnostics.push(Location::new(self.file.clone(), line).error(message, remedy));
            }
            skipped.insert(address?);
        }
        None
    }
}

#[derive(Clone, Copy)]
struct Decoder<'a> {
    node: &'a Node,
    /// The memory addresses of the entries to skip.
    skipped: &'a HashSet<usize>,
    is_placeholder: fn(&str) -> bool,
}

struct Entries<'a> {
    decoder: Decoder<'a>,
    rest: std::slice::Iter<'a, Entry>,
    current: Option<&'a Entry>,
}

impl<'a> Decoder<'a> {
    fn is_skipped(self, entry: &Entry) -> bool {
        self.skipped.contains(&std::ptr::from_ref(entry).addr())
    }

    fn entries(self, entries: &'a [Entry]) -> Entries<'a> {
        Entries { decoder: self, rest: entries.iter(), current: None }
    }

    fn text(self) -> Option<&'a str> {
        if let Content::Scalar(text) = &self.node.content { Some(text) } else { None }
    }

    fn number<T: std::str::FromStr>(self, expected: &str) -> Result<T, Error> {
        self.text().and_then(|text| text.parse().ok()).ok_or_else(|| Error::expected(&expected))
    }
}

impl<'de> de::Deserializer<'de> for Decoder<'_> {
    type Error = Error;

    /// A scalar is always text here, so `007` and `1.10` stay as typed.
    fn deserialize_any<V: Visitor<'de>>(self, visitor: V) -> Result<V::Value, Error> {
        match &self.node.content {
            Content::Null => visitor.visit_unit(),
            Content::Scalar(text) => visitor.visit_str(text),
            Content::List(entries) => visitor.visit_seq(self.entries(entries)),
            Content::Map(entries) => {
                visitor.visit_map(self.entries(entries)).map_err(|mut error: Error| {
                    if error.kind == ErrorKind::Missing
                        && error.at.is_none()
                        && entries.iter().any(|entry| self.is_skipped(entry))
                    {
                        error.kind = ErrorKind::Consequence;
                    }
                    error
                })
            }
        }
    }

    fn deserialize_bool<V: Visitor<'de>>(self, visitor: V) -> Result<V::Value, Error> {
        let value = self.text().and_then(parse_bool);
        visitor.visit_bool(value.ok_or_else(|| Error::expected(&"`true` or `false`"))?)
    }

    fn deserialize_u64<V: Visitor<'de>>(self, visitor: V) -> Result<V::Value, Error> {
        visitor.visit_u64(self.number("a whole number, zero or more")?)
    }

    fn deserialize_u32<V: Visitor<'de>>(self, visitor: V) -> Result<V::Value, Error> {
        visitor.visit_u32(self.number("a whole number, 0 to 4294967295")?)
    }

    fn deserialize_u16<V: Visitor<'de>>(self, visitor: V) -> Result<V::Value, Error> {
        visitor.visit_u16(self.number("a whole number, up to 65535")?)
    }

    fn deserialize_u8<V: Visitor<'de>>(self, visitor: V) -> Result<V::Value, Error> {
        visitor.visit_u8(self.number("a whole number, up to 255")?)
    }

    fn deserialize_i64<V: Visitor<'de>>(self, visitor: V) -> Result<V::Value, Error> {
        visitor.visit_i64(self.number("a whole number")?)
    }

    fn deserialize_f64<V: Visitor<'de>>(self, visitor: V) -> Result<V::Value, Error> {
        let number: f64 = self.number("a number")?;
        if number.is_finite() {
            visitor.visit_f64(number)
        } else {
            Err(Error::expected(&"a number"))
        }
    }

    /// Matches variant names case-insensitively.
    fn deserialize_enum<V: Visitor<'de>>(
        self,
        _: &'static str,
        words: &'static [&'static str],
        visitor: V,
    ) -> Result<V::Value, Error> {
        let text = self.text().unwrap_or_default();
        let word = words.iter().find(|word| word.eq_ignore_ascii_case(text));
        visitor.visit_enum(word.copied().unwrap_or(text).into_deserializer())
    }

    fn deserialize_ignored_any<V: Visitor<'de>>(self, visitor: V) -> Result<V::Value, Error> {
        visitor.visit_unit()
    }

    fn deserialize_option<V: Visitor<'de>>(self, visitor: V) -> Result<V::Value, Error> {
        if let Content::Null = self.node.content {
            visitor.visit_none()
        } else {
            visitor.visit_some(self)
        }
    }

    /// A key with nothing under it is an empty map.
    fn deserialize_map<V: Visitor<'de>>(self, visitor: V) -> Result<V::Value, Error> {
        match self.node.content {
            Content::Null => visitor.visit_map(self.entries(&[])),
            Content::Map(_) => self.deserialize_any(visitor),
            _ => Err(Error::expected(&"a map of `key: value` lines")),
        }
    }

    fn deserialize_struct<V: Visitor<'de>>(
        self,
        _: &'static str,
        _: &'static [&'static str],
        visitor: V,
    ) -> Result<V::Value, Error> {
        self.deserialize_map(visitor)
    }

    fn deserialize_newtype_struct<V: Visitor<'de>>(
        self,
        _: &'static str,
        visitor: V,
    ) -> Result<V::Value, Error> {
        visitor.visit_newtype_struct(self)
    }

    serde::forward_to_deserialize_any! {
        i8 i16 i32 f32 char str string bytes byte_buf unit unit_struct seq tuple
        tuple_struct identifier
    }
}

impl<'a> Entries<'a> {
    fn advance(&mut self) -> Option<&'a Entry> {
        let decoder = self.decoder;
        self.current = self.rest.find(|entry| !decoder.is_skipped(entry));
        self.current
    }

    fn value<'de, T: DeserializeSeed<'de>>(
        &self,
        entry: &Entry,
        seed: T,
    ) -> Result<T::Value, Error> {
        let decoder = Decoder { node: &entry.value, ..self.decoder };
        seed.deserialize(decoder).map_err(|mut error| {
            if decoder.text().is_some_and(decoder.is_placeholder) {
                error.kind = ErrorKind::Consequence;
            }
            error.within(entry)
        })
    }
}

impl<'de> de::SeqAccess<'de> for Entries<'_> {
    type Error = Error;

    fn next_element_seed<T: DeserializeSeed<'de>>(
        &mut self,
        seed: T,
    ) -> Result<Option<T::Value>, Error> {
        self.advance().map(|entry| self.value(entry, seed)).transpose()
    }
}

impl<'de> de::MapAccess<'de> for Entries<'_> {
    type Error = Error;

    fn next_key_seed<K: DeserializeSeed<'de>>(
        &mut self,
        seed: K,
    ) -> Result<Option<K::Value>, Error> {
        let key = |entry: &Entry| {
            seed.deserialize((&*entry.key).into_deserializer()).map_err(|mut error: Error| {
                // Do not quote a key without a value: in `{value: ab,cd}`, `cd` is the end of a
                // secret.
                let is_misspelling = || nearest(&entry.key, error.known.iter().copied()).is_some();
                if matches!(entry.value.content, Content::Null) && !is_misspelling() {
                    error.kind = ErrorKind::Stray;
                }
                error.within(entry)
            })
        };
        self.advance().map(key).transpose()
    }

    fn next_value_seed<V: DeserializeSeed<'de>>(&mut self, seed: V) -> Result<V::Value, Error> {
        let early = || de::Error::custom("a value was asked for before its key");
        self.value(self.current.ok_or_else(early)?, seed)
    }
}
