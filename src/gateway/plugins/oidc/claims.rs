//! Turns claims into an identity, and normalizes the boolean ones, which providers send in
//! different forms.

use super::failure::Failure;
use crate::base::format::json;
use crate::gateway::platform::Claims;
use crate::model::refusal::Refusal;
use crate::rego::value;
use crate::token::{Identity, MAX_CLAIMS_DEPTH};
use serde_json::Value;
use std::sync::Arc;

/// OpenID Connect Core, 5.1, defines these as booleans.
const STANDARD_FLAGS: [&str; 2] = ["email_verified", "phone_number_verified"];

/// Parses the string `"true"` or `"false"`, in any case.
pub fn spelt_boolean(claim: &Value) -> Option<bool> {
    claim.as_str()?.to_ascii_lowercase().parse().ok()
}

/// Converts `*_verified` claims to booleans, and returns whether any changed. Cognito and Apple
/// send the string `"false"`, which is truthy in Rego and most languages.
pub fn make_flags_boolean(claims: &mut Claims) -> bool {
    let mut has_changed = false;
    let flags = claims.iter_mut().filter(|(name, _)| name.ends_with("_verified"));
    for (name, claim) in flags.filter(|(_, claim)| !claim.is_boolean()) {
        let is_standard = STANDARD_FLAGS.contains(&name.as_str());
        let by_number = || is_standard.then(|| json::plain_text(claim) == "1");
        if let Some(flag) = spelt_boolean(claim).or_else(by_number) {
            (*claim, has_changed) = (flag.into(), true);
        }
    }
    has_changed
}

pub fn identity_of(issuer: &str, claims: Claims) -> Result<Arc<Identity>, Failure> {
    Ok(Arc::new(Identity::of_provider(issuer, parsed(claims)?)))
}

pub fn parsed(claims: Claims) -> Result<crate::rego::Value, Failure> {
    value::from_json(&claims.into(), MAX_CLAIMS_DEPTH)
        .ok_or_else(|| Failure::unavailable("the claims nest too deeply"))
}

/// Returns a bearer token's identity and claims, with `*_verified` claims converted to booleans.
pub fn with_claims(identity: Arc<Identity>) -> Result<(Arc<Identity>, Claims), Refusal> {
    let unusable = || Refusal::internal("a token's claims are no object");
    let Ok(Value::Object(mut claims)) = serde_json::to_value(&identity.claims) else {
        return Err(unusable());
    };
    if !make_flags_boolean(&mut claims) {
        return Ok((identity, claims));
    }
    let with_flags = parsed(claims.clone()).map_err(|_| unusable())?;
    let (issuer, subject) = (identity.issuer.clone(), identity.subject.clone());
    Ok((Arc::new(Identity { issuer, subject, claims: with_flags, ..*identity }), claims))
}
