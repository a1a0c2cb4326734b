//! `basic-auth`: authenticates a consumer by HTTP Basic username and password.

use super::credential::{Expiry, Filled, Loaded};
use super::{Attempt, Common, Credential, Failure, Lookup, Method, Realm};
use crate::base::diagnostic::Diagnostics;
use crate::base::format::credentials::basic_credentials;
use crate::base::format::shapes::Text;
use crate::base::format::yaml::Fragment;
use crate::base::secret::sha256;
use crate::gateway::chain::CredentialLocation;
use crate::gateway::chain::consumers::Consumers;
use aws_lc_rs::constant_time::verify_slices_are_equal;
use schemars::JsonSchema;
use serde::Deserialize;
use std::sync::Arc;

const WRONG: &str = "Invalid user authorization";

#[derive(Default, Deserialize, JsonSchema)]
#[serde(default, deny_unknown_fields)]
pub struct Settings {
    realm: Option<Text<Realm>>,
    hide_credentials: Option<bool>,
    anonymous_consumer: Option<String>,
}

#[derive(Deserialize, JsonSchema)]
#[serde(deny_unknown_fields)]
pub struct CredentialSettings {
    username: Text<Filled>,
    password: Text<Filled>,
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
        part: &Fragment,
        diagnostics: &mut Diagnostics,
    ) -> Option<Loaded> {
        let [username, password] = [&settings.username, &settings.password]
            .map(|text| crate::base::format::text::without_line_end(&text.0.0));
        if username.contains(':') {
            diagnostics.push(part.error(
                "username",
                "`username` has a `:`, where the password would start",
                "choose one without",
            ));
            return None;
        }
        Some((Lookup::new::<Self>(username), Box::new(sha256(password)), settings.expires_at))
    }

    fn load(Settings { realm, hide_credentials, anonymous_consumer }: Settings) -> (Self, Common) {
        let credential_locations = vec![CredentialLocation::header(None, "authorization")];
        (Self, Common { credential_locations, realm, hide_credentials, anonymous_consumer })
    }

    fn is_password(presented: &str) -> bool {
        crate::base::format::text::strip_prefix_in_any_case(presented.trim_start(), "basic")
            .is_some()
    }

    fn is_consumers_password(presented: &str, consumers: &Consumers) -> bool {
        // Look up at the epoch, so that expired credentials match too.
        basic_credentials(presented).is_some_and(|(username, _)| {
            consumers.find(&Lookup::new::<Self>(&username), std::time::UNIX_EPOCH).is_ok()
        })
    }

    fn check(
        &self,
        presented: &str,
        _: &CredentialLocation,
        attempt: &Attempt<'_>,
    ) -> Result<Arc<Credential>, Failure> {
        let (username, password) = basic_credentials(presented).ok_or_else(|| {
            Failure::new(
                "Invalid authorization in request",
                "the header is not `Basic` and the base64 of `user:password`",
            )
        })?;
        let (lookup, given) = (Lookup::new::<Self>(&username), sha256(&password));
        let credential =
            attempt.consumers.find(&lookup, attempt.now).map_err(|why| Failure::new(WRONG, why))?;
        match credential.proof::<[u8; 32]>() {
            Some(digest) if verify_slices_are_equal(digest, &given).is_ok() => Ok(credential),
            _ => Err(Failure::new(
                WRONG,
                format!(
                    "the password of `{}` is wrong",
                    credential.holder.member.consumer.username
                ),
            )),
        }
    }
}
