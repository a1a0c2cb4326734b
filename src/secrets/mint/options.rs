//! Parses the options object that a policy passes to a minting function.

use crate::base::diagnostic::suggest_one_of;
use crate::base::format::http_url;
use crate::clients::service::ServiceError;
use serde::de::{self, Deserialize, DeserializeOwned, Deserializer, Visitor};
use serde_json::Value;
use std::time::Duration;

pub const CACHE_TTL: &str = "cache_ttl";
const LONGEST_TTL_SECONDS: f64 = 86_400.0;

/// Parses the `cache_ttl` option. `None` means no caching.
pub fn cache_ttl(given: Option<&Value>) -> Result<Option<Duration>, ServiceError> {
    let Some(given) = given else { return Ok(None) };
    let seconds = given.as_f64().filter(|seconds| (0.0..=LONGEST_TTL_SECONDS).contains(seconds));
    let seconds = seconds.ok_or("`cache_ttl` must be a number of seconds, from 0 to 86400")?;
    Ok(Some(Duration::from_secs_f64(seconds)).filter(|ttl| !ttl.is_zero()))
}

/// If `name` is not among `known`, a suggestion for correcting it.
pub fn unknown(name: &str, known: &[&str]) -> Option<String> {
    let remedy = || suggest_one_of(name, known);
    (!known.contains(&name)).then(remedy)
}

/// Deserializes the options. An unknown one is an error: ignoring a misspelt `body` would give a
/// token every permission.
pub fn read<T: DeserializeOwned>(given: &Value) -> Result<T, ServiceError> {
    let fields = given.as_object().ok_or("the argument must be an object")?;
    for name in fields.keys() {
        if let Some(remedy) = unknown(name, names::<T>()) {
            return Err(ServiceError(format!("there is no option `{name}`; {remedy}")));
        }
    }
    serde_path_to_error::deserialize(given).map_err(|error| {
        // Keep only what serde expected. Before that it quotes the wrong value, which may be a
        // secret.
        let message = error.inner().to_string();
        ServiceError(match message.rsplit_once(", expected ") {
            Some((_, expected)) => format!("`{}` must be {}", error.path(), in_words(expected)),
            None if error.path().iter().next().is_some() => format!("`{}` {message}", error.path()),
            None => message.replace("field", "option"),
        })
    })
}

fn in_words(expected: &str) -> &str {
    match expected {
        "u16" | "u32" | "u64" | "i32" | "i64" => "a whole number that is in range",
        "a sequence" => "an array",
        "a map" => "an object",
        other => other,
    }
}

/// The field names of struct `T`, including aliases.
pub fn names<T: DeserializeOwned>() -> &'static [&'static str] {
    struct Probe<'a>(&'a mut &'static [&'static str]);

    impl<'de> Deserializer<'de> for Probe<'_> {
        type Error = de::value::Error;

        fn deserialize_any<V: Visitor<'de>>(self, _: V) -> Result<V::Value, Self::Error> {
            Err(de::Error::custom("only the names are wanted"))
        }

        fn deserialize_struct<V: Visitor<'de>>(
            self,
            _: &'static str,
            fields: &'static [&'static str],
            visitor: V,
        ) -> Result<V::Value, Self::Error> {
            *self.0 = fields;
            self.deserialize_any(visitor)
        }

        serde::forward_to_deserialize_any! {
            bool i8 i16 i32 i64 u8 u16 u32 u64 f32 f64 char str string bytes byte_buf option unit
            unit_struct newtype_struct seq tuple tuple_struct map enum identifier ignored_any
        }
    }

    let mut fields: &[&str] = &[];
    let _ = T::deserialize(Probe(&mut fields));
    fields
}

/// A non-empty string, trimmed because a value read from a file ends in a line break.
pub struct Trimmed(pub String);

impl<'de> Deserialize<'de> for Trimmed {
    fn deserialize<D: Deserializer<'de>>(deserializer: D) -> Result<Self, D::Error> {
        match String::deserialize(deserializer)?.trim() {
            "" => Err(de::Error::custom("is empty")),
            text => Ok(Self(text.to_owned())),
        }
    }
}

/// An ID, given as a whole number or a string.
pub struct Id(pub Value);

impl<'de> Deserialize<'de> for Id {
    fn deserialize<D: Deserializer<'de>>(deserializer: D) -> Result<Self, D::Error> {
        match Value::deserialize(deserializer)? {
            Value::String(text) if !text.trim().is_empty() => Ok(Self(text.trim().into())),
            number if number.is_u64() => Ok(Self(number)),
            _ => Err(de::Error::custom("must be a whole number or text")),
        }
    }
}

/// One string, or an array or set of them.
#[derive(Default)]
pub struct Texts(pub Vec<String>);

impl<'de> Deserialize<'de> for Texts {
    fn deserialize<D: Deserializer<'de>>(deserializer: D) -> Result<Self, D::Error> {
        match Value::deserialize(deserializer)? {
            Value::String(text) => Ok(Self(vec![text])),
            other => Vec::deserialize(other)
                .map(Self)
                .map_err(|_| de::Error::custom("must be a string or an array of strings")),
        }
    }
}

pub struct HttpUrl(pub url::Url);

impl<'de> Deserialize<'de> for HttpUrl {
    fn deserialize<D: Deserializer<'de>>(deserializer: D) -> Result<Self, D::Error> {
        let url = http_url::parse(&String::deserialize(deserializer)?);
        url.map(Self).ok_or_else(|| de::Error::custom("must be an http or https URL"))
    }
}
