//! Text that must never be logged.

use aws_lc_rs::digest::{SHA256, digest};
use std::fmt;
use std::sync::Arc;

/// What is shown in place of a secret.
pub const MASK: &str = "***";

/// A secret string. It has no `Display` and no `Serialize`, so every use must call `expose`.
#[derive(Clone, PartialEq, Eq, Hash)]
pub struct Secret(Arc<str>);

impl Secret {
    pub fn new(text: impl Into<Arc<str>>) -> Self {
        Self(text.into())
    }

    /// A secret without the trailing line break that a file may add. `None` if it is empty.
    pub fn of_line(text: &str) -> Option<Self> {
        Some(super::format::text::without_line_end(text))
            .filter(|line| !line.is_empty())
            .map(Self::new)
    }

    pub fn expose(&self) -> &Arc<str> {
        &self.0
    }
}

impl fmt::Debug for Secret {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.write_str(MASK)
    }
}

/// The digest under which a credential is stored or looked up, in place of its text.
pub fn sha256(text: &str) -> [u8; 32] {
    digest(&SHA256, text.as_bytes()).as_ref().try_into().unwrap_or_default()
}
