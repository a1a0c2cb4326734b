//! One line of the decision log. This is a stored format: a field changes its meaning only with
//! [`FORMAT`].

use super::summary::{Summary, with_underlying};
use crate::base::format::time::Timestamp;
use crate::model::decision::CaseId;
use chrono::{DateTime, SecondsFormat, Utc};
use serde::{Deserialize, Serialize};
use std::collections::BTreeMap;
use std::net::IpAddr;
use std::sync::Arc;
use std::time::{SystemTime, UNIX_EPOCH};
use uuid::Uuid;

pub const FORMAT: u32 = 2;
/// The first format in which `released` follows `read()`, and which has `via` and `cases`.
pub const FORMAT_WITH_READS: u32 = 2;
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
    /// The variables that were attached or returned, and those that their definitions read.
    pub released: Vec<Arc<str>>,
    /// For each of the latter, those definitions. If it was delivered too, it lists itself.
    #[serde(skip_serializing_if = "BTreeMap::is_empty")]
    pub via: BTreeMap<Arc<str>, Vec<Arc<str>>>,
    /// The cases of the policy that granted `released`.
    #[serde(skip_serializing_if = "Vec::is_empty")]
    pub cases: Vec<CaseId>,
    /// The plugins with `dry_run` that would have refused.
    #[serde(skip_serializing_if = "Vec::is_empty")]
    pub dry_run: Vec<String>,
    pub duration_us: u64,
}

impl From<&Summary<'_>> for Entry {
    fn from(summary: &Summary<'_>) -> Self {
        let Summary { delivered, read, .. } = summary;
        let released = with_underlying(delivered.iter().copied(), read.iter().map(|it| it.0));
        let mut via = BTreeMap::<Arc<str>, Vec<Arc<str>>>::new();
        for (variable, definition) in read {
            let itself =
                || delivered.iter().filter(|it| *it == variable).take(1).map(|it| Arc::from(*it));
            via.entry(Arc::from(*variable))
                .or_insert_with(|| itself().collect())
                .push(Arc::from(*definition));
        }
        let granted =
            summary.granted.iter().map(|(name, grant)| (Arc::from(*name), (*grant).to_owned()));
        let time = DateTime::<Utc>::from(UNIX_EPOCH + summary.time);
        Self {
            format: FORMAT,
            time: time.to_rfc3339_opts(SecondsFormat::Micros, true),
            decision_id: Uuid::from_bytes(summary.decision_id).to_string(),
            request_id: summary.request_id.to_owned(),
            trace_id: summary.trace_id.map(str::to_owned),
            revision: summary.revision.into(),
            api: summary.api.to_owned(),
            outcome: summary.outcome.to_owned(),
            status: summary.status,
            reason: summary.reason.to_owned(),
            detail: summary.detail.map(str::to_owned),
            issuer: summary.issuer.map(Arc::from),
            subject: summary.subject.map(str::to_owned),
            consumer: summary.consumer.map(Arc::from),
            remote_addr: summary.remote_addr,
            route: summary.route.map(Arc::from),
            method: summary.method.map(str::to_owned),
            host: summary.host.map(str::to_owned),
            path: summary.path.as_deref().map(str::to_owned),
            granted: granted.collect(),
            released: released.into_iter().map(Arc::from).collect(),
            via,
            cases: summary.cases.iter().copied().map(CaseId).collect(),
            dry_run: summary.dry_run.iter().map(|plugin| (*plugin).to_owned()).collect(),
            duration_us: summary.duration.as_micros().try_into().unwrap_or(u64::MAX),
        }
    }
}

impl Entry {
    /// Approximate memory use, for the queue's limit.
    pub fn bytes(&self) -> usize {
        let texts = [&self.detail, &self.subject, &self.method, &self.host, &self.path];
        let texts: usize = texts.into_iter().flatten().map(String::len).sum();
        let grants: usize = self.granted.keys().map(|name| GRANT_BYTES + name.len()).sum();
        let read = self.via.values().flatten();
        let names: usize =
            self.released.iter().chain(read).map(|name| GRANT_BYTES + name.len()).sum();
        FIXED_BYTES + texts + grants + names + size_of_val(&*self.cases)
    }

    /// Whether the configuration that decided may have had objects from a store.
    pub fn had_stored_objects(&self) -> bool {
        self.revision.split_once('.').is_some_and(|(_, store)| store != "0")
    }

    pub fn instant(&self) -> Option<SystemTime> {
        Timestamp::parse(&self.time).map(|time| time.0)
    }
}
