//! Checks an ID token that has come from the token endpoint (OpenID Connect Core, 3.1.3.7).

use super::client::Client;
use super::failure::Failure;
use super::rules::texts;
use super::settings::Settings;
use super::vendor::ClaimedIssuer;
use crate::base::jose::{self, Algorithm, Compact, KeyKind};
use crate::base::telemetry::logs::clip;
use crate::gateway::platform::{Claims, Platform};
use crate::token::{Verifier, Verifiers, parse_algorithm};
use serde::Deserialize;
use serde_json::Value;
use std::sync::Arc;
use std::time::Duration;

pub struct IdTokens {
    verifier: Arc<Verifier>,
    /// The accepted signing algorithms. Empty means any.
    algorithms: Vec<String>,
    accepts_none: bool,
    accepts_unsupported: bool,
    slack: Duration,
    acr_values: Option<String>,
    max_age: Option<u32>,
}

fn bad(what: &str) -> Failure {
    Failure::Refused(format!("the ID token {what}"))
}

impl IdTokens {
    pub fn new(settings: &Settings, client: &Client, verifiers: &Verifiers) -> Self {
        let trust = super::client::trust(settings, client);
        Self {
            slack: trust.leeway,
            verifier: verifiers.of_provider(trust),
            algorithms: settings.token_signing_alg_values_expected.0.clone(),
            accepts_none: settings.accept_none_alg,
            accepts_unsupported: settings.accept_unsupported_alg,
            acr_values: settings.required_acr().cloned(),
            max_age: settings.authorization_params.get("max_age").and_then(|age| age.parse().ok()),
        }
    }

    /// Checks that the ID token satisfies `acr_values` and `max_age`, since a user can remove those
    /// parameters from the authorization URL.
    pub fn check_demands(&self, claims: &Claims, started: u64) -> Result<(), Failure> {
        let acr = claims.get("acr").and_then(Value::as_str);
        let is_listed = |values: &String| values.split_whitespace().any(|one| Some(one) == acr);
        let is_recent = |age: u32| {
            let earliest = started.saturating_sub(u64::from(age) + self.slack.as_secs());
            let time = claims.get("auth_time").and_then(Value::as_f64);
            time.is_some_and(|time| time >= Duration::from_secs(earliest).as_secs_f64())
        };
        if !self.acr_values.as_ref().is_none_or(is_listed) {
            Err(bad("has no `acr` that is among `acr_values`; see `require_acr`"))
        } else if !self.max_age.is_none_or(is_recent) {
            Err(bad("has no `auth_time` within `max_age`"))
        } else {
            Ok(())
        }
    }

    /// Verifies an ID token, and returns its claims. `issuer` comes from discovery.
    pub async fn verify(
        &self,
        token: &str,
        client: &Client,
        issuer: &str,
        platform: &dyn Platform,
    ) -> Result<Claims, Failure> {
        self.check_signature(token, client, platform).await?;
        let claims = jose::unverified_claims(token).ok_or_else(|| bad("is not a JWT"))?;
        let text = |name| claims.get(name).and_then(Value::as_str);
        let time = |name| claims.get(name).and_then(Value::as_f64);
        let now = Duration::from_secs(super::context::seconds(platform.now())).as_secs_f64();
        let slack = self.slack.as_secs_f64();
        let audiences: Vec<&str> = claims.get("aud").into_iter().flat_map(texts).collect();
        let is_issuer = |named| client.is_issuer(ClaimedIssuer::Token(named, text("tid")), issuer);
        if !text("iss").is_some_and(is_issuer) {
            let named = clip(text("iss").unwrap_or_default(), 200);
            Err(bad(&format!(
                "is from {named:?}, and discovery names {issuer:?}; see `valid_issuers`"
            )))
        } else if !audiences.contains(&client.id.as_str())
            || text("azp").is_some_and(|party| party != client.id)
        {
            Err(bad("is for another client"))
        } else if text("sub").is_none_or(str::is_empty) {
            Err(bad("has no `sub`"))
        } else if time("exp").is_none_or(|end| end + slack < now) {
            Err(bad("has expired, or has no `exp`; check the clocks"))
        } else if time("iat").is_none_or(|issued| issued > now + slack + 1.0) {
            // An old `iat` is fine, as `exp` bounds it. Entra backdates tokens by five minutes.
            Err(bad("has no `iat`, or one beyond `iat_slack` from now; check the clocks"))
        } else {
            Ok(claims)
        }
    }

    async fn check_signature(
        &self,
        token: &str,
        client: &Client,
        platform: &dyn Platform,
    ) -> Result<(), Failure> {
        #[derive(Deserialize)]
        struct Header {
            alg: String,
        }
        let parts = Compact::split(token).and_then(|parts| Some((parts.decode_header()?, parts)));
        let (Header { alg }, parts) = parts.ok_or_else(|| bad("is not a JWT"))?;
        if !self.algorithms.is_empty() && !self.algorithms.contains(&alg) {
            return Err(bad(
                "has an algorithm that `token_signing_alg_values_expected` does not list",
            ));
        } else if parse_algorithm(&alg).is_some() {
            return platform.identify(&self.verifier, token).await.map(drop).map_err(|rejection| {
                let refusal = rejection.refusal;
                let why = format!("the ID token: {}", refusal.summary());
                if refusal.reason.status().is_server_error() {
                    Failure::Unavailable(why)
                } else {
                    Failure::Refused(why)
                }
            });
        }
        match Algorithm::named(&alg) {
            Some(algorithm) if algorithm.key_kind() == KeyKind::Secret => {
                let verifies = client.secret.as_ref().is_some_and(|secret| {
                    let (secret, signature) = (secret.expose(), parts.decode_signature());
                    algorithm.verifies_with_secret(secret.as_bytes(), parts.message, &signature)
                });
                verifies.then_some(()).ok_or_else(|| bad("is not signed with `client_secret`"))
            }
            _ if alg.eq_ignore_ascii_case("none") => self
                .accepts_none
                .then_some(())
                .ok_or_else(|| bad("is not signed; see `accept_none_alg`")),
            _ => self.accepts_unsupported.then_some(()).ok_or_else(|| {
                bad(&format!(
                    "has the algorithm {:?}; see `accept_unsupported_alg`",
                    clip(&alg, 32)
                ))
            }),
        }
    }
}
