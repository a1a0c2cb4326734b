//! An upstream's `nodes`, written as a map of addresses to weights or as a list.

use crate::base::diagnostic::Diagnostics;
use crate::base::format::setting_types::{FromText, Text, Unread};
use crate::base::format::yaml::Fragment;
use crate::model::request::host_of;
use serde::Deserialize;
use std::net::{IpAddr, Ipv6Addr};

const FORMS: &str = "write `nodes: {\"HOST:PORT\": WEIGHT}`, or a list of `{host, port, weight}`";
const MAX_NODES: usize = 1000;
/// Keeps the sum of an upstream's weights within Envoy's 32 bits.
const MAX_WEIGHT: u32 = 1_000_000;
/// Envoy's limit on an upstream's priority levels.
const MAX_PRIORITIES: usize = 128;

/// A host, and perhaps a port.
#[derive(Clone, Debug, PartialEq, Eq)]
pub struct Authority {
    /// A lower-case DNS name, or an address without brackets.
    pub host: String,
    pub port: Option<u16>,
}

impl Authority {
    pub fn is_address(&self) -> bool {
        self.host.parse::<IpAddr>().is_ok()
    }
}

impl FromText for Authority {
    fn from_text(text: &str) -> Result<Self, &'static str> {
        const REMEDY: &str = "write a host or `HOST:PORT`, without a scheme or path";
        let text = text.trim();
        if let Ok(address) = text.parse::<Ipv6Addr>() {
            return Ok(Self { host: address.to_string(), port: None });
        }
        let host = host_of(text).filter(|host| (1..=253).contains(&host.len())).ok_or(REMEDY)?;
        let port = text.rsplit_once(':').map(|(_, port)| port).filter(|port| !port.ends_with(']'));
        let port = port.map(|port| port.parse().ok().filter(|port| *port > 0).ok_or(REMEDY));
        Ok(Self { host: host.trim_matches(['[', ']']).to_owned(), port: port.transpose()? })
    }
}

impl std::fmt::Display for Authority {
    fn fmt(&self, f: &mut std::fmt::Formatter<'_>) -> std::fmt::Result {
        let Self { host, port } = self;
        if host.contains(':') { write!(f, "[{host}]") } else { write!(f, "{host}") }?;
        port.map_or(Ok(()), |port| write!(f, ":{port}"))
    }
}

#[derive(Debug)]
pub struct Node {
    /// Without a port, the scheme's is used.
    pub address: Authority,
    /// Never 0: such a node is left out.
    pub weight: u32,
    /// Nodes of a lower priority get requests only when all higher ones fail.
    pub priority: i64,
}

#[derive(Deserialize)]
#[serde(deny_unknown_fields)]
struct NodeSettings {
    host: Text<Authority>,
    port: Option<std::num::NonZeroU16>,
    weight: Option<u32>,
    #[serde(default)]
    priority: i64,
    #[serde(default, rename = "metadata")]
    _metadata: Unread,
}

fn listed(item: &Fragment, diagnostics: &mut Diagnostics) -> Option<Node> {
    if !item.is_map() {
        diagnostics.push(item.location().error("this is not a node", FORMS));
        return None;
    }
    let NodeSettings { host: Text(host), port, weight, priority, .. } = item.decode(diagnostics)?;
    let address = Authority { port: port.map(u16::from).or(host.port), ..host };
    Some(Node { address, weight: weight.unwrap_or(1), priority })
}

fn mapped(entry: &Fragment, diagnostics: &mut Diagnostics) -> Option<Node> {
    let address = Authority::from_text(entry.key()).map_err(|remedy| {
        diagnostics.push(entry.location().error("a node's address is not valid", remedy))
    });
    Some(Node { address: address.ok()?, weight: entry.decode(diagnostics)?, priority: 0 })
}

/// The nodes that get requests, highest priority first. `None` only after reporting an error.
pub fn load(upstream: &Fragment, diagnostics: &mut Diagnostics) -> Option<Vec<Node>> {
    let Some(written) = upstream.get("nodes").filter(|nodes| nodes.is_map() || nodes.is_list())
    else {
        diagnostics.push(upstream.error("nodes", "this upstream has no `nodes`", FORMS));
        return None;
    };
    let read = if written.is_map() { mapped } else { listed };
    let nodes: Vec<_> = written.children().map(|node| read(&node, diagnostics)).collect();
    let mut nodes: Vec<Node> = nodes.into_iter().collect::<Option<_>>()?;
    nodes.retain(|node| node.weight > 0);
    nodes.sort_by_key(|node| std::cmp::Reverse(node.priority));
    let priorities = nodes.chunk_by(|one, next| one.priority == next.priority).count();
    if nodes.len() > MAX_NODES
        || priorities > MAX_PRIORITIES
        || nodes.iter().any(|node| node.weight > MAX_WEIGHT)
    {
        let remedy = "give at most 1000 nodes, in 128 priorities, with weights up to 1000000";
        diagnostics.push(written.location().error("`nodes` is too large", remedy));
        return None;
    } else if nodes.is_empty() {
        let message = "no node has a weight above 0, so this upstream's requests get 503";
        diagnostics.push(written.location().warning(message, "add a node"));
    }
    Some(nodes)
}
