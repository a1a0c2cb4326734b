//! `key-auth`: authenticates a consumer by an API key.

use super::method::{Attempt, Method, NonBlank, method_settings};
use crate::base::diagnostic::Diagnostics;
use crate::base::format::setting_types::{FromText, Text};
use crate::base::format::text::strip_prefix_in_any_case;
use crate::base::format::yaml::Fragment;
use crate::base::secret::sha256;
use crate::gateway::chain::{Credential, CredentialLocation, Expiry, ParsedCredential};
use crate::gateway::platform::AuthFailure;
use schemars::JsonSchema;
use serde::Deserialize;
use std::sync::Arc;

const INVALID: &str = "Invalid API key in request";

method_settings! {
    header: Option<Text<http::HeaderName>>,
    query: Option<String>,
    prefix: String,
}

#[derive(Deserialize, JsonSchema)]
#[serde(deny_unknown_fields)]
pub struct CredentialSettings {
    key: Option<Text<NonBlank>>,
    key_sha256: Option<Text<Digest>>,
    expires_at: Option<Text<Expiry>>,
}

struct Digest([u8; 32]);

impl FromText for Digest {
    fn from_text(text: &str) -> Result<Self, &'static str> {
        let bytes = hex::decode(text.trim()).ok().and_then(|bytes| bytes.try_into().ok());
        bytes.map(Self).ok_or("give the 64 hex digits of `printf %s KEY | sha256sum`")
    }
}

pub struct KeyAuth {
    prefix: String,
}

impl Method for KeyAuth {
    const NAME: &str = "key-auth";
    const FIELDS: &[&str] = &["key"];
    const PRIORITY: i64 = 2500;
    const CHALLENGE: (&str, &str) = ("apikey", "key");
    const MISSING: &str = "Missing API key in request";

    type Settings = Settings;
    type CredentialSettings = CredentialSettings;

    fn credential(
        settings: CredentialSettings,
        fragment: &Fragment,
        diagnostics: &mut Diagnostics,
    ) -> Option<ParsedCredential> {
        // Trim the key: a header cannot carry surrounding white space, such as a file's last
        // newline.
        let digest = match (settings.key, settings.key_sha256) {
            (Some(Text(key)), None) => sha256(key.0.trim()),
            (None, Some(Text(digest))) => digest.0,
            _ => {
                diagnostics.push(fragment.error(
                    "key_sha256",
                    "this credential needs `key` or `key_sha256`",
                    "give one of the two",
                ));
                return None;
            }
        };
        Some((digest, Box::new(()), settings.expires_at))
    }

    fn load(settings: Settings) -> (Self, Vec<CredentialLocation>) {
        let Settings { header, query, prefix, .. } = settings;
        let locations = vec![
            CredentialLocation::header(header, "apikey"),
            CredentialLocation::Parameter(query.as_deref().unwrap_or("apikey").into()),
        ];
        (Self { prefix }, locations)
    }

    fn check(
        &self,
        presented: &str,
        location: &CredentialLocation,
        attempt: &Attempt<'_>,
    ) -> Result<Arc<Credential>, AuthFailure> {
        let prefix =
            if let CredentialLocation::Header(_) = location { self.prefix.as_str() } else { "" };
        let key = strip_prefix_in_any_case(presented, prefix);
        let key = key
            .ok_or_else(|| AuthFailure::new(INVALID, "the header does not start with `prefix`"))?
            .trim_start();
        if key.is_empty() {
            return Err(AuthFailure::new(INVALID, "the key is empty"));
        }
        attempt.find(key, INVALID)
    }
}
