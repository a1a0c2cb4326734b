//! Replays a recorded request against a candidate configuration and compares the decisions, for
//! `shadow` and `replay`.

mod callers;
mod platform;
pub mod recorder;
pub mod shadow;

#[cfg(test)]
mod tests;

use super::decision_log::entry::Entry;
use super::decision_log::input::{Input, RecordedRequest};
use crate::base::redact::is_redacted;
use crate::config::Snapshot;
use crate::limits::Memory;
use crate::model::decision::Decision;
use crate::model::refusal::Reason;
use crate::model::replay_gaps::{self, ReplayGaps};
use crate::model::request::RequestId;
use crate::secrets::mint::totp::Guesses;
use futures_util::FutureExt;
use platform::ReplayPlatform;
use std::collections::BTreeSet;
use std::panic::AssertUnwindSafe;
use std::time::SystemTime;

/// Operational failures. A decision with one of these reasons says nothing about what is allowed.
const FAULTS: [Reason; 7] = [
    Reason::Busy,
    Reason::Internal,
    Reason::KeysUnavailable,
    Reason::PolicyTimeout,
    Reason::ProxyError,
    Reason::SecretUnavailable,
    Reason::ServiceUnavailable,
];
/// The pseudo-grant of every allowed request, so that allow and deny compare like grants.
const ACCESS: &str = "access";

pub enum Comparison {
    Same,
    Different(Difference),
    /// The replay is inconclusive, for this reason.
    Unrepeatable(String),
}

pub struct Difference {
    /// The candidate's outcome.
    pub outcome: &'static str,
    pub reason: &'static str,
    pub gained: Vec<String>,
    pub lost: Vec<String>,
}

pub struct Replayed {
    pub decision: Decision,
    pub gaps: ReplayGaps,
}

/// Replays requests, and keeps state across a series of them.
#[derive(Default)]
pub struct Replayer {
    /// Counters for the limits that have no verdict in the recording.
    counters: Memory,
    guesses: Guesses,
}

/// What a decision gives its caller: grants, and the variables that it can deliver.
#[derive(Default)]
struct Entitlements {
    grants: BTreeSet<String>,
    offered: BTreeSet<String>,
}

impl Entitlements {
    fn of<'a>(
        passes: bool,
        grants: impl Iterator<Item = (&'a str, &'a str)>,
        offered: &[std::sync::Arc<str>],
    ) -> Self {
        let grants =
            grants.map(|(name, grant)| format!("{grant} {name}")).chain([ACCESS.to_owned()]);
        let offered = offered.iter().map(ToString::to_string);
        if passes {
            Self { grants: grants.collect(), offered: offered.collect() }
        } else {
            Self::default()
        }
    }

    /// Lists what `self` has and `other` lacks. Deliveries are compared too, since a route's
    /// `variables` can withhold a variable that is still granted.
    fn beyond(&self, other: &Self) -> Vec<String> {
        let mut more: Vec<String> = self.grants.difference(&other.grants).cloned().collect();
        let is_told = |name: &&String| {
            more.iter().any(|told| told.split_once(' ').is_some_and(|(_, it)| it == *name))
        };
        let delivered: Vec<_> =
            self.offered.difference(&other.offered).filter(|name| !is_told(name)).collect();
        more.extend(delivered.into_iter().map(|name| format!("delivery of {name}")));
        more
    }
}

