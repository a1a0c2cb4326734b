//! A consumer's credentials, as they are configured and as they are kept.

use super::jwt_keys::{self, JwtKeys};
use super::{basic, hmac, key};
use crate::diagnostic::Diagnostics;
use crate::plugins::consumers::Holder;
use crate::references::is_reference;
use crate::yaml::{FromText, Part, Text};
use aws_lc_rs::digest::{SHA256, digest};
use schemars::JsonSchema;
use std::time::{Duration, SystemTime, UNIX_EPOCH};

#[derive(Clone, Copy, Debug, PartialEq, Eq, Hash)]
pub enum Scheme {
    Key,
    Basic,
    Jwt,
    Hmac,
}

impl Scheme {
    pub const ALL: [Self; 4] = [Self::Key, Self::Basic, Self::Jwt, Self::Hmac];

    pub fn of_plugin(name: &str) -> Option<Self> {
        Self::ALL.into_iter().find(|scheme| scheme.plugin() == name)
    }

    pub const fn plugin(self) -> &'static str {
        match self {
            Self::Key => "key-auth",
            Self::Basic => "basic-auth",
            Self::Jwt => "jwt-auth",
            Self::Hmac => "hmac-auth",
        }
    }

    /// APISIX's fields of a credential. The first is the one by which it is found.
    pub const fn fields(self) -> &'static [&'static str] {
        match self {
            Self::Key => &["key"],
            Self::Basic => &["username", "password"],
            Self::Jwt => &[
                "key",
                "secret",
                "algorithm",
                "base64_secret",
                "public_key",
                "private_key",
                "exp",
                "lifetime_grace_period",
                "vault",
            ],
            Self::Hmac => &["key_id", "secret_key", "access_key"],
        }
    }
}

pub fn sha256(text: &str) -> [u8; 32] {
    digest(&SHA256, text.as_bytes()).as_ref().try_into().unwrap_or_default()
}

/// What a credential is found by. It is a digest, so the time of a search tells nothing of a key.
#[derive(Clone, Copy, PartialEq, Eq, Hash)]
pub struct Lookup(pub Scheme, pub(super) [u8; 32]);

impl Lookup {
    pub fn new(scheme: Scheme, name: &str) -> Self {
        Self(scheme, sha256(name))
    }
}

pub struct Credential {
    pub holder: Holder,
    pub proof: Proof,
}

/// What a caller must show besides the name that found the credential.
pub enum Proof {
    /// An API key is its own proof.
    Nothing,
    /// The password's digest.
    Password([u8; 32]),
    Jwt(Box<JwtKeys>),
    Hmac(Box<hmac::SigningSecret>),
}

/// What each scheme makes of its settings.
pub(super) type Loaded = (Lookup, Proof, Option<Text<Expiry>>);

pub struct Expiry(pub SystemTime);

impl FromText for Expiry {
    fn from_text(text: &str) -> Result<Self, &'static str> {
        // A larger number is a time in milliseconds, which would never come.
        let seconds = text.parse::<u64>().ok().filter(|seconds| *seconds < 100_000_000_000);
        let written = [text.to_owned(), format!("{text}T00:00:00Z")];
        let time = written
            .iter()
            .find_map(|text| chrono::DateTime::parse_from_rfc3339(text).ok())
            .map(SystemTime::from);
        time.or(seconds.map(|seconds| UNIX_EPOCH + Duration::from_secs(seconds)))
            .map(Self)
            .ok_or("write a date such as 2030-01-31, a time such as 2030-01-31T12:00:00Z, or seconds since 1970")
    }
}

/// Text that is more than blanks.
pub struct Filled(pub String);

impl FromText for Filled {
    fn from_text(text: &str) -> Result<Self, &'static str> {
        (!text.trim().is_empty()).then(|| Self(text.to_owned())).ok_or("it cannot be empty")
    }
}

impl Credential {
    /// The key of `part` names the plugin. `None` only after an error has been reported.
    pub fn load(
        part: &Part,
        mut holder: Holder,
        found: &mut Diagnostics,
    ) -> Option<(Lookup, Self)> {
        let (lookup, proof, expires) = match Scheme::of_plugin(part.key())? {
            Scheme::Key => key::credential(part.decode(found)?, part, found),
            Scheme::Basic => basic::credential(part.decode(found)?, part, found),
            Scheme::Jwt => jwt_keys::credential(part.decode(found)?, part, found),
            Scheme::Hmac => Some(hmac::credential(part.decode(found)?, part, found)),
        }?;
        holder.expires = holder.expires.into_iter().chain(expires.map(|end| end.0.0)).min();
        Some((lookup, Self { holder, proof }))
    }

    pub fn schema(scheme: Scheme, generator: &mut schemars::SchemaGenerator) -> schemars::Schema {
        match scheme {
            Scheme::Key => key::CredentialSettings::json_schema(generator),
            Scheme::Basic => basic::CredentialSettings::json_schema(generator),
            Scheme::Jwt => jwt_keys::CredentialSettings::json_schema(generator),
            Scheme::Hmac => hmac::CredentialSettings::json_schema(generator),
        }
    }

    /// For settings that still hold references.
    pub fn validate(scheme: Scheme, part: &Part, found: &mut Diagnostics) {
        match scheme {
            Scheme::Key => part.validate::<key::CredentialSettings>(found, is_reference),
            Scheme::Basic => part.validate::<basic::CredentialSettings>(found, is_reference),
            Scheme::Jwt => part.validate::<jwt_keys::CredentialSettings>(found, is_reference),
            Scheme::Hmac => part.validate::<hmac::CredentialSettings>(found, is_reference),
        }
    }
}
