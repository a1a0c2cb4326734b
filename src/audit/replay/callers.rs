//! Records who a live request's caller was, and gives a replay the same answers. The log holds no
//! credential, so a replay cannot check one again.

use crate::base::redact::{OMITTED, is_redacted};
use crate::base::secret::Secret;
use crate::gateway::platform::{
    AuthFailure, CredentialCheck, CredentialOwner, LoginCheck, LoginOutcome, Userinfo, VerifiedUser,
};
use crate::model::recording::{Claims, Credential, Login, Recording};
use crate::model::refusal::{Reason, Refusal};
use crate::model::replay_gaps::mark_inconclusive;
use crate::rego::{Value, value};
use crate::token::{Identity, MAX_CLAIMS_DEPTH};
use std::sync::Arc;
use std::time::SystemTime;

/// A check's key in [`Recording::credentials`], if the request has a credential. Decision logs store
/// it, so keep it stable.
fn credential_key(check: &CredentialCheck<'_>) -> Option<String> {
    let (location, _) = check.presented?;
    Some(format!("{} {:.8} {location}", check.plugin, check.settings.to_string()))
}

/// A check's key in [`Recording::logins`]. Decision logs store it, so keep it stable.
fn login_key(check: &LoginCheck<'_>) -> String {
    let url = &check.provider.discovery;
    format!("{}{} {}", url.origin().ascii_serialization(), url.path(), check.client_id)
}

pub fn record_credential(
    recording: &mut Recording,
    check: &CredentialCheck<'_>,
    outcome: &Result<CredentialOwner, AuthFailure>,
) {
    let recorded = match outcome {
        Ok(CredentialOwner { consumer, id, fingerprint, .. }) => Credential::Proven {
            consumer: consumer.username.clone(),
            id: id.clone(),
            fingerprint: *fingerprint,
        },
        Err(AuthFailure::Refused { .. }) => {
            Credential::Refused { among: check.consumers.fingerprint() }
        }
        Err(AuthFailure::Incomplete(_)) => return,
    };
    recording.credentials.extend(credential_key(check).map(|key| (key, recorded)));
}

/// Uses the candidate's own check if it has the unredacted credential and the secrets that it
/// needs. Otherwise uses the recorded result, and marks the replay inconclusive if the candidate's
/// settings differ from those that gave it.
pub fn replay_credential(
    recording: &Recording,
    check: &CredentialCheck<'_>,
    now: SystemTime,
) -> Result<CredentialOwner, AuthFailure> {
    let (own, consumers) = ((check.verify)(), check.consumers);
    let Some((_, presented)) = check.presented else { return own };
    if !is_redacted(presented) && (own.is_ok() || !consumers.has_pending()) {
        return own;
    }
    let owner = match credential_key(check).and_then(|key| recording.credentials.get(&key)) {
        None => {
            mark_inconclusive(
                "the live configuration did not verify the credential, or had other settings for that",
            );
            None
        }
        Some(Credential::Refused { among }) => {
            if *among != consumers.fingerprint() {
                mark_inconclusive(
                    "the credential was refused, and the candidate has other credentials",
                );
            }
            None
        }
        Some(Credential::Proven { consumer, id, fingerprint }) => {
            let owner = consumers.by_id(&(consumer.clone(), id.clone(), check.plugin));
            let owner = owner.filter(|owner| owner.expires.is_none_or(|end| now < end));
            if owner.is_some_and(|owner| owner.fingerprint != *fingerprint) {
                mark_inconclusive("the candidate has other settings for the credential");
            }
            owner.cloned()
        }
    };
    owner.ok_or_else(|| {
        AuthFailure::new("Invalid user authorization", "no consumer has this credential")
    })
}

/// Two plugins may ask one provider. A user replaces an earlier result, and nothing else does.
pub fn record_login(
    recording: &mut Recording,
    check: &LoginCheck<'_>,
    outcome: &Result<LoginOutcome, Refusal>,
) {
    let entry = recording.logins.entry(login_key(check));
    let other = match outcome.as_ref().map_err(|refusal| refusal.reason) {
        Ok(LoginOutcome::User(user)) => {
            let claims =
                serde_json::to_value(&user.identity.claims).and_then(serde_json::from_value);
            *entry.or_insert(Login::Stranger) = Login::User {
                issuer: user.identity.issuer.clone(),
                claims: claims.unwrap_or_default(),
                scope: user.scope.clone(),
                lacks_userinfo: user.lacks_userinfo,
                awaits_userinfo: user.identity.awaits_userinfo,
                lost_claims: user.lost_claims.clone(),
                overridden_claims: user.overridden_claims.clone(),
            };
            return;
        }
        Ok(LoginOutcome::Nobody(_)) | Err(Reason::LoginRequired | Reason::Credential) => {
            Login::Stranger
        }
        Err(Reason::Answered) => Login::Answered,
        _ => Login::Refused,
    };
    entry.or_insert(other);
}

pub fn replay_login(
    recording: &Recording,
    check: &LoginCheck<'_>,
) -> Result<LoginOutcome, Refusal> {
    let login = recording.logins.get(&login_key(check)).cloned();
    if login.is_none()
        && ["authorization", "cookie"].iter().any(|name| check.http.header(name).is_some())
    {
        mark_inconclusive("the live configuration did not ask this OpenID provider");
    }
    match login {
        Some(Login::User {
            issuer,
            claims,
            scope,
            lacks_userinfo,
            awaits_userinfo,
            lost_claims,
            overridden_claims,
        }) if if scope.is_some() { check.takes_sessions } else { check.takes_bearer_tokens } => {
            let parsed = value::from_json(&claims.clone().into(), MAX_CLAIMS_DEPTH);
            let mut identity =
                Identity::of_token(issuer.unwrap_or_default(), parsed.unwrap_or(Value::Null));
            identity.awaits_userinfo = awaits_userinfo && check.uses_userinfo;
            Ok(LoginOutcome::User(VerifiedUser {
                identity: Arc::new(identity),
                claims,
                access_token: Some(Secret::new(OMITTED)),
                scope,
                lacks_userinfo,
                lost_claims,
                overridden_claims,
            }))
        }
        Some(Login::Answered) => {
            Err(Refusal::custom(http::StatusCode::FOUND, Reason::Answered, ""))
        }
        Some(Login::Refused) => Ok(LoginOutcome::Refused("the credential was refused".to_owned())),
        _ => Ok(LoginOutcome::Nobody("the caller is not logged in".to_owned())),
    }
}

pub fn record_userinfo(recording: &mut Recording, userinfo: &Userinfo) {
    recording.is_userinfo_refused =
        matches!(userinfo, Userinfo::Refused(_) | Userinfo::OfAnotherUser);
    recording.userinfo = Some(match userinfo {
        Userinfo::Given(claims) => (**claims).clone(),
        _ => Claims::new(),
    });
}

pub fn replay_userinfo(recording: &Recording) -> Userinfo {
    match &recording.userinfo {
        _ if recording.is_userinfo_refused => {
            Userinfo::Refused("the provider gave no userinfo".to_owned())
        }
        Some(claims) => Userinfo::Given(Arc::new(claims.clone())),
        None => {
            mark_inconclusive("the candidate needs the provider's userinfo");
            Userinfo::NotOffered
        }
    }
}
