//! What a managed Envoy does with a request after the decision: where it sends the request, and how
//! it edits the response.

use crate::base::digest::Digest;
use crate::base::secret::Secret;
use std::ops::RangeInclusive;
use std::sync::Arc;

/// The prefix of the request headers that pass between ezauthz and Envoy. No plugin may edit them.
pub const OWN_HEADERS: &str = "x-ezauthz-";

/// Where an allowed request goes.
#[derive(Debug)]
pub struct Forwarding {
    /// The name of Envoy's cluster. It holds a digest of the upstream's settings.
    pub cluster: Arc<str>,
    /// The name of Envoy's route, which has the timeouts and retries.
    pub delivery: Arc<str>,
    /// What `chash` picks a node by.
    pub hash: Option<Digest>,
    /// For a CONNECT to an opened host.
    pub tunnel_ticket: Option<Secret>,
    /// Set only if the policies are traced.
    pub described: Option<ForwardedRequest>,
}

/// A request as its upstream gets it, for `explain` and test cases.
#[derive(Debug)]
pub struct ForwardedRequest {
    /// `None` for an upstream that is written in place.
    pub upstream_id: Option<Arc<str>>,
    pub scheme: &'static str,
    /// Each as `HOST:PORT`.
    pub nodes: Vec<String>,
    pub method: String,
    /// `None` if each node gets its own name.
    pub host: Option<String>,
    pub target: String,
    /// Whether `target` has a reference's value in it.
    pub is_target_secret: bool,
}

/// Edits to a response's headers. They apply in the order of the fields. Names are in lower case.
#[derive(Clone, Debug, Default)]
pub struct ResponseEdits {
    /// The statuses that the edits apply to. `None` is all.
    pub statuses: Option<Arc<[RangeInclusive<u16>]>>,
    pub add: Vec<(String, String)>,
    pub set: Vec<(String, String)>,
    pub remove: Vec<String>,
}

impl ResponseEdits {
    /// Whether the edits set or remove this header.
    pub fn replace(&self, name: &str) -> bool {
        let mut names = self.set.iter().map(|(name, _)| name).chain(&self.remove);
        names.any(|own| own.eq_ignore_ascii_case(name))
    }

    pub fn apply(&self, status: http::StatusCode, headers: &mut Vec<(String, String)>) {
        let has_status = |range: &RangeInclusive<u16>| range.contains(&status.as_u16());
        if self.statuses.as_ref().is_none_or(|ranges| ranges.iter().any(has_status)) {
            headers.extend(self.add.iter().cloned());
            headers.retain(|(name, _)| !self.replace(name));
            let kept = self.set.iter().filter(|(name, _)| !self.remove.contains(name));
            headers.extend(kept.cloned());
        }
    }
}
