//! Checks a token's `exp`, `nbf` and `iat`, which are in seconds since 1970.

use crate::model::refusal::{Reason, Refusal};
use crate::rego::{Value, value};

/// How far our clock and an issuer's may differ.
pub const LEEWAY_SECONDS: f64 = 60.0;

#[derive(Clone, Copy)]
pub struct Times {
    expires: Option<f64>,
    not_before: Option<f64>,
    issued: Option<f64>,
}

impl Times {
    pub fn read(claims: &Value, require_exp: bool) -> Result<Self, Refusal> {
        let time = |name: &str, reason: Reason| match value::get(claims, name) {
            None | Some(Value::Null) => Ok(None),
            Some(time) => time
                .as_f64()
                .map(Some)
                .map_err(|_| reason.because("a time in the token is not a number")),
        };
        let expires = time("exp", Reason::Expired)?;
        if require_exp && expires.is_none() {
            let refusal = Reason::Expired.because("the token has no expiry");
            return Err(refusal
                .detail("set `require_exp: false` on the issuer or plugin to accept such tokens"));
        }
        Ok(Self {
            expires,
            not_before: time("nbf", Reason::NotYetValid)?,
            issued: time("iat", Reason::IssuedInFuture)?,
        })
    }

    pub fn check(self, now: f64, leeway: f64) -> Result<(), Refusal> {
        if self.not_before.is_some_and(|time| now + leeway < time) {
            Err(Reason::NotYetValid.because("the token is not valid yet"))
        } else if self.expires.is_some_and(|time| now - leeway > time) {
            Err(Reason::Expired.because("the token has expired"))
        } else if self.issued.is_some_and(|time| now + leeway < time) {
            Err(Reason::IssuedInFuture.because("the token was issued in the future"))
        } else {
            Ok(())
        }
    }

    /// Whether the token may be served from the cache. In the leeway after `exp`, it is verified
    /// afresh.
    pub fn cacheable(self, now: f64, leeway: f64) -> bool {
        self.expires.is_none_or(|time| now < time) && self.check(now, leeway).is_ok()
    }
}
