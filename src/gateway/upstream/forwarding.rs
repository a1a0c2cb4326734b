//! Turns an allowed request into the one that its upstream gets.

use super::destination::{Destination, Destinations};
use super::nodes::Authority;
use super::settings::{Balancer, HostHeader, UpstreamScheme};
use crate::base::digest::Digest;
use crate::base::secret::Secret;
use crate::gateway::expression::Facts;
use crate::model::decision::RequestEdits;
use crate::model::forwarding::{ForwardedRequest, Forwarding, OWN_HEADERS};
use crate::model::refusal::{Reason, Refusal};
use crate::model::request::Http;

/// What plugins want changed once the request is allowed. Until then, policies and limits see the
/// method, host and path that the route matched.
#[derive(Default)]
pub struct Rewrites {
    pub target: Option<RewrittenTarget>,
    pub host: Option<Authority>,
    pub method: Option<http::Method>,
    pub scheme: Option<UpstreamScheme>,
    /// A position in [`PluginChoices::upstreams`](super::PluginChoices::upstreams).
    pub upstream: Option<usize>,
}

pub struct RewrittenTarget {
    /// The escaped path, and perhaps a query.
    pub text: String,
    /// Whether the client's query is appended.
    pub keeps_query: bool,
    /// Whether `text` has a reference's value in it.
    pub is_secret: bool,
}

fn parameters(target: &str) -> impl Iterator<Item = &str> {
    let query = target.split_once('?').map(|(_, query)| query);
    query.into_iter().flat_map(|query| query.split('&'))
}

impl RewrittenTarget {
    /// The final target. `edited` is the `sent` target without the credentials that plugins hid,
    /// which a template may have copied before they were hidden.
    fn finish(&self, sent: &str, edited: &str) -> String {
        let kept: std::collections::HashSet<&str> = parameters(edited).collect();
        let hidden: Vec<&str> = parameters(sent).filter(|pair| !kept.contains(pair)).collect();
        let own = parameters(&self.text).filter(|pair| !pair.is_empty() && !hidden.contains(pair));
        let query: Vec<&str> = own.chain(parameters(edited).filter(|_| self.keeps_query)).collect();
        let path = self.text.split('?').next().unwrap_or_default();
        if query.is_empty() { path.to_owned() } else { format!("{path}?{}", query.join("&")) }
    }
}

/// Sets the headers that tell the upstream about the client, as APISIX does. Envoy itself sets
/// `X-Forwarded-For` and `X-Forwarded-Proto`.
pub fn set_forwarded_headers(http: &Http, is_behind_proxy: bool, edits: &mut RequestEdits) {
    let authority = http.sent.authority.as_str();
    let named = authority.rsplit_once(':').and_then(|(_, port)| port.parse().ok());
    let own = http.sent.destination.address.filter(|_| !is_behind_proxy).map(|own| own.port());
    let port = named.or(own).unwrap_or(if http.is_https() { 443 } else { 80 });
    edits.set_header("x-forwarded-host".into(), Secret::new(authority));
    edits.set_header("x-forwarded-port".into(), Secret::new(port.to_string()));
    match http.remote_addr {
        Some(client) => edits.set_header("x-real-ip".into(), Secret::new(client.to_string())),
        None => edits.remove_header("x-real-ip"),
    }
    if !is_behind_proxy && http.header("forwarded").is_some() {
        edits.remove_header("forwarded");
    }
}

pub(super) fn refuse_trace(http: &Http) -> Result<(), Refusal> {
    if http.sent.method != "TRACE" {
        return Ok(());
    }
    let refusal = Reason::BadRequest
        .because("TRACE is not allowed")
        .detail("the upstream would answer with the request, secrets included");
    Err(Refusal { status: http::StatusCode::METHOD_NOT_ALLOWED, ..refusal })
}

impl Rewrites {
    /// Writes the new target and method into `edits`, and drops the edits that no plugin may make.
    pub(super) fn apply(&self, http: &Http, edits: &mut RequestEdits) {
        let is_own = |name: &str| name.starts_with(OWN_HEADERS);
        edits.set.retain(|(name, _)| !is_own(name));
        // Envoy finds no route without `X-Forwarded-Proto`, which no client can set.
        edits.remove.retain(|name| !is_own(name) && name != "x-forwarded-proto");
        if let Some(rewritten) = &self.target {
            let edited = edits.target.as_ref().unwrap_or(&http.sent.target);
            edits.target = Some(rewritten.finish(&http.sent.target, edited));
        }
        if let Some(method) = &self.method {
            edits.set_header(":method".into(), Secret::new(method.as_str()));
        }
    }

