//! What the outputs say of a decision. It borrows from the decision, so it is cheap to make.

use crate::base::format::time::since_1970;
use crate::base::telemetry::logs::clip;
use crate::model::decision::{Decision, Outcome, ReadBy};
use crate::model::request::RequestId;
use serde::{Deserialize, Serialize};
use std::borrow::Cow;
use std::collections::BTreeSet;
use std::net::IpAddr;
use std::time::{Duration, SystemTime};
use uuid::Uuid;

/// Text fields are truncated to this length, since callers control much of their content.
const MAX_CHARS: usize = 2048;

/// When and where a decision was made.
pub struct Circumstances<'a> {
    pub api: &'a str,
    pub request_id: &'a RequestId,
    pub decision_id: Uuid,
    pub trace_id: Option<&'a str>,
    pub revision: &'a str,
    pub time: SystemTime,
    pub duration: Duration,
}

/// The fields are those of [`super::entry::Entry`].
#[derive(Deserialize, Serialize)]
pub struct Summary<'a> {
    pub request_id: &'a str,
    pub decision_id: [u8; 16],
    pub trace_id: Option<&'a str>,
    /// Since 1970.
    pub time: Duration,
    pub duration: Duration,
    pub revision: &'a str,
    pub api: &'a str,
    pub outcome: &'a str,
    pub status: u16,
    pub reason: &'a str,
    pub detail: Option<&'a str>,
    pub issuer: Option<&'a str>,
    pub subject: Option<&'a str>,
    pub consumer: Option<&'a str>,
    pub remote_addr: Option<IpAddr>,
    pub route: Option<&'a str>,
    pub method: Option<&'a str>,
    pub host: Option<&'a str>,
    #[serde(borrow)]
    pub path: Option<Cow<'a, str>>,
    pub granted: Vec<(&'a str, &'a str)>,
    /// The variables that were attached or returned.
    pub delivered: Vec<&'a str>,
    /// Each variable that a definition has read, with that definition.
    pub read: Vec<(&'a str, &'a str)>,
    pub cases: Vec<u64>,
    pub dry_run: Vec<&'a str>,
}

impl<'a> Summary<'a> {
    pub fn of(Decision { outcome, record }: &'a Decision, at: &Circumstances<'a>) -> Self {
        let text = |text: Option<&'a str>| text.map(|text| clip(text, MAX_CHARS));
        let cause = match outcome {
            Outcome::Refuse(refusal) if outcome.cause().is_some() => Some(refusal.cause()),
            _ => None,
        };
        let read = |one: &'a ReadBy| (&*one.variable, &*one.definition);
        Self {
            request_id: at.request_id.as_str(),
            decision_id: at.decision_id.into_bytes(),
            trace_id: at.trace_id,
            time: since_1970(at.time),
            duration: at.duration,
            revision: at.revision,
            api: at.api,
            outcome: outcome.name(),
            status: outcome.status().as_u16(),
            reason: outcome.reason_code(),
            detail: text(cause),
            issuer: record.issuer.as_deref(),
            subject: text(record.subject.as_deref()),
            consumer: record.consumer.as_deref(),
            remote_addr: record.remote_addr,
            route: record.route.as_deref(),
            method: text(record.method.as_deref()),
            host: text(record.host.as_deref()),
            path: text(record.path.as_deref()).map(Cow::from),
            granted: record.granted.iter().map(|(name, grant)| (&**name, grant.name())).collect(),
            delivered: record.released.iter().map(|name| &**name).collect(),
            read: record.reads().iter().map(read).collect(),
            cases: record.used_cases().iter().map(|case| case.0).collect(),
            dry_run: record.dry_runs.iter().map(|(plugin, _)| *plugin).collect(),
        }
    }
}

/// The logs' `released`: the delivered variables, and then those that their definitions have read.
pub fn with_underlying<'a>(
    delivered: impl Iterator<Item = &'a str>,
    read: impl Iterator<Item = &'a str>,
) -> Vec<&'a str> {
    let (mut all, mut read): (Vec<_>, BTreeSet<_>) = (delivered.collect(), read.collect());
    for name in &all {
        read.remove(name);
    }
    all.extend(read);
    all
}
