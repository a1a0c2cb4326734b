//! What the connected Envoys have accepted and rejected.

use super::catalog::Kind;
use crate::base::digest::Digest;
use crate::base::format::time::Timestamp;
use crate::base::telemetry::logs::clip;
use crate::base::telemetry::metrics;
use envoy_types::pb::envoy::config::core::v3::Node;
use envoy_types::pb::envoy::config::core::v3::node::UserAgentVersionType;
use serde::{Deserialize, Serialize};
use std::collections::{BTreeMap, BTreeSet};
use std::fmt;
use std::sync::Arc;

const MAX_ID_CHARACTERS: usize = 200;
const MAX_REASON_CHARACTERS: usize = 500;
/// The most rejections that `/readyz` and the metric name.
const MAX_SHOWN: usize = 100;

#[derive(Clone, PartialEq, Eq)]
pub struct Rejection {
    pub kind: Kind,
    pub name: Arc<str>,
    pub version: Digest,
    pub reason: Arc<str>,
}

impl fmt::Display for Rejection {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        write!(f, "Envoy rejects the {} `{}`: {}", self.kind.name(), self.name, self.reason)
    }
}

/// One line of Envoy's text, without the copy of a resource that it may hold, and so of its keys.
pub fn safe_reason(text: &str) -> String {
    let reason = match text.split_once("Proto constraint validation failed") {
        Some((_, failure)) => {
            format!("it is not valid{}", failure.split("): ").next().unwrap_or_default())
        }
        None => text.split("-----BEGIN").next().unwrap_or_default().to_owned(),
    };
    clip(reason.trim(), MAX_REASON_CHARACTERS).replace(char::is_control, " ")
}

#[derive(Default)]
pub(super) struct Peer {
    /// The last catalog for which this Envoy has answered all that it was sent.
    pub settled: u64,
    /// Whether it has asked for listeners, which it does once its clusters are ready.
    pub wants_listeners: bool,
    /// Whether it was too slow for a change. No change waits for it until it has caught up.
    pub is_lagging: bool,
    pub rejections: Vec<Rejection>,
    pub connected: Option<Timestamp>,
    pub id: String,
    pub version: Option<String>,
}

impl Peer {
    pub fn name(&mut self, node: &Node) {
        clip(&node.id, MAX_ID_CHARACTERS).clone_into(&mut self.id);
        self.version = match &node.user_agent_version_type {
            Some(UserAgentVersionType::UserAgentBuildVersion(build)) => build
                .version
                .as_ref()
                .map(|it| format!("{}.{}.{}", it.major_number, it.minor_number, it.patch)),
            _ => None,
        };
    }
}

/// A connected Envoy, for `status`.
#[derive(Deserialize, Serialize)]
pub struct ConnectedEnvoy {
    pub id: String,
    pub version: Option<String>,
    pub connected: Option<Timestamp>,
    /// Whether it has yet to answer for the latest change.
    pub lagging: bool,
    pub rejections: Vec<String>,
}

#[derive(Default)]
pub struct Status {
    /// The connected Envoys, by the number of their streams.
    pub(super) peers: BTreeMap<u64, Peer>,
    pub(super) streams_opened: u64,
    /// Why the last change was refused. Empty once one is accepted.
    pub(super) refused: Vec<Rejection>,
}

impl Status {
    /// What an Envoy rejects of the catalog that is published now.
    pub(super) fn current_rejections(&self) -> impl Iterator<Item = &Rejection> {
        self.peers.values().flat_map(|peer| &peer.rejections)
    }

    fn shown(&self) -> impl Iterator<Item = &Rejection> {
        let mut seen = BTreeSet::new();
        let all = self.current_rejections().chain(&self.refused);
        all.filter(move |one| seen.insert((one.kind, &one.name))).take(MAX_SHOWN)
    }

    pub fn envoys(&self) -> Vec<ConnectedEnvoy> {
        let describe = |peer: &Peer| ConnectedEnvoy {
            id: peer.id.clone(),
            version: peer.version.clone(),
            connected: peer.connected,
            lagging: peer.is_lagging,
            rejections: peer.rejections.iter().take(MAX_SHOWN).map(ToString::to_string).collect(),
        };
        self.peers.values().map(describe).collect()
    }

    /// One line for each rejected resource.
    pub fn describe(&self) -> String {
        self.shown().map(|rejection| format!("{rejection}\n")).collect()
    }

    /// Whether an Envoy has answered for its listeners.
    pub fn is_configured(&self) -> bool {
        self.peers.values().any(|peer| peer.wants_listeners)
    }

    /// Why an Envoy cannot open a listener, if it cannot.
    pub fn rejected_listener(&self) -> Option<String> {
        self.current_rejections().find(|one| one.kind == Kind::Listener).map(ToString::to_string)
    }

    /// Updates the gauges, on a scrape.
    pub fn publish(&self) {
        let rejected = self.shown().map(|one| (one.kind.name(), one.name.clone()));
        metrics::all().set_envoy_status(self.peers.len(), rejected);
    }
}
