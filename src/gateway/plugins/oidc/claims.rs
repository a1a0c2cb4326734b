//! Normalizes boolean claims, which providers send in different forms.

use super::client::Claims;
use serde_json::Value;

/// OpenID Connect Core, 5.1, defines these as booleans.
const STANDARD_FLAGS: [&str; 2] = ["email_verified", "phone_number_verified"];

/// Parses the string `"true"` or `"false"`, in any case.
pub fn spelt_boolean(claim: &Value) -> Option<bool> {
    let text = claim.as_str()?;
    text.eq_ignore_ascii_case("true")
        .then_some(true)
        .or(text.eq_ignore_ascii_case("false").then_some(false))
}

/// Converts `*_verified` claims to booleans, and returns whether any changed. Cognito and Apple
/// send the string `"false"`, which is truthy in Rego and most languages.
pub fn make_flags_boolean(claims: &mut Claims) -> bool {
    let mut has_changed = false;
    let flags = claims.iter_mut().filter(|(name, _)| name.ends_with("_verified"));
    for (name, claim) in flags.filter(|(_, claim)| !claim.is_boolean()) {
        let is_standard = STANDARD_FLAGS.contains(&name.as_str());
        let by_number = || is_standard.then(|| crate::base::format::json::plain_text(claim) == "1");
        if let Some(flag) = spelt_boolean(claim).or_else(by_number) {
            (*claim, has_changed) = (flag.into(), true);
        }
    }
    has_changed
}
