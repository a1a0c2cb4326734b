//! Serde helpers for the value forms that many settings share, in files and in the Admin API.

mod schema;

use crate::base::format::http_url;
use serde::de::{self, Deserialize, Deserializer, IntoDeserializer, Visitor};
use std::fmt;
use std::marker::PhantomData;

/// A value that is written as one scalar.
pub trait FromText: Sized {
    /// Parses the scalar. The error tells the user what to write instead.
    fn from_text(text: &str) -> Result<Self, &'static str>;
}

/// Gives serde's traits to a [`FromText`] type.
#[derive(Clone, Debug)]
pub struct Text<T>(pub T);

impl<'de, T: FromText> Deserialize<'de> for Text<T> {
    fn deserialize<D: Deserializer<'de>>(deserializer: D) -> Result<Self, D::Error> {
        T::from_text(&String::deserialize(deserializer)?).map(Self).map_err(de::Error::custom)
    }
}

/// A list, or one value that stands for a list of one.
#[derive(Debug)]
pub struct OneOrMany<T>(pub Vec<T>);

impl<T> OneOrMany<T> {
    /// Converts each item, or returns `default` if the list is empty.
    pub fn or<U>(self, default: Vec<U>, convert: impl Fn(T) -> U) -> Vec<U> {
        if self.0.is_empty() { default } else { self.0.into_iter().map(convert).collect() }
    }
}

impl<T> Default for OneOrMany<T> {
    fn default() -> Self {
        Self(Vec::new())
    }
}

impl<'de, T: Deserialize<'de>> Deserialize<'de> for OneOrMany<T> {
    fn deserialize<D: Deserializer<'de>>(deserializer: D) -> Result<Self, D::Error> {
        struct Either<T>(PhantomData<T>);
        impl<'de, T: Deserialize<'de>> Visitor<'de> for Either<T> {
            type Value = Vec<T>;

            fn expecting(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
                f.write_str("one value or a list")
            }

            fn visit_unit<E>(self) -> Result<Vec<T>, E> {
                Ok(Vec::new())
            }

            fn visit_str<E: de::Error>(self, text: &str) -> Result<Vec<T>, E> {
                T::deserialize(text.into_deserializer()).map(|one| vec![one])
            }

            fn visit_map<A: de::MapAccess<'de>>(self, entries: A) -> Result<Vec<T>, A::Error> {
                T::deserialize(de::value::MapAccessDeserializer::new(entries)).map(|one| vec![one])
            }

            fn visit_seq<A: de::SeqAccess<'de>>(self, items: A) -> Result<Vec<T>, A::Error> {
                Vec::deserialize(de::value::SeqAccessDeserializer::new(items))
            }
        }
        deserializer.deserialize_any(Either(PhantomData)).map(Self)
    }
}

/// A setting written either as a map or as a string shorthand for one.
#[derive(Debug)]
pub enum TextOr<T> {
    Text(String),
    Map(T),
}

impl<'de, T: Deserialize<'de>> Deserialize<'de> for TextOr<T> {
    fn deserialize<D: Deserializer<'de>>(deserializer: D) -> Result<Self, D::Error> {
        struct Either<T>(PhantomData<T>);
        impl<'de, T: Deserialize<'de>> Visitor<'de> for Either<T> {
            type Value = TextOr<T>;

            fn expecting(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
                f.write_str("text or a map; quote text that starts with `[`")
            }

            fn visit_str<E>(self, text: &str) -> Result<TextOr<T>, E> {
                Ok(TextOr::Text(text.to_owned()))
            }

            fn visit_map<A: de::MapAccess<'de>>(self, entries: A) -> Result<TextOr<T>, A::Error> {
                T::deserialize(de::value::MapAccessDeserializer::new(entries)).map(TextOr::Map)
            }
        }
        deserializer.deserialize_any(Either(PhantomData))
    }
}

/// A placeholder for a value that is ignored, or is read separately from the YAML document.
#[derive(Default, serde::Deserialize)]
pub struct Unread(de::IgnoredAny);

/// For `deserialize_with`: gives `Some` for a key with a null value, to tell it from an absent key.
pub fn present<'de, D: Deserializer<'de>, T: Deserialize<'de>>(
    value: D,
) -> Result<Option<T>, D::Error> {
    T::deserialize(value).map(Some)
}

impl FromText for std::net::IpAddr {
    fn from_text(text: &str) -> Result<Self, &'static str> {
        super::address::parse(text).ok_or("write an address, such as `192.0.2.1` or `2001:db8::1`")
    }
}

impl FromText for url::Url {
    fn from_text(text: &str) -> Result<Self, &'static str> {
        http_url::parse(text).ok_or("write a URL that starts with `https://`")
    }
}

impl FromText for http::HeaderName {
    fn from_text(text: &str) -> Result<Self, &'static str> {
        text.trim().parse().map_err(|_| "write a header's name, of letters, digits and `-`")
    }
}

impl FromText for http::Method {
    fn from_text(text: &str) -> Result<Self, &'static str> {
        let method: Option<Self> = text.to_ascii_uppercase().parse().ok();
        let known = [
            "GET", "POST", "PUT", "DELETE", "PATCH", "HEAD", "OPTIONS", "CONNECT", "TRACE", "PURGE",
        ];
        method
            .filter(|method| known.contains(&method.as_str()))
            .ok_or("write one method, such as `GET`, or a list of them")
    }
}

impl FromText for http::StatusCode {
    fn from_text(text: &str) -> Result<Self, &'static str> {
        let status =
            text.parse().ok().filter(|status: &Self| (200..600).contains(&status.as_u16()));
        status.ok_or("write a status from 200 to 599")
    }
}
