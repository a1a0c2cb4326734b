//! Destinations: upstreams as one route uses them. Each has a cluster and a route in Envoy, both
//! named by a digest of their settings. So an Envoy that lags behind does not know a changed cluster,
//! and answers 503 where it would otherwise send a new route's secret to an old upstream.

use super::certificate::Certificates;
use super::checks::Probe;
use super::nodes::Authority;
use super::settings::{Balancer, HostHeader, Upstream, UpstreamRef, UpstreamScheme};
use super::ssl::Ssl;
use super::timeouts::Timeouts;
use crate::base::digest::Digest;
use std::sync::Arc;
use std::time::Duration;

/// The most characters of an upstream's id or node in the name of its cluster.
const LABEL_CHARACTERS: usize = 48;

pub struct Destination {
    pub cluster: Cluster,
    pub delivery: Delivery,
}

/// The nodes that a request can go to, and how Envoy connects to them.
pub struct Cluster {
    pub name: Arc<str>,
    pub upstream: Arc<Upstream>,
    pub scheme: UpstreamScheme,
    pub connect_timeout: Duration,
    /// The names that a node's certificate may have, besides those of the nodes. They come from the
    /// configuration and never from a request, so a caller cannot choose whom Envoy trusts.
    pub other_names: Vec<String>,
    pub client_certificate: Option<Arc<Certificates>>,
}

impl Cluster {
    /// Whether requests or health checks go over TLS.
    pub fn uses_tls(&self) -> bool {
        let probe = self.upstream.active_check.as_ref().and_then(|check| check.probe);
        self.scheme.is_tls() || probe == Some(Probe::Https)
    }
}

/// How Envoy sends a request to a cluster. Many destinations have equal ones.
#[derive(Clone, Debug, Default)]
pub struct Delivery {
    pub name: Arc<str>,
    pub send_timeout: Duration,
    pub read_timeout: Duration,
    pub retries: u32,
    /// The tries after which a request moves on to nodes of a lower priority, if there are such.
    pub tries_before_backups: Option<usize>,
    pub sends_node_as_host: bool,
    pub is_hashed: bool,
}

impl Delivery {
    /// Envoy matches a request against the routes that it had when the request began, and a Check
    /// may name a newer delivery. One of these two then takes its place: the one whose name starts
    /// the other's.
    pub fn fallbacks() -> [Self; 2] {
        let [_, send_timeout, read_timeout] = Timeouts::default().over(&Timeouts::default());
        [false, true].map(|sends_node_as_host| Self {
            name: Self::name_prefix(sends_node_as_host).into(),
            send_timeout,
            read_timeout,
            sends_node_as_host,
            is_hashed: true,
            ..Self::default()
        })
    }

    /// Whether the delivery of this name has Envoy replace `Host` with the node's.
    pub fn sends_node_as_host(name: &str) -> bool {
        name.starts_with(Self::name_prefix(true))
    }

    fn name_prefix(sends_node_as_host: bool) -> &'static str {
        if sends_node_as_host { "node-host-" } else { "request-host-" }
    }
}

/// What one plugin's settings can change about the upstream, known before any request.
#[derive(Clone, Default)]
pub struct PluginChoices {
    /// The upstreams that the plugin picks from. `None` stands for the route's own.
    pub upstreams: Vec<Option<UpstreamRef>>,
    pub scheme: Option<UpstreamScheme>,
    pub host: Option<Authority>,
}

/// The settings of a route that affect each of its upstreams.
#[derive(Default)]
pub struct RouteOptions {
    pub timeouts: Timeouts,
    /// The hosts that the route names exactly, or that its plugins set.
    pub hosts: Vec<String>,
}

impl Destination {
    /// `client` is the `ssls` object that the upstream's `client_cert_id` names.
    pub fn new(
        upstream: Arc<Upstream>,
        scheme: Option<UpstreamScheme>,
        route: &RouteOptions,
        client: Option<&Ssl>,
    ) -> Self {
        let scheme = scheme.unwrap_or(upstream.scheme);
        let [connect_timeout, send_timeout, read_timeout] = route.timeouts.over(&upstream.timeouts);
        let other_names = match &upstream.host_header {
            HostHeader::Clients if scheme.is_tls() => route.hosts.clone(),
            HostHeader::Fixed(name) => vec![name.host.clone()],
            HostHeader::Clients | HostHeader::Nodes => Vec::new(),
        };
        let client_digest = client.map(|ssl| ssl.digest);
        let variant = format!("{scheme:?} {connect_timeout:?} {other_names:?} {client_digest:?}");
        let name = format!("{}-{}", label(&upstream), upstream.digest.and(&variant)).into();

        let last_primary = upstream
            .nodes
            .windows(2)
            .position(|pair| matches!(pair, [one, next] if one.priority != next.priority));
        let mut delivery = Delivery {
            name: "".into(),
            send_timeout,
            read_timeout,
            retries: upstream.retries,
            tries_before_backups: last_primary.map(|position| position + 1),
            sends_node_as_host: matches!(upstream.host_header, HostHeader::Nodes),
            is_hashed: matches!(upstream.balancer, Balancer::Hash(_)),
        };
        let digest = Digest::of_texts(&[&format!("{delivery:?}")]);
        delivery.name =
            format!("{}{digest}", Delivery::name_prefix(delivery.sends_node_as_host)).into();

        let client_certificate =
            client.map(|ssl| &ssl.certificates).or(upstream.client_certificate.as_ref()).cloned();
        let cluster =
            Cluster { name, upstream, scheme, connect_timeout, other_names, client_certificate };
        Self { cluster, delivery }
    }
}

/// The readable start of a cluster's name, for Envoy's log and statistics.
fn label(upstream: &Upstream) -> String {
    let node = || upstream.nodes.first().map(|node| node.address.to_string()).unwrap_or_default();
    let text = upstream.id.as_deref().map_or_else(node, str::to_owned);
    let safe = text.chars().map(|c| if c.is_ascii_alphanumeric() || c == '-' { c } else { '_' });
    safe.take(LABEL_CHARACTERS).collect()
}

/// Which of a route's destinations a request takes: a position in the plugin's
/// [`PluginChoices::upstreams`], and a scheme. `None` is the route's or the upstream's own.
pub(super) type Choice = (Option<usize>, Option<UpstreamScheme>);

/// Every destination that a route's requests can take.
#[derive(Default)]
pub struct Destinations {
    /// An error says why a choice has no destination.
    pub choices: Vec<(Choice, Result<Arc<Destination>, &'static str>)>,
    pub allows_websocket: bool,
}

impl Destinations {
    pub fn all(&self) -> impl Iterator<Item = &Arc<Destination>> {
        self.choices.iter().flat_map(|(_, destination)| destination)
    }

    /// Whether the route names no upstream at all.
    pub fn is_empty(&self) -> bool {
        self.choices.is_empty()
    }
}
