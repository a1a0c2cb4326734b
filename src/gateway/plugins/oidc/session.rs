//! A logged-in user's session: its tokens and claims. The field names are a stored format.

use super::claims::{make_flags_boolean, spelt_boolean};
use super::seal::Sealed;
use super::vendor::has_scope;
use crate::base::jose::Compact;
use crate::gateway::platform::Claims;
use base64::Engine;
use base64::engine::general_purpose::URL_SAFE_NO_PAD;
use serde::{Deserialize, Serialize};
use serde_json::Value;

/// A login session. Times are seconds since 1970.
#[derive(Clone, Serialize, Deserialize)]
pub struct Session {
    pub id: String,
    /// How many times the tokens have been refreshed.
    pub generation: u64,
    pub logged_in: u64,
    pub renewed: u64,
    /// When the access token expires.
    pub expires: u64,
    /// The granted scopes. `asked` holds those that the login requested.
    pub scope: String,
    #[serde(default)]
    pub asked: String,
    /// Azure AD B2C issues none unless an API's scope is requested.
    pub access_token: Option<Token>,
    pub refresh_token: Option<Token>,
    pub id_token: Token,
    /// JSON kept as a string, so that it is escaped like the tokens' claims and compresses with
    /// them.
    pub userinfo: Option<String>,
    /// Whether `userinfo` is missing because the provider failed, or was not asked.
    #[serde(default, skip_serializing_if = "std::ops::Not::not")]
    pub awaits_userinfo: bool,
    /// The claims that an earlier ID token had, and that were missing after a refresh.
    #[serde(default, skip_serializing_if = "Vec::is_empty")]
    pub dropped_claims: Vec<String>,
}

impl Sealed for Session {
    const PURPOSE: &str = "session";
    const IS_DEFLATED: bool = true;
}

/// A stored token. A JWT's payload is kept decoded, so that groups listed in three tokens compress
/// to about one copy.
#[derive(Clone, Serialize, Deserialize)]
#[serde(untagged)]
pub enum Token {
    Opaque(String),
    Jwt([String; 3]),
}

impl Token {
    pub fn new(text: &str) -> Self {
        let parts = || {
            let token = Compact::split(text)?;
            let claims = String::from_utf8(token.decode_payload()?).ok()?;
            Some(Self::Jwt([token.header.to_owned(), claims, token.signature.to_owned()]))
        };
        parts()
            .filter(|token| token.text() == text)
            .unwrap_or_else(|| Self::Opaque(text.to_owned()))
    }

    pub fn text(&self) -> String {
        match self {
            Self::Opaque(text) => text.clone(),
            Self::Jwt([header, claims, signature]) => {
                format!("{header}.{}.{signature}", URL_SAFE_NO_PAD.encode(claims))
            }
        }
    }

    pub fn json(&self) -> Option<&str> {
        if let Self::Jwt([_, claims, _]) = self { Some(claims) } else { None }
    }

    pub fn expires(&self) -> Option<u64> {
        let end = self.claims().get("exp")?.as_f64()?;
        Some(std::time::Duration::try_from_secs_f64(end).ok()?.as_secs())
    }

    /// The token's claims. Empty if it is not a JWT.
    pub fn claims(&self) -> Claims {
        self.json().and_then(|json| serde_json::from_str(json).ok()).unwrap_or_default()
    }
}

impl Session {
    pub fn user(&self) -> Option<Claims> {
        let mut claims = serde_json::from_str(self.userinfo.as_deref()?).ok()?;
        make_flags_boolean(&mut claims);
        Some(claims)
    }

    fn id_claims(&self) -> Claims {
        let mut claims = self.id_token.claims();
        make_flags_boolean(&mut claims);
        claims
    }

    /// The ID token's claims merged with userinfo, which wins except for claims about the token.
    pub fn claims(&self) -> Claims {
        const OF_THE_TOKEN: [&str; 9] =
            ["iss", "sub", "aud", "azp", "exp", "iat", "auth_time", "acr", "amr"];
        let mut claims = self.id_claims();
        let mut user = self.user().unwrap_or_default();
        user.retain(|name, value| !OF_THE_TOKEN.contains(&name.as_str()) && !value.is_null());
        for (name, value) in &mut user {
            if claims.get(name).is_some_and(Value::is_boolean)
                && let Some(flag) = spelt_boolean(value)
            {
                *value = flag.into();
            }
        }
        // The token's `email_verified` does not apply to a different `email` from userinfo.
        for (name, value) in &user {
            if claims.get(name) != Some(value)
                && let Some(flag) = claims.get_mut(&format!("{name}_verified"))
            {
                *flag = false.into();
            }
        }
        claims.extend(user);
        claims
    }

    /// The ID token's claims for which userinfo has another value.
    pub fn overridden_claims(&self) -> Claims {
        let (mut claims, user) = (self.id_claims(), self.user().unwrap_or_default());
        claims.retain(|name, own| user.get(name).is_some_and(|other| other != own));
        claims
    }

    /// Updates `dropped_claims`. A refreshed ID token need not repeat every claim, so a missing one
    /// may still be true.
    pub fn note_claims_dropped_since(&mut self, old: &Self) {
        let held = self.claims();
        let earlier = old.id_token.claims().into_iter().map(|(name, _)| name);
        let earlier = earlier.chain(old.dropped_claims.iter().cloned());
        self.dropped_claims = earlier.filter(|name| !held.contains_key(name)).collect();
    }

    /// The claims that the user may have although the session lacks them: those dropped by a
    /// refresh, and those named like a scope that was requested but declined, such as `groups`.
    pub fn lost_claims(&self) -> Vec<String> {
        let is_declined = |scope: &&str| !has_scope(&self.scope, scope);
        let declined = self.asked.split_whitespace().filter(is_declined).map(str::to_owned);
        declined.chain(self.dropped_claims.iter().cloned()).collect()
    }

    /// The scopes for a new login, if `wanted` has some that this session never requested. The
    /// session's own are included, or two routes would keep replacing each other's login.
    pub fn widened(&self, wanted: &str) -> Option<String> {
        let is_held = |scope| has_scope(&self.asked, scope) || has_scope(&self.scope, scope);
        if wanted.split_whitespace().all(is_held) {
            return None;
        }
        let is_other = |scope: &&str| wanted.split_whitespace().all(|one| one != *scope);
        let others = self.asked.split_whitespace().filter(is_other);
        Some([wanted].into_iter().chain(others).collect::<Vec<_>>().join(" "))
    }

    /// The document that `claim_schema` validates.
    pub fn document(&self) -> Value {
        let parts = [
            ("user", self.user().map(Value::from)),
            ("access_token", self.access_token.as_ref().map(|token| token.text().into())),
            ("id_token", Some(self.id_claims().into())),
        ];
        parts.into_iter().filter_map(|(name, part)| Some((name, part?))).collect()
    }
}
