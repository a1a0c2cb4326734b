//! The digest that names a limit, a counter or a set of settings.

use aws_lc_rs::digest::{SHA256, digest};

/// A 128-bit digest that identifies a limit, rule or counter. Hashing means that a caller's text is
/// never stored, and cannot shape a Redis key.
#[derive(Clone, Copy, Debug, PartialEq, Eq, Hash)]
pub struct Digest(pub u128);

impl Digest {
    /// Hashes `parts`. Stored counters are keyed by this, so it must not change within a format
    /// version.
    pub fn of<'a>(parts: impl IntoIterator<Item = &'a [u8]>) -> Self {
        let mut bytes = Vec::with_capacity(256);
        for part in parts {
            bytes.extend((part.len() as u64).to_be_bytes());
            bytes.extend_from_slice(part);
        }
        Self(digest(&SHA256, &bytes).as_ref().first_chunk().copied().map_or(0, u128::from_be_bytes))
    }

    pub fn of_texts(parts: &[&str]) -> Self {
        Self::of(parts.iter().map(|part| part.as_bytes()))
    }

    #[must_use]
    pub fn and(self, part: &str) -> Self {
        Self::of([&self.0.to_be_bytes(), part.as_bytes()])
    }
}

impl std::fmt::Display for Digest {
    fn fmt(&self, f: &mut std::fmt::Formatter<'_>) -> std::fmt::Result {
        write!(f, "{:032x}", self.0)
    }
}

impl serde::Serialize for Digest {
    fn serialize<S: serde::Serializer>(&self, serializer: S) -> Result<S::Ok, S::Error> {
        serializer.collect_str(self)
    }
}

impl<'de> serde::Deserialize<'de> for Digest {
    fn deserialize<D: serde::Deserializer<'de>>(deserializer: D) -> Result<Self, D::Error> {
        u128::from_str_radix(&String::deserialize(deserializer)?, 16)
            .map(Self)
            .map_err(serde::de::Error::custom)
    }
}
