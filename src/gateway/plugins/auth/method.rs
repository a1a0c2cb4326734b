//! What one way to authenticate a consumer supplies, and the settings that all of them take.

use crate::base::diagnostic::Diagnostics;
use crate::base::format::setting_types::{FromText, Text};
use crate::base::format::yaml::Fragment;
use crate::gateway::chain::{
    Consumers, Credential, CredentialKey, CredentialLocation, ParsedCredential,
};
use crate::gateway::platform::AuthFailure;
use crate::model::request::Http;
use crate::model::revocations::Revocations;
use schemars::JsonSchema;
use serde::de::DeserializeOwned;
use serde_json::{Map, Value};
use std::sync::Arc;
use std::time::SystemTime;

/// An authentication method, such as `key-auth`. `Auth` turns it into a plugin.
pub trait Method: Send + Sync + Sized + 'static {
    const NAME: &'static str;
    /// APISIX's credential fields. The first is the lookup key.
    const FIELDS: &'static [&'static str];
    const PRIORITY: i64;
    /// The scheme in `WWW-Authenticate`, and the default realm.
    const CHALLENGE: (&'static str, &'static str);
    /// The error message for a request with no credential in any location.
    const MISSING: &'static str;

    /// Declared with `method_settings!`.
    type Settings: DeserializeOwned + JsonSchema + MethodSettings;
    type CredentialSettings: DeserializeOwned + JsonSchema;

    /// Builds the method, and lists its credential locations in order. The first one that a request
    /// has is used, even if its credential is invalid.
    fn load(settings: Self::Settings) -> (Self, Vec<CredentialLocation>);

    /// Parses a consumer's credential. `None` only after reporting an error.
    fn credential(
        settings: Self::CredentialSettings,
        fragment: &Fragment,
        diagnostics: &mut Diagnostics,
    ) -> Option<ParsedCredential>;

    /// Like `Load::generate_secrets`, for a credential.
    fn generate_secrets(_settings: &mut Map<String, Value>) {}

    /// Whether the value is a password, valid or not. Passwords are hidden by default, because
    /// people reuse them.
    fn is_password(_presented: &str) -> bool {
        false
    }

    /// Whether the value is a password, valid or not, with the username of a known credential.
    fn is_consumers_password(_presented: &str, _: &Consumers) -> bool {
        false
    }

    fn check(
        &self,
        presented: &str,
        location: &CredentialLocation,
        attempt: &Attempt<'_>,
    ) -> Result<Arc<Credential>, AuthFailure>;
}

/// What a method checks a credential against.
pub struct Attempt<'a> {
    pub plugin: &'static str,
    pub http: &'a Http,
    pub consumers: &'a Consumers,
    pub revocations: &'a Revocations,
    pub now: SystemTime,
}

impl Attempt<'_> {
    /// The method's unexpired credential with this name. `message` is the refusal if there is none.
    pub fn find(&self, name: &str, message: &'static str) -> Result<Arc<Credential>, AuthFailure> {
        let found = self.consumers.find(&CredentialKey::new(self.plugin, name), self.now);
        found.map_err(|why| AuthFailure::new(message, why))
    }
}

/// The settings that every method has.
pub struct SharedSettings {
    pub realm: Option<Text<Realm>>,
    /// If `None`, only passwords and `Proxy-Authorization` are hidden.
    pub hide_credentials: Option<bool>,
    pub anonymous_consumer: Option<String>,
}

pub trait MethodSettings {
    fn take_shared(&mut self) -> SharedSettings;
}

/// Declares a method's `Settings`: these fields, and then those of [`SharedSettings`]. Serde's
/// `flatten` would not do, since it cannot deny unknown fields.
macro_rules! method_settings {
    ($($fields:tt)*) => {
        #[derive(Default, serde::Deserialize, schemars::JsonSchema)]
        #[serde(default, deny_unknown_fields)]
        pub struct Settings {
            $($fields)*
            realm: Option<Text<super::method::Realm>>,
            hide_credentials: Option<bool>,
            anonymous_consumer: Option<String>,
        }

        impl super::method::MethodSettings for Settings {
            fn take_shared(&mut self) -> super::method::SharedSettings {
                super::method::SharedSettings {
                    realm: self.realm.take(),
                    hide_credentials: self.hide_credentials,
                    anonymous_consumer: self.anonymous_consumer.take(),
                }
            }
        }
    };
}
pub(super) use method_settings;

pub struct Realm(pub String);

impl FromText for Realm {
    fn from_text(text: &str) -> Result<Self, &'static str> {
        let fits = |c: char| (' '..='~').contains(&c) && !"\"\\".contains(c);
        let realm = text.chars().all(fits).then(|| Self(text.to_owned()));
        realm.ok_or("use printable ASCII, without `\"` or `\\`")
    }
}

/// A string that is not empty or only white space.
pub struct NonBlank(pub String);

impl FromText for NonBlank {
    fn from_text(text: &str) -> Result<Self, &'static str> {
        (!text.trim().is_empty()).then(|| Self(text.to_owned())).ok_or("it cannot be empty")
    }
}
