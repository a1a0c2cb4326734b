//! Where the injected secrets are in a request. A Check's answer passes this to the scrubber in
//! Envoy's metadata, which an access log may print, so it never holds a value.

use crate::base::format::credentials::without_scheme;
use crate::base::redact::MIN_SCRUBBED_BYTES;
use base64::Engine;
use base64::engine::general_purpose::STANDARD_PAD_INDIFFERENT;
use serde::{Deserialize, Serialize};

use std::sync::Arc;

/// One secret that must not come back in the response.
#[derive(Debug, PartialEq, Eq, Deserialize, Serialize)]
pub struct Injected {
    pub variable: Arc<str>,
    pub place: Place,
    /// Whether `range` is in the text that the place holds as base64, as Basic credentials are.
    #[serde(default, skip_serializing_if = "std::ops::Not::not")]
    pub is_encoded: bool,
    /// The offsets of the secret's first byte, and of the byte after its last.
    pub range: (usize, usize),
}

#[derive(Clone, Debug, PartialEq, Eq, Deserialize, Serialize)]
#[serde(rename_all = "lowercase")]
pub enum Place {
    Header(Arc<str>),
    /// A parameter of the query, whose text is its decoded value.
    Parameter(Arc<str>),
}

/// The text that `text` holds as base64, perhaps after a scheme.
pub fn decoded(text: &str) -> Option<String> {
    String::from_utf8(STANDARD_PAD_INDIFFERENT.decode(without_scheme(text)).ok()?).ok()
}

impl Injected {
    /// `secret` within `text`, unless it is not there or is too short to scrub.
    pub fn find(
        variable: &Arc<str>,
        place: &Place,
        is_encoded: bool,
        text: &str,
        secret: &str,
    ) -> Option<Self> {
        let last =
            text.len().checked_sub(secret.len()).filter(|_| secret.len() >= MIN_SCRUBBED_BYTES)?;
        // A secret usually ends its place, and a search is slow to set up.
        let start = if text.ends_with(secret) { last } else { text.find(secret)? };
        let range = (start, start + secret.len());
        Some(Self { variable: variable.clone(), place: place.clone(), is_encoded, range })
    }

    /// The secret, given the text of its place.
    pub fn secret(&self, text: &str) -> Option<String> {
        let part = |text: &str| text.get(self.range.0..self.range.1).map(str::to_owned);
        if self.is_encoded { part(&decoded(text)?) } else { part(text) }
    }
}
