//! Consumers' credentials: the schemes that parse them, and the form in which they are kept.

use crate::base::diagnostic::Diagnostics;
use crate::base::format::setting_types::{FromText, Text};
use crate::base::format::yaml::Fragment;
use crate::base::secret::sha256;
use crate::gateway::platform::CredentialOwner;
use schemars::{Schema, SchemaGenerator};
use std::any::Any;
use std::time::{Duration, SystemTime, UNIX_EPOCH};

/// A kind of credential that consumers can have, under the name of the plugin that checks it.
pub struct Scheme {
    pub plugin: &'static str,
    /// APISIX's credential fields. The first is the one that a credential is looked up by.
    pub fields: &'static [&'static str],
    /// `None` only after reporting an error.
    pub parse: fn(&Fragment, &mut Diagnostics) -> Option<ParsedCredential>,
    /// Checks the shape of a credential that still holds unresolved references.
    pub validate: fn(&Fragment, &mut Diagnostics),
    pub schema: fn(&mut SchemaGenerator) -> Schema,
}

impl Scheme {
    /// Loads one of `owner`'s credentials. `None` only after reporting an error.
    pub fn load(
        &self,
        fragment: &Fragment,
        mut owner: CredentialOwner,
        diagnostics: &mut Diagnostics,
    ) -> Option<(CredentialKey, Credential)> {
        let (digest, proof, expires) = (self.parse)(fragment, diagnostics)?;
        owner.expires = owner.expires.into_iter().chain(expires.map(|end| end.0.0)).min();
        Some((CredentialKey(self.plugin, digest), Credential { owner, proof }))
    }
}

/// A credential's index key: its plugin and a digest, so that lookup timing reveals nothing about a
/// secret key.
#[derive(Clone, Copy, PartialEq, Eq, Hash)]
pub struct CredentialKey(pub &'static str, [u8; 32]);

impl CredentialKey {
    pub fn new(plugin: &'static str, name: &str) -> Self {
        Self(plugin, sha256(name))
    }
}

pub struct Credential {
    pub owner: CredentialOwner,
    proof: Proof,
}

impl Credential {
    pub fn proof<T: Any>(&self) -> Option<&T> {
        self.proof.downcast_ref()
    }
}

/// The data that verifies a caller after lookup, such as a password hash. Each scheme has its type.
type Proof = Box<dyn Any + Send + Sync>;

/// The SHA-256 of the name that a credential is looked up by, its verification data and its expiry.
pub type ParsedCredential = ([u8; 32], Proof, Option<Text<Expiry>>);

pub struct Expiry(pub SystemTime);

impl FromText for Expiry {
    fn from_text(text: &str) -> Result<Self, &'static str> {
        // A larger number is probably in milliseconds, and would never expire.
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
