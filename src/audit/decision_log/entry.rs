//! One line of the decision log. This is a stored format, so a field's meaning must never change.

use crate::base::telemetry::logs::clip;
use crate::model::decision::{Decision, Record};
use crate::model::request::RequestId;
use chrono::{DateTime, SecondsFormat, Utc};
use serde::{Deserialize, Serialize};
use std::collections::BTreeMap;
use std::net::IpAddr;
use std::sync::Arc;
use std::time::{Duration, SystemTime};

pub const FORMAT: u32 = 1;
/// Text fields are truncated to this length, since callers control much of their content.
const MAX_CHARS: usize = 2048;
/// Memory estimates: for all the fields that are always short, and for one entry of `granted`.
const FIXED_BYTES: usize = 2 << 10;
const GRANT_BYTES: usize = 96;

#[derive(Clone, Default, Deserialize, Serialize)]
#[serde(default)]
pub struct Entry {
    pub format: u32,
    pub time: String,
    pub decision_id: String,
    pub request_id: String,
    #[serde(skip_serializing_if = "Option::is_none")]
    pub trace_id: Option<String>,
    pub revision: Arc<str>,
    pub api: String,
    pub outcome: String,
    pub status: u16,
    pub reason: String,
    #[serde(skip_serializing_if = "Option::is_none")]
    pub detail: Option<String>,
    #[serde(skip_serializing_if = "Option::is_none")]
    pub issuer: Option<Arc<str>>,
    #[serde(skip_serializing_if = "Option::is_none")]
    pub subject: Option<String>,
    #[serde(skip_serializing_if = "Option::is_none")]
    pub consumer: Option<Arc<str>>,
    #[serde(skip_serializing_if = "Option::is_none")]
    pub remote_addr: Option<IpAddr>,
    #[serde(skip_serializing_if = "Option::is_none")]
    pub route: Option<Arc<str>>,
    #[serde(skip_serializing_if = "Option::is_none")]
    pub method: Option<String>,
    #[serde(skip_serializing_if = "Option::is_none")]
    pub host: Option<String>,
    #[serde(skip_serializing_if = "Option::is_none")]
    pub path: Option<String>,
    pub granted: BTreeMap<Arc<str>, String>,
    pub released: Vec<Arc<str>>,
    /// The plugins with `dry_run` that would have refused.
    #[serde(skip_serializing_if = "Vec::is_empty")]
    pub dry_run: Vec<String>,
    pub duration_us: u64,
}

impl Entry {
    /// Builds an entry, and leaves `decision_id`, `trace_id` and `revision` for the caller to set.
    pub fn of(
        api: &str,
        id: &RequestId,
        decision: &Decision,
        time: (SystemTime, Duration),
    ) -> Self {
        let Decision { outcome, record } = decision;
        let Record { issuer, subject, consumer, route, method, host, path, .. } = record;
        let text = |text: Option<&str>| text.map(|text| clip(text, MAX_CHARS).to_owned());
        let granted =
            record.granted.iter().map(|(name, grant)| (name.clone(), grant.name().to_owned()));
        Self {
            format: FORMAT,
            time: DateTime::<Utc>::from(time.0).to_rfc3339_opts(SecondsFormat::Micros, true),
            request_id: id.as_str().to_owned(),
            api: api.to_owned(),
            outcome: outcome.name().to_owned(),
            status: outcome.status().as_u16(),
            reason: outcome.reason_code().to_owned(),
            detail: text(outcome.cause().and_then(|(_, detail)| detail)),
            issuer: issuer.clone(),
            subject: text(subject.as_deref()),
            consumer: consumer.clone(),
            remote_addr: record.remote_addr,
            route: route.clone(),
            method: text(method.as_deref()),
            host: text(host.as_deref()),
            path: text(path.as_deref()),
            granted: granted.collect(),
            released: record.released.clone(),
            dry_run: record.dry_runs.iter().map(|(plugin, _)| (*plugin).to_owned()).collect(),
            duration_us: time.1.as_micros().try_into().unwrap_or(u64::MAX),
            ..Self::default()
        }
    }

    /// Approximate memory use, for the queue's limit.
    pub fn bytes(&self) -> usize {
        let texts = [&self.detail, &self.subject, &self.method, &self.host, &self.path];
        let texts: usize = texts.into_iter().flatten().map(String::len).sum();
        let grants: usize = self.granted.keys().map(|name| GRANT_BYTES + name.len()).sum();
        FIXED_BYTES + texts + grants + size_of_val(&*self.released)
    }

    pub fn instant(&self) -> Option<SystemTime> {
        DateTime::parse_from_rfc3339(&self.time).ok().map(Into::into)
    }
}
