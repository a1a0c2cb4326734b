//! Records the result of a live credential check, and reuses it in a replay.

use super::{Attempt, Failure, Scheme};
use crate::gateway::chain::consumers::Holder;
use crate::model::recording::Credential;
use crate::model::replay_gaps::{doubt, has_gap};

/// The recording of a credential check. `None` if the check could not be completed.
pub fn seen(checked: &Result<Holder, Failure>, attempt: &Attempt<'_>) -> Option<Credential> {
    match checked {
        Ok(Holder { member, id, terms, .. }) => Some(Credential::Proven {
            consumer: member.consumer.username.clone(),
            id: id.clone(),
            terms: *terms,
        }),
        Err(Failure::Refused { .. }) => {
            Some(Credential::Refused { among: attempt.consumers.terms })
        }
        Err(Failure::Stop(_)) => None,
    }
}

/// The credential's owner in a replay. Uses the candidate's own check if it had the unredacted
/// credential and the secrets that it needed. Otherwise uses the recorded result, and marks the
/// replay inconclusive if the candidate's settings differ from those that gave it.
pub fn holder(
    checked: Result<Holder, Failure>,
    presented: &str,
    seen: Option<&Credential>,
    scheme: Scheme,
    attempt: &Attempt<'_>,
) -> Result<Holder, Failure> {
    if !has_gap(presented) && (checked.is_ok() || !attempt.consumers.has_pending()) {
        return checked;
    }
    let holder = match seen {
        None => {
            doubt(
                "the live configuration did not verify the credential, or had other settings for that",
            );
            None
        }
        Some(Credential::Refused { among }) => {
            if *among != attempt.consumers.terms {
                doubt("the credential was refused, and the candidate has other credentials");
            }
            None
        }
        Some(Credential::Proven { consumer, id, terms }) => {
            let held = attempt.consumers.held(&(consumer.clone(), id.clone(), scheme));
            let held = held.filter(|holder| holder.expires.is_none_or(|end| attempt.now < end));
            if held.is_some_and(|holder| holder.terms != *terms) {
                doubt("the candidate has other settings for the credential");
            }
            held.cloned()
        }
    };
    holder.ok_or_else(|| {
        Failure::new("Invalid user authorization", "no consumer has this credential")
    })
}