impl Replayer {
    /// Replays `input` against `candidate`. Makes no outside call, and touches no live counter. The
    /// error says why the replay is inconclusive.
    pub async fn replay(
        &self,
        candidate: &Snapshot,
        live: &Entry,
        input: &Input,
    ) -> Result<Replayed, String> {
        if FAULTS.iter().any(|fault| fault.code() == live.reason) {
            return Err(format!("the live decision failed with {}", live.reason));
        }
        if matches!(&input.request, RecordedRequest::Check(incoming) if is_redacted(incoming.raw_path()))
        {
            return Err("its path holds a credential, which the log leaves out".to_owned());
        }
        let now = live.instant().ok_or("its time is not valid")?;
        let replay = AssertUnwindSafe(self.decide(candidate, live, input, now)).catch_unwind();
        let (decision, gaps) =
            replay.await.map_err(|_| "the candidate crashed; report this as a bug")?;
        match (gaps.early.as_deref(), decision.outcome.cause().map(|(reason, _)| reason)) {
            (Some(why), _) => Err(why.to_owned()),
            (_, Some(Reason::BodyNeeded)) => Err(replay_gaps::READS_BODY.to_owned()),
            (_, Some(Reason::ProxyError)) if gaps.is_body_omitted => {
                Err(replay_gaps::READS_BODY.to_owned())
            }
            (_, Some(reason @ (Reason::Busy | Reason::SecretUnavailable))) => {
                Err(format!("the candidate failed with {}", reason.code()))
            }
            _ => Ok(Replayed { decision, gaps }),
        }
    }

    /// Replays `input` against `candidate`, and compares the result with `live`.
    pub async fn compare(&self, candidate: &Snapshot, live: &Entry, input: &Input) -> Comparison {
        let unrepeatable = |why: &str| Comparison::Unrepeatable(why.to_owned());
        let Replayed { decision: Decision { outcome, record }, gaps } =
            match self.replay(candidate, live, input).await {
                Ok(replayed) => replayed,
                Err(why) => return Comparison::Unrepeatable(why),
            };
        let reason = outcome.cause().map(|(reason, _)| reason);
        // A failure that comes from placeholder values proves nothing, so still compare the grants.
        let by_values = gaps.has_stand_ins && reason.is_some_and(|it| it != Reason::HeaderError);
        let live_by_values = input.recording.is_attaching
            && live.outcome == "deny"
            && gaps.has_stand_ins
            && reason != Some(Reason::HeaderError);
        let granted = live.granted.iter().map(|(name, grant)| (&**name, grant.as_str()));
        let before =
            Entitlements::of(live.outcome != "deny" || live_by_values, granted, &input.offered);
        let granted = record.granted.iter().map(|(name, grant)| (&**name, grant.name()));
        let after = Entitlements::of(reason.is_none() || by_values, granted, &record.offered);
        let (mut gained, mut lost) = (after.beyond(&before), before.beyond(&after));
        if live.outcome != "deny" && reason.is_none() && live.outcome != outcome.name() {
            gained.push(format!("the outcome {}", outcome.name()));
            lost.push(format!("the outcome {}", live.outcome));
        }
        let has_same_values = input.recording.definitions
            == candidate.router.secret_inputs().digest
            && live.reason != Reason::HeaderError.code();
        match (
            gained.is_empty() && lost.is_empty(),
            (by_values || live_by_values) && !has_same_values,
        ) {
            (true, true) => {
                unrepeatable("the outcome depends on the value of a variable, which is not loaded")
            }
            (true, false) => Comparison::Same,
            (false, _) => Comparison::Different(Difference {
                outcome: if by_values { "unknown" } else { outcome.name() },
                reason: reason.filter(|_| !by_values).map_or("allowed", Reason::code),
                gained,
                lost,
            }),
        }
    }

    async fn decide(
        &self,
        candidate: &Snapshot,
        live: &Entry,
        input: &Input,
        now: SystemTime,
    ) -> (Decision, ReplayGaps) {
        let platform = ReplayPlatform {
            now,
            recording: &input.recording,
            granted: &live.granted,
            counters: &self.counters,
            guesses: &self.guesses,
        };
        let id = RequestId::adopt(&live.request_id).unwrap_or_else(RequestId::generate);
        let deciding = async {
            match input.request.clone() {
                RecordedRequest::Check(incoming) => {
                    candidate.router.check(id, incoming, &platform).await
                }
                RecordedRequest::Variables(call) => {
                    candidate.router.variables(id, call, &platform).await
                }
            }
        };
        replay_gaps::track(input.is_body_omitted, Box::pin(deciding)).await
    }
}
