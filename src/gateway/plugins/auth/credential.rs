//! Consumer credentials: loading them from settings, and the form in which they are stored.

use super::{Auth, Authenticate, Method};
use crate::base::diagnostic::Diagnostics;
use crate::base::format::shapes::{FromText, Text};
use crate::base::format::yaml::Fragment;
use crate::base::secret::sha256;
use crate::gateway::chain::LoadContext;
use crate::gateway::chain::consumers::CredentialOwner;
use crate::gateway::plugins::registry::kinds;
use crate::secrets::references::is_reference;
use schemars::{JsonSchema, Schema, SchemaGenerator};
use std::any::Any;
use std::hash::{Hash, Hasher};
use std::time::{Duration, SystemTime, UNIX_EPOCH};

/// An authentication [`Method`] with its type erased.
#[derive(Clone, Copy)]
pub struct Scheme(&'static Described);

struct Described {
    name: &'static str,
    fields: &'static [&'static str],
    credential: fn(&Fragment, &mut Diagnostics) -> Option<Loaded>,
    validate: fn(&Fragment, &mut Diagnostics),
    schema: fn(&mut SchemaGenerator) -> Schema,
    plugin: fn(&mut LoadContext<'_>) -> Option<Box<dyn Authenticate>>,
}

impl Scheme {
    pub const fn of<M: Method>() -> Self {
        Self(
            &const {
                Described {
                    name: M::NAME,
                    fields: M::FIELDS,
                    credential: |part, found| M::credential(part.decode(found)?, part, found),
                    validate: |part, found| {
                        part.validate::<M::CredentialSettings>(found, is_reference)
                    },
                    schema: M::CredentialSettings::json_schema,
                    plugin: |loading| Some(Box::new(loading.plugin::<Auth<M>>()?)),
                }
            },
        )
    }

    pub fn all() -> impl Iterator<Item = Self> + Clone {
        kinds().filter_map(|kind| kind.scheme)
    }

    pub fn of_plugin(name: &str) -> Option<Self> {
        Self::all().find(|scheme| scheme.plugin() == name)
    }

    /// The remedy for a diagnostic, listing every scheme.
    pub fn choices() -> String {
        format!("use one of: {}", Self::all().map(Self::plugin).collect::<Vec<_>>().join(", "))
    }

    pub fn plugin(self) -> &'static str {
        self.0.name
    }

    pub fn fields(self) -> &'static [&'static str] {
        self.0.fields
    }

    /// The JSON Schema of this scheme's credentials.
    pub fn schema(self, generator: &mut SchemaGenerator) -> Schema {
        (self.0.schema)(generator)
    }

    /// Checks the shape of a credential that still holds unresolved references.
    pub fn validate(self, part: &Fragment, diagnostics: &mut Diagnostics) {
        (self.0.validate)(part, diagnostics)
    }

    pub(super) fn load(self, loading: &mut LoadContext<'_>) -> Option<Box<dyn Authenticate>> {
        (self.0.plugin)(loading)
    }
}

impl PartialEq for Scheme {
    fn eq(&self, other: &Self) -> bool {
        self.plugin() == other.plugin()
    }
}

impl Eq for Scheme {}

impl Hash for Scheme {
    fn hash<H: Hasher>(&self, state: &mut H) {
        self.plugin().hash(state)
    }
}

/// A credential's index key. It is a digest, so lookup timing reveals nothing about a secret key.
#[derive(Clone, Copy, PartialEq, Eq, Hash)]
pub struct Lookup(pub Scheme, pub(super) [u8; 32]);

impl Lookup {
    pub fn new<M: Method>(name: &str) -> Self {
        Self(Scheme::of::<M>(), sha256(name))
    }
}

pub struct Credential {
    pub holder: CredentialOwner,
    proof: Proof,
}

/// The data that verifies a caller after lookup, such as a password hash. Each method has its type.
type Proof = Box<dyn Any + Send + Sync>;

/// A parsed credential: its index key, its verification data and its expiry.
pub type Loaded = (Lookup, Proof, Option<Text<Expiry>>);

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

/// A string that is not empty or only white space.
pub struct Filled(pub String);

impl FromText for Filled {
    fn from_text(text: &str) -> Result<Self, &'static str> {
        (!text.trim().is_empty()).then(|| Self(text.to_owned())).ok_or("it cannot be empty")
    }
}

impl Credential {
    /// Loads a credential for the plugin named by `part`'s key. `None` only after reporting an
    /// error.
    pub fn load(
        part: &Fragment,
        mut holder: CredentialOwner,
        diagnostics: &mut Diagnostics,
    ) -> Option<(Lookup, Self)> {
        let (lookup, proof, expires) =
            (Scheme::of_plugin(part.key())?.0.credential)(part, diagnostics)?;
        holder.expires = holder.expires.into_iter().chain(expires.map(|end| end.0.0)).min();
        Some((lookup, Self { holder, proof }))
    }

    pub fn proof<T: Any>(&self) -> Option<&T> {
        self.proof.downcast_ref()
    }
}
