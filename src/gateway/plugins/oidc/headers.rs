//! The headers that pass the caller's tokens and claims to the upstream.

use super::session::{Session, Token};
use super::settings::Settings;
use crate::base::secret::Secret;
use crate::gateway::chain::Exchange;
use crate::model::decision::RequestEdits;
use crate::rego;
use crate::token::Identity;
use base64::Engine;
use base64::engine::general_purpose::STANDARD;

/// The identity headers. A client's copies are stripped, so that it cannot forge them.
pub const IDENTITY_HEADERS: [&str; 5] =
    ["x-access-token", "x-id-token", "x-raw-id-token", "x-refresh-token", "x-userinfo"];

/// The names of the headers that the settings enable.
pub struct Headers(Vec<&'static str>);

impl Headers {
    pub fn new(settings: &Settings) -> Self {
        let access = if settings.access_token_in_authorization_header {
            "authorization"
        } else {
            "x-access-token"
        };
        let switches = [
            (access, settings.set_access_token_header != Some(false)),
            ("x-userinfo", settings.set_userinfo_header != Some(false)),
            ("x-id-token", settings.set_id_token_header != Some(false)),
            ("x-raw-id-token", settings.set_raw_id_token_header),
            ("x-refresh-token", settings.set_refresh_token_header),
        ];
        Self(switches.into_iter().filter_map(|(name, is_on)| is_on.then_some(name)).collect())
    }

    fn set(&self, upstream: &mut RequestEdits, name: &str, text: impl FnOnce() -> Option<String>) {
        if let Some(text) = self.0.contains(&name).then(text).flatten() {
            upstream.set_header(name.into(), Secret::new(text));
        }
    }

    fn set_access_token(&self, upstream: &mut RequestEdits, token: &str) {
        self.set(upstream, "x-access-token", || Some(token.to_owned()));
        self.set(upstream, "authorization", || Some(format!("Bearer {token}")));
    }

    /// For a request with no access token to send. If the token normally goes in `Authorization`,
    /// removes the client's header, which the upstream would mistake for ours.
    pub fn without_access_token(&self, upstream: &mut RequestEdits) {
        if self.0.contains(&"authorization") {
            upstream.remove_header("authorization");
        }
    }

    pub fn of_bearer(&self, token: &str, identity: &Identity, upstream: &mut RequestEdits) {
        self.set_access_token(upstream, token);
        self.set(upstream, "x-userinfo", || Some(STANDARD.encode(rego::marshal(&identity.claims))));
    }

    pub fn of_session(&self, session: &Session, now: u64, exchange: &mut Exchange<'_>) {
        let (access, id) =
            (session.access_token.as_ref().map(Token::text), session.id_token.text());
        let refresh = session.refresh_token.as_ref().map(Token::text);
        let tokens = access.iter().chain([&id]).chain(&refresh);
        tokens.for_each(|token| exchange.policy_context.redact(Secret::new(token.as_str())));
        let upstream = &mut exchange.upstream;
        // With `renew_access_token_on_expiry: false`, a session outlives its token.
        if let Some(access) = access.filter(|_| now < session.expires) {
            self.set_access_token(upstream, &access);
        } else {
            self.without_access_token(upstream);
        }
        self.set(upstream, "x-userinfo", || Some(STANDARD.encode(session.userinfo.as_ref()?)));
        self.set(upstream, "x-id-token", || Some(STANDARD.encode(session.id_token.json()?)));
        self.set(upstream, "x-raw-id-token", || Some(id));
        self.set(upstream, "x-refresh-token", || refresh);
    }
}
