//! The steps that every authentication method shares: finding the credential, falling back to the
//! anonymous consumer, hiding the credential, and refusing.

use super::method::{Attempt, Method, MethodSettings, SharedSettings};
use crate::base::digest::Digest;
use crate::base::format::yaml::Fragment;
use crate::gateway::chain::Needs;
use crate::gateway::chain::{
    Authenticator, Caller, CredentialLocation, Exchange, Load, LoadContext, Plugin, Scheme, Stage,
    Stop,
};
use crate::gateway::platform::{AuthFailure, Authenticated, CredentialCheck, CredentialOwner};
use crate::model::decision::RequestEdits;
use crate::model::refusal::{Reason, Refusal};
use crate::model::request::Http;
use crate::secrets::references::is_reference;
use schemars::JsonSchema;
use serde_json::{Map, Value};
use std::borrow::Cow;
use std::sync::Arc;

pub struct Auth<M> {
    method: M,
    locations: Vec<CredentialLocation>,
    settings: SharedSettings,
    /// A fingerprint of the settings that decide whether a credential is accepted.
    fingerprint: Digest,
}

impl<M: Method> Auth<M> {
    /// The credential locations present in the request, with their values.
    fn presented<'a>(
        &'a self,
        http: &'a Http,
    ) -> impl Iterator<Item = (&'a CredentialLocation, Cow<'a, str>)> {
        self.locations.iter().filter_map(|location| Some((location, location.read(http)?)))
    }

    fn is_hidden_by_default(location: &CredentialLocation, presented: &str) -> bool {
        location.is_for_proxy() || M::is_password(presented)
    }

    fn hide(&self, http: &Http, caller: &Caller, upstream: &mut RequestEdits) {
        let Some((_, first)) = self.presented(http).next() else { return };
        for (location, text) in self.presented(http) {
            let is_hidden = match self.settings.hide_credentials {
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

    fn attempt<'a, 'b: 'a>(http: &'a Http, exchange: &Exchange<'b>) -> Attempt<'a> {
        let now = exchange.policy_context.now();
        let Exchange { consumers, revocations, .. } = exchange;
        Attempt { plugin: M::NAME, http, consumers, revocations, now }
    }

    fn identify(&self, http: &Http, exchange: &Exchange<'_>) -> Result<Caller, AuthFailure> {
        let (found, attempt) = (self.presented(http).next(), Self::attempt(http, exchange));
        let verify = || {
            let missing = || AuthFailure::new(M::MISSING, "the request has no credential");
            let (location, text) = found.as_ref().ok_or_else(missing)?;
            self.method.check(text, location, &attempt).map(|credential| credential.owner.clone())
        };
        let check = CredentialCheck {
            plugin: M::NAME,
            settings: self.fingerprint,
            presented: found.as_ref().map(|(location, text)| (*location as _, &**text)),
            missing: M::MISSING,
            consumers: attempt.consumers,
            verify: &verify,
        };
        Ok(match exchange.platform.check_credential(&check)? {
            Authenticated::ByName(consumer) => Caller::without_credential(consumer, false),
            Authenticated::ByCredential(CredentialOwner { consumer, id, .. }) => {
                let location = found.map(|(location, _)| location.clone());
                Caller { consumer, credential_id: id, is_anonymous: false, location }
            }
        })
    }
}

impl<M: Method> Authenticator for Auth<M> {
    fn authenticate(&self, exchange: &mut Exchange<'_>) -> Result<(), AuthFailure> {
        let http = exchange.http().map_err(AuthFailure::Incomplete)?;
        let caller = match (self.identify(http, exchange), &self.settings.anonymous_consumer) {
            (Err(AuthFailure::Refused { detail, .. }), Some(name)) => {
                let consumer = exchange.consumers.named(name).cloned().ok_or_else(|| {
                    let detail = format!("{detail}, and there is no consumer `{name}`");
                    AuthFailure::new("Invalid user authorization", detail)
                })?;
                exchange.policy_context.warn(format!("anonymous: {detail}"));
                Caller::without_credential(consumer, true)
            }
            (outcome, _) => outcome?,
        };
        self.hide(http, &caller, &mut exchange.upstream);
        exchange.admit(caller);
        Ok(())
    }

    fn hide_unused(&self, http: &Http, exchange: &mut Exchange<'_>) {
        let attempt = Self::attempt(http, exchange);
        let used = exchange.caller.as_ref().and_then(|caller| caller.location.as_ref());
        for (location, text) in self.presented(http).filter(|(location, _)| Some(*location) != used)
        {
            // A value that is not one of our credentials may be meant for the upstream.
            let is_ours = || {
                let checked = self.method.check(&text, location, &attempt);
                !matches!(checked, Err(AuthFailure::Refused { .. }))
            };
            let is_hidden = match self.settings.hide_credentials {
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
        self.locations.iter().for_each(|location| location.mask(http, exchange.policy_context));
    }

    fn challenge(&self) -> String {
        let (scheme, default) = M::CHALLENGE;
        let realm = self.settings.realm.as_ref().map_or(default, |realm| &realm.0.0);
        format!("{scheme} realm=\"{realm}\"")
    }
}

pub fn unauthorized(message: &str, detail: String) -> Refusal {
    Reason::Credential.custom(detail).json("message", message)
}

#[async_trait::async_trait]
impl<M: Method> Plugin for Auth<M> {
    async fn run(&self, _: Stage, exchange: &mut Exchange<'_>) -> Result<(), Stop> {
        self.mask(exchange.http()?, exchange);
        self.authenticate(exchange).map_err(|failure| match failure {
            AuthFailure::Refused { message, detail } => {
                let detail = format!("{}: {detail}", M::NAME);
                unauthorized(message, detail).header("www-authenticate", self.challenge()).into()
            }
            AuthFailure::Incomplete(refusal) => refusal.into(),
        })
    }

    /// Hides a consumer's password, which browsers send unprompted. A password with an unknown
    /// username stays, since it may be meant for the upstream.
    fn hide_when_skipped(&self, http: &Http, exchange: &mut Exchange<'_>) {
        if self.settings.hide_credentials == Some(false) {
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
        self.locations.clone()
    }

    fn refuses_unknown_callers(&self) -> bool {
        self.settings.anonymous_consumer.is_none()
    }

    fn into_authenticator(self: Arc<Self>) -> Option<Arc<dyn Authenticator>> {
        Some(self)
    }
}

impl<M: Method> Load for Auth<M> {
    const NAME: &str = M::NAME;
    const STAGES: &[Stage] = &[Stage::Authenticate];
    const PRIORITY: i64 = M::PRIORITY;
    const MISPLACED: &[&str] = M::FIELDS;
    const SCHEME: Option<Scheme> = Some(Scheme {
        plugin: M::NAME,
        fields: M::FIELDS,
        parse: |part, diagnostics| M::credential(part.decode(diagnostics)?, part, diagnostics),
        validate: |part, diagnostics| {
            part.validate::<M::CredentialSettings>(diagnostics, is_reference)
        },
        schema: M::CredentialSettings::json_schema,
    });

    type Settings = M::Settings;

    fn needs(settings: &Fragment) -> Needs {
        Needs::body_limit(settings)
    }

    fn generate_secrets(settings: &mut Map<String, Value>, is_credential: bool) {
        if is_credential {
            M::generate_secrets(settings);
        }
    }

    fn load(mut given: M::Settings, loading: &mut LoadContext<'_>) -> Option<Self> {
        const OTHERS: [&str; 6] =
            ["anonymous_consumer", "cookie", "header", "hide_credentials", "query", "realm"];
        let settings = given.take_shared();
        let (method, locations) = M::load(given);
        let deciding = loading.fragment.without(&OTHERS).without(Self::MISPLACED);
        let deciding = deciding.children().next().map(|_| deciding.to_json().to_string());
        let fingerprint = Digest::of_texts(&[&deciding.unwrap_or_default()]);
        Some(Self { method, locations, settings, fingerprint })
    }
}
