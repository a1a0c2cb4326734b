//! The plugins that authenticate a consumer, and the logic that they share.

mod basic;
mod credential;
mod hmac;
mod jwt;
mod jwt_keys;
mod key;
mod multi;
mod replay;

#[cfg(test)]
mod tests;

pub use basic::BasicAuth;

pub use credential::{Credential, Expiry, Lookup, Scheme};
pub use hmac::HmacAuth;
pub use jwt::JwtAuth;
pub use jwt_keys::{JwtKeys, fields_in_vault};
pub use key::KeyAuth;
pub use multi::MultiAuth;

use crate::base::diagnostic::Diagnostics;
use crate::base::digest::Digest;
use crate::base::format::shapes::{FromText, Text};
use crate::base::format::yaml::Fragment;
use crate::base::secret::Secret;
use crate::gateway::chain::consumers::{ConsumerEntry, Consumers, CredentialOwner};
use crate::gateway::chain::{CredentialLocation, Exchange, Load, LoadContext, Plugin, Stage, Stop};
use crate::model::decision::Upstream;
use crate::model::refusal::{Reason, Refusal};
use crate::model::request::Http;
use credential::Loaded;
use serde::de::DeserializeOwned;
use serde_json::{Map, Value};
use std::borrow::Cow;
use std::sync::{Arc, LazyLock};
use std::time::SystemTime;

/// The consumer that a request comes from.
pub struct Caller {
    pub member: Arc<ConsumerEntry>,
    pub credential_id: Option<Arc<str>>,
    pub is_anonymous: bool,
    /// Where the credential was found in the request.
    pub location: Option<CredentialLocation>,
}

pub enum Failure {
    /// `message` is for the caller, and `detail` for the log.
    Refused { message: &'static str, detail: String },
    /// The check could not be completed. The credential may be valid, so there is no fallback to
    /// the anonymous consumer.
    Stop(Stop),
}

impl Failure {
    fn new(message: &'static str, detail: impl Into<String>) -> Self {
        Self::Refused { message, detail: detail.into() }
    }
}

/// What a method checks a credential against.
pub struct Attempt<'a> {
    http: &'a Http,
    consumers: &'a Consumers,
    now: SystemTime,
}

/// An authentication method, such as `key-auth`. [`Auth`] turns it into a plugin.
pub trait Method: Send + Sync + Sized + 'static {
    const NAME: &'static str;
    /// APISIX's credential fields. The first is the lookup key.
    const FIELDS: &'static [&'static str];
    const PRIORITY: i64;
    /// The scheme in `WWW-Authenticate`, and the default realm.
    const CHALLENGE: (&'static str, &'static str);
    /// The error message for a request with no credential in any location.
    const MISSING: &'static str;

    type Settings: DeserializeOwned + schemars::JsonSchema;
    type CredentialSettings: DeserializeOwned + schemars::JsonSchema;

    fn load(settings: Self::Settings) -> (Self, Common);

    /// Parses a consumer's credential. `None` only after reporting an error.
    fn credential(
        settings: Self::CredentialSettings,
        part: &Fragment,
        diagnostics: &mut Diagnostics,
    ) -> Option<Loaded>;

    /// Like [`Load::complete`], for a credential.
    fn complete(_settings: &mut Map<String, Value>) {}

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
    ) -> Result<Arc<Credential>, Failure>;
}

/// The settings that every method has.
pub struct Common {
    /// The credential locations, in order. The first one present is used, even if it is invalid.
    credential_locations: Vec<CredentialLocation>,
    realm: Option<Text<Realm>>,
    /// If `None`, only passwords and `Proxy-Authorization` are hidden.
    hide_credentials: Option<bool>,
    anonymous_consumer: Option<String>,
}

pub struct Realm(String);

impl Realm {
    pub fn text(&self) -> &str {
        &self.0
    }
}

impl FromText for Realm {
    fn from_text(text: &str) -> Result<Self, &'static str> {
        let fits = |c: char| (' '..='~').contains(&c) && !"\"\\".contains(c);
        text.chars()
            .all(fits)
            .then(|| Self(text.to_owned()))
            .ok_or("use printable ASCII, without `\"` or `\\`")
    }
}

pub struct Auth<M> {
    method: M,
    common: Common,
    /// A fingerprint of the settings that decide whether a credential is accepted.
    fingerprint: Digest,
}

