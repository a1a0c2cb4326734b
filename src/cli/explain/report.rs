//! The report that `explain` prints. It names variables and headers, but never shows their values.

use super::{indent, steps_text};
use crate::base::redact::Redactor;
use crate::base::secret::MASK;
use crate::model::decision::{Decision, Outcome, Step};
use crate::model::forwarding::ForwardedRequest;
use serde::Serialize;
use std::collections::{BTreeMap, BTreeSet};
use std::fmt;

#[derive(Serialize)]
pub struct Explanation<'a> {
    decision: &'static str,
    status: u16,
    reason: Option<&'static str>,
    message: Option<&'static str>,
    detail: Option<&'a str>,
    request: Option<String>,
    route: Option<&'a str>,
    issuer: Option<&'a str>,
    subject: Option<&'a str>,
    consumer: Option<&'a str>,
    steps: &'a [Step],
    granted: BTreeMap<&'a str, &'static str>,
    /// The variables that are attached or returned.
    variables: Vec<&'a str>,
    /// The variables that their definitions have read.
    #[serde(skip_serializing_if = "BTreeSet::is_empty")]
    reads: BTreeSet<&'a str>,
    /// The attached variables that the scrubber keeps out of the response.
    #[serde(skip_serializing_if = "BTreeSet::is_empty")]
    scrubbed: BTreeSet<&'a str>,
    /// The variables that a Variables call would return, had they not failed to load.
    #[serde(skip_serializing_if = "Vec::is_empty")]
    unavailable: Vec<&'a str>,
    /// The headers set on the upstream request, or on a plugin's own response.
    headers_set: Vec<&'a str>,
    headers_removed: Vec<&'a str>,
    /// Where a managed Envoy sends the request.
    #[serde(skip_serializing_if = "Option::is_none")]
    upstream: Option<Upstream<'a>>,
}

/// An upstream, and the request that it gets.
#[derive(Serialize)]
struct Upstream<'a> {
    id: Option<&'a str>,
    scheme: &'static str,
    nodes: &'a [String],
    method: &'a str,
    /// `None` if each node gets its own name.
    host: Option<&'a str>,
    target: String,
}

/// The path and query that the upstream gets, without the credentials in them.
pub fn shown_target(request: &ForwardedRequest) -> String {
    if request.is_target_secret {
        MASK.to_owned()
    } else {
        Redactor::default().target(&request.target).into_owned()
    }
}

impl<'a> Upstream<'a> {
    fn new(request: &'a ForwardedRequest) -> Self {
        Self {
            id: request.upstream_id.as_deref(),
            scheme: request.scheme,
            nodes: &request.nodes,
            method: &request.method,
            host: request.host.as_deref(),
            target: shown_target(request),
        }
    }

    fn rows(&self) -> [(&'static str, String); 2] {
        let Self { scheme, method, target, .. } = self;
        let nodes: Vec<_> = self.nodes.iter().map(|node| format!("{scheme}://{node}")).collect();
        let id = self.id.map(|id| format!("{id}: ")).unwrap_or_default();
        let host = self.host.unwrap_or("(the node's name)");
        [("upstream", id + &nodes.join(", ")), ("sends", format!("{method} {host}{target}"))]
    }
}

impl<'a> Explanation<'a> {
    pub fn new(Decision { outcome, record }: &'a Decision) -> Self {
        let (mut headers_set, mut headers_removed, mut message) = (Vec::new(), Vec::new(), None);
        let mut scrubbed = BTreeSet::new();
        match outcome {
            Outcome::Allow(upstream) => {
                scrubbed.extend(upstream.injected.iter().map(|secret| &*secret.variable));
                headers_set.extend(upstream.set.iter().map(|(name, _)| &**name));
                headers_set.extend(upstream.target.as_ref().map(|_| ":path"));
                headers_removed.extend(upstream.remove.iter().map(String::as_str));
            }
            Outcome::Refuse(refusal) => {
                headers_set.extend(refusal.headers.iter().map(|(name, _)| name.as_str()));
                message = refusal.message;
            }
            Outcome::Variables(_) => {}
        }
        headers_set.dedup();
        let parts = record.method.as_ref().zip(record.host.as_ref()).zip(record.path.as_ref());
        Self {
            decision: outcome.name(),
            status: outcome.status().as_u16(),
            reason: outcome.cause().map(|(reason, _)| reason.code()),
            message,
            detail: outcome.cause().and_then(|(_, detail)| detail),
            request: parts.map(|((method, host), path)| match (method.as_str(), path.as_str()) {
                ("", "") => "a connection".to_owned(),
                (_, "*") => format!("{method} * at {host}"),
                _ => format!("{method} {host}{path}"),
            }),
            route: record.route.as_deref(),
            issuer: record.issuer.as_deref(),
            subject: record.subject.as_deref(),
            consumer: record.consumer.as_deref(),
            steps: &record.steps,
            granted: record.granted.iter().map(|(name, grant)| (&**name, grant.name())).collect(),
            variables: record.released.iter().map(|name| &**name).collect(),
            unavailable: record.unavailable.iter().map(|name| &**name).collect(),
            reads: record.reads().iter().map(|read| &*read.variable).collect(),
            scrubbed,
            headers_set,
            headers_removed,
            upstream: outcome.forwarded().map(Upstream::new),
        }
    }
}

impl fmt::Display for Explanation<'_> {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        let table = |rows: Vec<(&str, String)>| {
            let rows = rows.into_iter().filter(|(_, value)| !value.is_empty());
            rows.map(|(label, value)| format!("{label:<9}{value}")).collect::<Vec<_>>().join("\n")
        };
        let verdict = match self.reason {
            Some(reason) => format!("DENY {} {reason}", self.status),
            None if self.decision == "answer" => format!("ANSWER {}", self.status),
            None => "ALLOW".to_owned(),
        };
        let headline =
            [verdict.as_str()].into_iter().chain(self.message).collect::<Vec<_>>().join(": ");
        let caller = self.issuer.map(|issuer| {
            let subject = self.subject.unwrap_or("no subject");
            format!("{subject}, from {issuer} (signature not checked)")
        });
        let route = self.route.or(self.request.as_ref().map(|_| "none"));
        let mut parts = vec![
            [headline.as_str()].into_iter().chain(self.detail).collect::<Vec<_>>().join("\n  "),
            table(vec![
                ("request", self.request.clone().unwrap_or("a Variables call".to_owned())),
                ("route", route.unwrap_or_default().to_owned()),
                ("caller", caller.unwrap_or_default()),
                ("consumer", self.consumer.unwrap_or_default().to_owned()),
            ]),
        ];
        parts.push(steps_text(self.steps));
        let granted = self.granted.iter().map(|(name, grant)| format!("{name} ({grant})"));
        let verb = if self.decision == "allow" { "attaches" } else { "returns" };
        parts.push(table(vec![
            ("granted", granted.collect::<Vec<_>>().join(", ")),
            (verb, self.variables.join(", ")),
            ("reads", self.reads.iter().copied().collect::<Vec<_>>().join(", ")),
            ("scrubs", self.scrubbed.iter().copied().collect::<Vec<_>>().join(", ")),
            ("lacks", self.unavailable.join(", ")),
            ("sets", self.headers_set.join(", ")),
            ("removes", self.headers_removed.join(", ")),
        ]));
        parts.push(table(self.upstream.iter().flat_map(Upstream::rows).collect()));
        parts.retain(|part| !part.is_empty());
        f.write_str(&indent(&parts.join("\n\n"), 0))
    }
}