    /// The request after `edits`, without its upstream.
    pub(super) fn describe(&self, http: &Http, edits: &RequestEdits) -> ForwardedRequest {
        let edited = |names: &[&str], sent: &str| {
            let set = edits.set.iter().rfind(|(name, _)| names.contains(&&**name));
            set.map_or(sent, |(_, text)| text.expose()).to_owned()
        };
        ForwardedRequest {
            upstream_id: None,
            scheme: "",
            nodes: Vec::new(),
            method: edited(&[":method"], &http.sent.method),
            host: Some(edited(&[":authority", "host"], &http.sent.authority)),
            target: edits.target.clone().unwrap_or_else(|| edited(&[":path"], &http.sent.target)),
            is_target_secret: self.target.as_ref().is_some_and(|target| target.is_secret),
        }
    }
}

impl Destinations {
    /// The destination of a request that the route's plugins have allowed.
    pub fn pick(&self, http: &Http, rewrites: &Rewrites) -> Result<&Destination, Refusal> {
        if !self.allows_websocket && http.header("upgrade").is_some() {
            return Err(Reason::UpgradeDenied
                .because("the route takes no WebSocket")
                .detail("set `enable_websocket: true` on the route or its service"));
        }
        refuse_trace(http)?;
        let wanted = (rewrites.upstream, rewrites.scheme);
        let found = self.choices.iter().find(|(choice, _)| *choice == wanted);
        let none = Err("the route has no upstream; give it `upstream` or `upstream_id`");
        let destination = found.map_or(none, |(_, found)| found.as_deref().map_err(|why| *why));
        destination.map_err(|why| Reason::NoUpstream.because("there is no upstream").detail(why))
    }
}

impl Destination {
    /// What the upstream's balancer hashes, if it does.
    pub fn hash(&self, facts: &Facts<'_>) -> Result<Option<Digest>, Refusal> {
        let Balancer::Hash(key) = &self.cluster.upstream.balancer else { return Ok(None) };
        let text = if key.values(facts)?.iter().any(Option::is_some) {
            key.expand(facts)?
        } else {
            facts.http.remote_addr.map(|address| address.to_string()).unwrap_or_default()
        };
        Ok(Some(Digest::of_texts(&[&text])))
    }

    /// Applies `rewrites` to `edits`, and sends the request here.
    pub fn forward(
        &self,
        http: &Http,
        rewrites: &Rewrites,
        hash: Option<Digest>,
        is_traced: bool,
        edits: &mut RequestEdits,
    ) {
        rewrites.apply(http, edits);
        let host = match &self.cluster.upstream.host_header {
            HostHeader::Fixed(host) => Some(host),
            HostHeader::Clients => rewrites.host.as_ref(),
            HostHeader::Nodes => None,
        };
        if let Some(host) = host {
            edits.set.retain(|(name, _)| &**name != "host");
            edits.set_header(":authority".into(), Secret::new(host.to_string()));
        }
        let described = is_traced.then(|| self.describe(http, rewrites, edits));
        let (cluster, delivery) = (self.cluster.name.clone(), self.delivery.name.clone());
        edits.forwarding =
            Some(Box::new(Forwarding { cluster, delivery, hash, tunnel_ticket: None, described }));
    }

    fn describe(&self, http: &Http, rewrites: &Rewrites, edits: &RequestEdits) -> ForwardedRequest {
        let (upstream, scheme) = (&self.cluster.upstream, self.cluster.scheme);
        let request = rewrites.describe(http, edits);
        let with_port = |address: &Authority| {
            Authority { port: address.port.or(Some(scheme.port())), ..address.clone() }.to_string()
        };
        ForwardedRequest {
            upstream_id: upstream.id.clone(),
            scheme: scheme.name(),
            nodes: upstream.nodes.iter().map(|node| with_port(&node.address)).collect(),
            host: request.host.filter(|_| !self.delivery.sends_node_as_host),
            ..request
        }
    }
}
