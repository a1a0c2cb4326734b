//! A check of a consumer's credential, as a plugin hands it to the platform.

use crate::base::digest::Digest;
use crate::base::format::yaml::Fragment;
use crate::model::refusal::Refusal;
use crate::model::request::Consumer;
use crate::secrets::redact_settings::is_secret_setting;
use std::fmt::Display;
use std::sync::Arc;
use std::time::{SystemTime, UNIX_EPOCH};

pub struct CredentialCheck<'a> {
    pub plugin: &'static str,
    /// A fingerprint of the plugin's settings that decide whether a credential is accepted.
    pub settings: Digest,
    /// The credential's location and text, if the request has one.
    pub presented: Option<(&'a dyn Display, &'a str)>,
    /// The plugin's message for a caller that has no credential.
    pub missing: &'static str,
    pub consumers: &'a dyn ConsumerIndex,
    /// The plugin's own check of the request.
    pub verify: &'a dyn Fn() -> Result<CredentialOwner, AuthFailure>,
}

pub enum Authenticated {
    ByCredential(CredentialOwner),
    /// The platform has named the consumer, and no credential of the request was used.
    ByName(Arc<Consumer>),
}

pub enum AuthFailure {
    /// `message` is for the caller, and `detail` for the log.
    Refused { message: &'static str, detail: String },
    /// The check could not be completed, or the token is revoked. There is no fallback to the
    /// anonymous consumer.
    Incomplete(Refusal),
}

impl AuthFailure {
    pub fn new(message: &'static str, detail: impl Into<String>) -> Self {
        Self::Refused { message, detail: detail.into() }
    }
}

/// Identifies a credential without its secret: by consumer name, credential id and plugin.
pub type CredentialId = (Arc<str>, Option<Arc<str>>, &'static str);

/// What a platform can ask about the configured consumers.
pub trait ConsumerIndex {
    fn consumer(&self, username: &str) -> Option<Arc<Consumer>>;

    fn by_id(&self, id: &CredentialId) -> Option<&CredentialOwner>;

    /// A fingerprint of all credentials.
    fn fingerprint(&self) -> Digest;

    /// Whether any credential holds a reference that resolves after load.
    fn has_pending(&self) -> bool;
}

/// The owner of a credential, with the credential's id and expiry.
#[derive(Clone)]
pub struct CredentialOwner {
    pub consumer: Arc<Consumer>,
    /// The credential's id. `None` if it is written in the consumer's own `plugins`.
    pub id: Option<Arc<str>>,
    pub expires: Option<SystemTime>,
    /// A fingerprint of the fields above and of the credential's non-secret settings.
    pub fingerprint: Digest,
}

impl CredentialOwner {
    /// `plugin` is the credential's settings, with references unresolved.
    pub fn new(
        consumer: Arc<Consumer>,
        id: Option<Arc<str>>,
        expires: Option<SystemTime>,
        plugin: &Fragment,
    ) -> Self {
        let fields: Vec<Fragment> = plugin.children().collect();
        let mut plain: Vec<[&str; 2]> =
            fields.iter().filter_map(|field| Some([field.key(), field.text()?])).collect();
        plain.retain(|[key, text]| !is_secret_setting(&[plugin.key(), key], text));
        plain.sort_unstable();
        let end = expires
            .and_then(|end| end.duration_since(UNIX_EPOCH).ok())
            .map(|end| end.as_secs().to_string());
        let whose = [
            &*consumer.username,
            id.as_deref().unwrap_or_default(),
            plugin.key(),
            end.as_deref().unwrap_or_default(),
        ];
        let fingerprint =
            Digest::of(whose.into_iter().chain(plain.into_iter().flatten()).map(str::as_bytes));
        Self { consumer, id, expires, fingerprint }
    }
}
