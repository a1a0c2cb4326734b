//! `key-auth`: authenticates a consumer by an API key.

use super::credential::{Expiry, Filled, Loaded};
use super::{Attempt, Common, Credential, Failure, Lookup, Method, Realm, Scheme};
use crate::base::diagnostic::Diagnostics;
use crate::base::format::shapes::{FromText, Text};
use crate::base::format::yaml::Fragment;
use crate::gateway::chain::CredentialLocation;
use schemars::JsonSchema;
use serde::Deserialize;
use std::sync::Arc;

const INVALID: &str = "Invalid API key in request";

#[derive(Default, Deserialize, JsonSchema)]
#[serde(default, deny_unknown_fields)]
pub struct Settings {
    header: Option<Text<http::HeaderName>>,
    query: Option<String>,
    prefix: String,
    realm: Option<Text<Realm>>,
    hide_credentials: Option<bool>,
    anonymous_consumer: Option<String>,
}

#[derive(Deserialize, JsonSchema)]
#[serde(deny_unknown_fields)]
pub struct CredentialSettings {
    key: Option<Text<Filled>>,
    key_sha256: Option<Text<Digest>>,
    expires_at: Option<Text<Expiry>>,
}

struct Digest([u8; 32]);

impl FromText for Digest {
    fn from_text(text: &str) -> Result<Self, &'static str> {
        let bytes = hex::decode(text.trim()).ok();
        bytes
            .and_then(|bytes| bytes.try_into().ok())
            .map(Self)
            .ok_or("give the 64 hex digits of `printf %s KEY | sha256sum`")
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
        part: &Fragment,
        diagnostics: &mut Diagnostics,
    ) -> Option<Loaded> {
        // Trim the key: a header cannot carry surrounding white space, such as a file's last
        // newline.
        let lookup = match (settings.key, settings.key_sha256) {
            (Some(Text(key)), None) => Lookup::new::<Self>(key.0.trim()),
            (None, Some(Text(digest))) => Lookup(Scheme::of::<Self>(), digest.0),
            _ => {
                diagnostics.push(part.error(
                    "key_sha256",
                    "this credential needs `key` or `key_sha256`",
                    "give one of the two",
                ));
                return None;
            }
        };
        Some((lookup, Box::new(()), settings.expires_at))
    }

    fn load(settings: Settings) -> (Self, Common) {
        let Settings { header, query, prefix, realm, hide_credentials, anonymous_consumer } =
            settings;
        let credential_locations = vec![
            CredentialLocation::header(header, "apikey"),
            CredentialLocation::Parameter(query.as_deref().unwrap_or("apikey").into()),
        ];
        (
            Self { prefix },
            Common { credential_locations, realm, hide_credentials, anonymous_consumer },
        )
    }

    fn check(
        &self,
        presented: &str,
        location: &CredentialLocation,
        attempt: &Attempt<'_>,
    ) -> Result<Arc<Credential>, Failure> {
        let prefix =
            if let CredentialLocation::Header(_) = location { self.prefix.as_str() } else { "" };
        let key = crate::base::format::text::strip_prefix_in_any_case(presented, prefix);
        let key = key
            .ok_or_else(|| Failure::new(INVALID, "the header does not start with `prefix`"))?
            .trim_start();
        if key.is_empty() {
            return Err(Failure::new(INVALID, "the key is empty"));
        }
        attempt
            .consumers
            .find(&Lookup::new::<Self>(key), attempt.now)
            .map_err(|why| Failure::new(INVALID, why))
    }
}