/// An [`Auth`] with its method's type erased, for `multi-auth`.
trait Authenticate: Plugin {
    /// Authenticates the caller. Changes the exchange only on success.
    fn authenticate(&self, exchange: &mut Exchange<'_>) -> Result<(), Failure>;

    /// Hides this method's credential after another method has authenticated the caller.
    fn hide_unused(&self, http: &Http, exchange: &mut Exchange<'_>);

    fn challenge(&self) -> String;

    /// Redacts every credential location, since an unused one may hold a valid credential too.
    fn mask(&self, http: &Http, exchange: &Exchange<'_>);
}

impl<M: Method> Auth<M> {
    /// The credential locations present in the request, with their values.
    fn presented<'a>(
        &'a self,
        http: &'a Http,
    ) -> impl Iterator<Item = (&'a CredentialLocation, Cow<'a, str>)> {
        self.common
            .credential_locations
            .iter()
            .filter_map(|location| Some((location, location.read(http)?)))
    }

    fn is_hidden_by_default(location: &CredentialLocation, presented: &str) -> bool {
        location.is_for_proxy() || M::is_password(presented)
    }

    fn hide(&self, http: &Http, caller: &Caller, upstream: &mut Upstream) {
        let Some((_, first)) = self.presented(http).next() else { return };
        for (location, text) in self.presented(http) {
            let is_hidden = match self.common.hide_credentials {
                // A second copy of a credential is as secret as the first.
                Some(true) => caller.is_anonymous || first.ends_with(&*text),
                Some(false) => false,
                None => Self::is_hidden_by_default(location, &text),
            };
            if is_hidden {
                location.hide(http, upstream);
            }
        }
    }

    fn identify(&self, http: &Http, exchange: &Exchange<'_>) -> Result<Caller, Failure> {
        if let Some(name) = exchange.platform.assumed_consumer() {
            let member = exchange.consumers.named(name).cloned();
            let member = member.ok_or_else(|| {
                Failure::new(M::MISSING, format!("there is no consumer `{name}`"))
            })?;
            return Ok(Caller { member, credential_id: None, is_anonymous: false, location: None });
        }
        let found = self.presented(http).next();
        let (location, presented) =
            found.ok_or_else(|| Failure::new(M::MISSING, "the request has no credential"))?;
        let attempt =
            Attempt { http, consumers: exchange.consumers, now: exchange.policy_context.now() };
        let place = || format!("{} {:.8} {location}", M::NAME, self.fingerprint.to_string());
        let checked =
            self.method.check(&presented, location, &attempt).map(|found| found.holder.clone());
        exchange.platform.note(&mut |recording| {
            recording
                .credentials
                .extend(replay::seen(&checked, &attempt).map(|seen| (place(), seen)))
        });
        let CredentialOwner { member, id: credential_id, .. } = match exchange.platform.recalled() {
            Some(recording) => replay::holder(
                checked,
                &presented,
                recording.credentials.get(&place()),
                Scheme::of::<M>(),
                &attempt,
            )?,
            None => checked?,
        };
        Ok(Caller { member, credential_id, is_anonymous: false, location: Some(location.clone()) })
    }
}

impl<M: Method> Authenticate for Auth<M> {
    fn authenticate(&self, exchange: &mut Exchange<'_>) -> Result<(), Failure> {
        let http = exchange.http().map_err(|refusal| Failure::Stop(refusal.into()))?;
        let caller = match (self.identify(http, exchange), &self.common.anonymous_consumer) {
            (Err(Failure::Refused { detail, .. }), Some(name)) => {
                let missing = || {
                    Failure::new(
                        "Invalid user authorization",
                        format!("{detail}, and there is no consumer `{name}`"),
                    )
                };
                let member = exchange.consumers.named(name).cloned().ok_or_else(missing)?;
                exchange.policy_context.warn(format!("anonymous: {detail}"));
                Caller { member, credential_id: None, is_anonymous: true, location: None }
            }
            (outcome, _) => outcome?,
        };
        self.hide(http, &caller, &mut exchange.upstream);
        admit(caller, exchange);
        Ok(())
    }

    fn hide_unused(&self, http: &Http, exchange: &mut Exchange<'_>) {
        let attempt =
            Attempt { http, consumers: exchange.consumers, now: exchange.policy_context.now() };
        let used = exchange.caller.as_ref().and_then(|caller| caller.location.as_ref());
        for (location, text) in self.presented(http).filter(|(location, _)| Some(*location) != used)
        {
            // A value that is not one of our credentials may be meant for the upstream.
            let is_ours = || {
                let checked = self.method.check(&text, location, &attempt);
                !matches!(checked, Err(Failure::Refused { .. }))
            };
            let is_hidden = match self.common.hide_credentials {
                Some(true) => Self::is_hidden_by_default(location, &text) || is_ours(),
                Some(false) => false,
                None => Self::is_hidden_by_default(location, &text),
            };
            if is_hidden {
                location.hide(http, &mut exchange.upstream);
            }
        }
    }

    fn mask(&self, http: &Http, exchange: &Exchange<'_>) {
        self.common
            .credential_locations
            .iter()
            .for_each(|location| location.mask(http, exchange.policy_context));
    }

    fn challenge(&self) -> String {
        let (scheme, default) = M::CHALLENGE;
        format!(
            "{scheme} realm=\"{}\"",
            self.common.realm.as_ref().map_or(default, |realm| &realm.0.0)
        )
    }
}

pub(super) fn admit(caller: Caller, exchange: &mut Exchange<'_>) {
    static HEADERS: LazyLock<[Arc<str>; 3]> = LazyLock::new(|| {
        ["x-consumer-username", "x-credential-identifier", "x-consumer-custom-id"].map(Arc::from)
    });
    let consumer = &caller.member.consumer;
    let values =
        [Some(&consumer.username), caller.credential_id.as_ref(), consumer.label("custom_id")];
    exchange.upstream.set.retain(|(name, _)| !HEADERS.contains(name));
    let headers = HEADERS
        .iter()
        .zip(values)
        .filter_map(|(name, text)| Some((name.clone(), Secret::new(text?.clone()))));
    exchange.upstream.set.extend(headers);
    exchange.record.consumer = Some(consumer.username.clone());
    exchange.caller = Some(caller);
}

fn unauthorized(message: &str, detail: String) -> Refusal {
    Refusal::custom(Reason::Credential.status(), Reason::Credential, detail)
        .json("message", message)
}

#[async_trait::async_trait]
impl<M: Method> Plugin for Auth<M> {
    async fn run(&self, _: Stage, exchange: &mut Exchange<'_>) -> Result<(), Stop> {
        self.mask(exchange.http()?, exchange);
        self.authenticate(exchange).map_err(|failure| match failure {
            Failure::Refused { message, detail } => {
                let detail = format!("{}: {detail}", M::NAME);
                unauthorized(message, detail).header("www-authenticate", self.challenge()).into()
            }
            Failure::Stop(stop) => stop,
        })
    }

    /// Hides a consumer's password, which browsers send unprompted. A password with an unknown
    /// username stays, since it may be meant for the upstream.
    fn hide_when_skipped(&self, http: &Http, exchange: &mut Exchange<'_>) {
        if self.common.hide_credentials == Some(false) {
            return;
        }
        for (location, text) in self.presented(http) {
            if location.is_for_proxy() || M::is_consumers_password(&text, exchange.consumers) {
                location.mask(http, exchange.policy_context);
                location.hide(http, &mut exchange.upstream);
            }
        }
    }

    fn credential_locations(&self) -> Vec<CredentialLocation> {
        self.common.credential_locations.clone()
    }

    fn is_guard(&self) -> bool {
        self.common.anonymous_consumer.is_none()
    }
}

impl<M: Method> Load for Auth<M> {
    const NAME: &str = M::NAME;
    const STAGES: &[Stage] = &[Stage::Authenticate];
    const PRIORITY: i64 = M::PRIORITY;
    const MISPLACED: &[&str] = M::FIELDS;
    const SCHEME: Option<Scheme> = Some(Scheme::of::<M>());

    type Settings = M::Settings;

    fn complete(settings: &mut Map<String, Value>, is_credential: bool) {
        if is_credential {
            M::complete(settings);
        }
    }

    fn load(settings: M::Settings, loading: &mut LoadContext<'_>) -> Option<Self> {
        const OTHERS: [&str; 6] =
            ["anonymous_consumer", "cookie", "header", "hide_credentials", "query", "realm"];
        let (method, common) = M::load(settings);
        let deciding = loading.part.without(&OTHERS).without(Self::MISPLACED);
        let deciding = deciding.children().next().map(|_| deciding.to_json().to_string());
        Some(Self {
            method,
            common,
            fingerprint: Digest::of_texts(&[&deciding.unwrap_or_default()]),
        })
    }
}
