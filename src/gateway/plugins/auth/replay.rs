//! Records the result of a live credential check, and reuses it in a replay.

use super::{Attempt, Failure, Scheme};
use crate::base::redact::is_redacted;
use crate::gateway::chain::consumers::CredentialOwner;
use crate::model::recording::Credential;
use crate::model::replay_gaps::mark_inconclusive;

/// The recording of a credential check. `None` if the check could not be completed.
pub fn seen(
    checked: &Result<CredentialOwner, Failure>,
    attempt: &Attempt<'_>,
) -> Option<Credential> {
    match checked {
        Ok(CredentialOwner { member, id, fingerprint, .. }) => Some(Credential::Proven {
            consumer: member.consumer.username.clone(),
            id: id.clone(),
            fingerprint: *fingerprint,
        }),
        Err(Failure::Refused { .. }) => {
            Some(Credential::Refused { among: attempt.consumers.fingerprint })
        }
        Err(Failure::Stop(_)) => None,
    }
}

/// The credential's owner in a replay. Uses the candidate's own check if it had the unredacted
/// credential and the secrets that it needed. Otherwise uses the recorded result, and marks the
/// replay inconclusive if the candidate's settings differ from those that gave it.
pub fn holder(
    checked: Result<CredentialOwner, Failure>,
    presented: &str,
    seen: Option<&Credential>,
    scheme: Scheme,
    attempt: &Attempt<'_>,
) -> Result<CredentialOwner, Failure> {
    if !is_redacted(presented) && (checked.is_ok() || !attempt.consumers.has_pending()) {
        return checked;
    }
    let holder = match seen {
        None => {
            mark_inconclusive(
                "the live configuration did not verify the credential, or had other settings for that",
            );
            None
        }
        Some(Credential::Refused { among }) => {
            if *among != attempt.consumers.fingerprint {
                mark_inconclusive(
                    "the credential was refused, and the candidate has other credentials",
                );
            }
            None
        }
        Some(Credential::Proven { consumer, id, fingerprint }) => {
            let held = attempt.consumers.held(&(consumer.clone(), id.clone(), scheme));
            let held = held.filter(|holder| holder.expires.is_none_or(|end| attempt.now < end));
            if held.is_some_and(|holder| holder.fingerprint != *fingerprint) {
                mark_inconclusive("the candidate has other settings for the credential");
            }
            held.cloned()
        }
    };
    holder.ok_or_else(|| {
        Failure::new("Invalid user authorization", "no consumer has this credential")
    })
}
