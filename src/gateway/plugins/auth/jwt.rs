//! `jwt-auth`: authenticates a consumer by a JWT signed with that consumer's key.

use super::jwt_keys::{self, CredentialSettings, JwtKeys};
use super::method::{Attempt, Method, method_settings};
use crate::base::diagnostic::Diagnostics;
use crate::base::format::json;
use crate::base::format::setting_types::{FromText, OneOrMany, Text};
use crate::base::format::text::strip_prefix_in_any_case;
use crate::base::format::time::since_1970;
use crate::base::format::yaml::Fragment;
use crate::base::jose::Compact;
use crate::gateway::chain::{Credential, CredentialLocation, ParsedCredential, add_secret};
use crate::gateway::platform::AuthFailure;
use crate::model::refusal::Reason;
use crate::model::revocations::Revocable;
use crate::token::MAX_TOKEN_BYTES;
use base64::Engine;
use base64::engine::general_purpose::URL_SAFE_NO_PAD_INDIFFERENT;
use serde_json::{Map, Value};
use std::sync::Arc;
use std::time::Duration;

const UNVERIFIED: &str = "failed to verify jwt";

method_settings! {
    header: Option<Text<http::HeaderName>>,
    query: Option<String>,
    cookie: Option<String>,
    key_claim_name: Option<String>,
    claims_to_verify: OneOrMany<Text<TimeClaim>>,
    /// Ignored: it serves APISIX's Lua plugins, and ezauthz runs no Lua.
    #[serde(rename = "store_in_ctx")]
    _store_in_ctx: bool,
}

struct TimeClaim(&'static str);

impl FromText for TimeClaim {
    fn from_text(text: &str) -> Result<Self, &'static str> {
        ["exp", "nbf"]
            .into_iter()
            .find(|name| name.eq_ignore_ascii_case(text))
            .map(Self)
            .ok_or("use `exp` or `nbf`")
    }
}

pub struct JwtAuth {
    key_claim: String,
    /// The time claims that a token must have. `exp` and `nbf` are always checked if present.
    required: Vec<&'static str>,
}

struct Token<'a> {
    header: Map<String, Value>,
    claims: Map<String, Value>,
    message: &'a str,
    signature: Vec<u8>,
}

impl<'a> Token<'a> {
    fn parse(text: &'a str) -> Option<Self> {
        let Compact { header, payload, signature, message } =
            Compact::split(text).filter(|_| text.len() <= MAX_TOKEN_BYTES)?;
        let decode = |part| URL_SAFE_NO_PAD_INDIFFERENT.decode(part).ok();
        let object = |part| json::parse_object(decode(part)?).ok();
        // An undecodable signature counts as a wrong signature, not as a malformed token.
        Some(Self {
            header: object(header)?,
            claims: object(payload)?,
            message,
            signature: decode(signature).unwrap_or_default(),
        })
    }
}

impl JwtAuth {
    /// Checks `exp` and `nbf`. The error text is for the log, not for the caller.
    fn check_times(&self, claims: &Map<String, Value>, now: f64, grace: f64) -> Result<(), String> {
        let is_checked = |name: &&str| claims.contains_key(*name) || self.required.contains(name);
        for name in ["exp", "nbf"].into_iter().filter(is_checked) {
            let time = claims
                .get(name)
                .and_then(Value::as_f64)
                .ok_or_else(|| format!("the token's `{name}` is missing, or no number"))?;
            if name == "exp" && time <= now - grace {
                return Err("the token has expired".to_owned());
            } else if name == "nbf" && time >= now + grace {
                return Err("the token is not valid yet".to_owned());
            }
        }
        Ok(())
    }
}

impl Method for JwtAuth {
    const NAME: &str = "jwt-auth";
    const FIELDS: &[&str] = &[
        "key",
        "secret",
        "algorithm",
        "base64_secret",
        "public_key",
        "private_key",
        "exp",
        "lifetime_grace_period",
        "vault",
    ];
    const PRIORITY: i64 = 2510;
    const CHALLENGE: (&str, &str) = ("Bearer", "jwt");
    const MISSING: &str = "Missing JWT token in request";

