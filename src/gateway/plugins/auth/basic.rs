//! `basic-auth`: authenticates a consumer by HTTP Basic username and password.

use super::method::{Attempt, Method, NonBlank, method_settings};
use crate::base::diagnostic::Diagnostics;
use crate::base::format::credentials::basic_credentials;
use crate::base::format::setting_types::Text;
use crate::base::format::text::{strip_prefix_in_any_case, without_line_end};
use crate::base::format::yaml::Fragment;
use crate::base::secret::sha256;
use crate::gateway::chain::{
    Consumers, Credential, CredentialKey, CredentialLocation, Expiry, ParsedCredential,
};
use crate::gateway::platform::AuthFailure;
use aws_lc_rs::constant_time::verify_slices_are_equal;
use schemars::JsonSchema;
use serde::Deserialize;
use std::sync::Arc;
use std::time::UNIX_EPOCH;

const WRONG: &str = "Invalid user authorization";

method_settings! {}

#[derive(Deserialize, JsonSchema)]
#[serde(deny_unknown_fields)]
pub struct CredentialSettings {
    username: Text<NonBlank>,
    password: Text<NonBlank>,
    expires_at: Option<Text<Expiry>>,
}

pub struct BasicAuth;

impl Method for BasicAuth {
    const NAME: &str = "basic-auth";
    const FIELDS: &[&str] = &["username", "password"];
    const PRIORITY: i64 = 2520;
    const CHALLENGE: (&str, &str) = ("Basic", "basic");
    const MISSING: &str = "Missing authorization in request";

    type Settings = Settings;
    type CredentialSettings = CredentialSettings;

    fn credential(
        settings: CredentialSettings,
        fragment: &Fragment,
        diagnostics: &mut Diagnostics,
    ) -> Option<ParsedCredential> {
        let [username, password] =
            [&settings.username, &settings.password].map(|text| without_line_end(&text.0.0));
        if username.contains(':') {
            diagnostics.push(fragment.error(
                "username",
                "`username` has a `:`, where the password would start",
                "choose one without",
            ));
            return None;
        }
        Some((sha256(username), Box::new(sha256(password)), settings.expires_at))
    }

    fn load(_: Settings) -> (Self, Vec<CredentialLocation>) {
        (Self, vec![CredentialLocation::header(None, "authorization")])
    }

    fn is_password(presented: &str) -> bool {
        strip_prefix_in_any_case(presented.trim_start(), "basic").is_some()
    }

    fn is_consumers_password(presented: &str, consumers: &Consumers) -> bool {
        // Look up at the epoch, so that expired credentials match too.
        basic_credentials(presented).is_some_and(|(username, _)| {
            consumers.find(&CredentialKey::new(Self::NAME, &username), UNIX_EPOCH).is_ok()
        })
    }

    fn check(
        &self,
        presented: &str,
        _: &CredentialLocation,
        attempt: &Attempt<'_>,
    ) -> Result<Arc<Credential>, AuthFailure> {
        let (username, password) = basic_credentials(presented).ok_or_else(|| {
            AuthFailure::new(
                "Invalid authorization in request",
                "the header is not `Basic` and the base64 of `user:password`",
            )
        })?;
        let given = sha256(&password);
        let credential = attempt.find(&username, WRONG)?;
        match credential.proof::<[u8; 32]>() {
            Some(digest) if verify_slices_are_equal(digest, &given).is_ok() => Ok(credential),
            _ => Err(AuthFailure::new(
                WRONG,
                format!("the password of `{}` is wrong", credential.owner.consumer.username),
            )),
        }
    }
}