    type Settings = Settings;
    type CredentialSettings = CredentialSettings;

    fn credential(
        settings: CredentialSettings,
        fragment: &Fragment,
        diagnostics: &mut Diagnostics,
    ) -> Option<ParsedCredential> {
        jwt_keys::credential(settings, fragment, diagnostics)
    }

    fn generate_secrets(settings: &mut Map<String, Value>) {
        let algorithm = settings.get("algorithm").and_then(Value::as_str).unwrap_or("HS");
        if algorithm.to_ascii_uppercase().starts_with("HS") && !settings.contains_key("vault") {
            add_secret(settings);
        }
    }

    fn load(settings: Settings) -> (Self, Vec<CredentialLocation>) {
        let Settings { header, query, cookie, key_claim_name, claims_to_verify, .. } = settings;
        let [query, cookie] = [query, cookie].map(|name| name.as_deref().unwrap_or("jwt").into());
        let locations = vec![
            CredentialLocation::header(header, "authorization"),
            CredentialLocation::Parameter(query),
            CredentialLocation::Cookie(cookie),
        ];
        let method = Self {
            key_claim: key_claim_name.unwrap_or_else(|| "key".to_owned()),
            required: claims_to_verify.or(Vec::new(), |claim| claim.0.0),
        };
        (method, locations)
    }

    fn check(
        &self,
        presented: &str,
        _: &CredentialLocation,
        attempt: &Attempt<'_>,
    ) -> Result<Arc<Credential>, AuthFailure> {
        let text = strip_prefix_in_any_case(presented, "bearer ").unwrap_or(presented).trim();
        let token = Token::parse(text).ok_or_else(|| {
            AuthFailure::new("JWT token invalid", "it is no JWT, or larger than 32 KiB")
        })?;
        let key = token.claims.get(&self.key_claim).filter(|key| !key.is_null());
        let key = key.ok_or_else(|| {
            AuthFailure::new(
                "missing user key in JWT token",
                format!("the token has no claim `{}`", self.key_claim),
            )
        })?;
        let credential =
            attempt.find(key.as_str().unwrap_or_default(), "Invalid user key in JWT token")?;
        let name = &credential.owner.consumer.username;
        let unverified =
            |why: &str| AuthFailure::new(UNVERIFIED, format!("{why} (consumer `{name}`)"));
        let keys: &JwtKeys =
            credential.proof().ok_or_else(|| unverified("the credential has no keys"))?;
        let wanted = &keys.algorithm.name;
        if token.header.get("alg").is_none_or(|alg| alg != wanted)
            || token.header.contains_key("crit")
        {
            return Err(unverified(&format!(
                "the token's `alg` is not {wanted}, or it has `crit`"
            )));
        }
        let is_signed = keys.verifies(token.message, &token.signature).ok_or_else(|| {
            let detail = format!("Vault has not given the jwt-auth keys of `{name}`");
            AuthFailure::Incomplete(
                Reason::SecretUnavailable.custom(detail).json("message", UNVERIFIED),
            )
        })?;
        if !is_signed {
            return Err(unverified("the signature is wrong"));
        }
        let now = since_1970(attempt.now).as_secs_f64();
        self.check_times(&token.claims, now, Duration::from_secs(keys.grace_seconds).as_secs_f64())
            .map_err(|why| unverified(&why))?;
        if let Some(token) = Revocable::of_token(&token.claims) {
            attempt.revocations.screen(&token, attempt.now).map_err(|refusal| {
                let detail = format!("{} (consumer `{name}`)", refusal.cause());
                AuthFailure::Incomplete(refusal.detail(detail))
            })?;
        }
        Ok(credential)
    }
}
