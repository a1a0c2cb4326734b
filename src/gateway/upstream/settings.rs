//! An upstream: its settings, with APISIX's names and defaults, and their checked form.

use super::certificate::{self, Certificates};
use super::checks::{ActiveCheck, ChecksSettings, PassiveCheck};
use super::nodes::{self, Authority, Node};
use super::timeouts::Timeouts;
use crate::base::diagnostic::Diagnostics;
use crate::base::digest::Digest;
use crate::base::format::setting_types::{Text, Unread};
use crate::base::format::yaml::Fragment;
use crate::gateway::expression::Template;
use crate::secrets::references::Resolver;
use schemars::JsonSchema;
use serde::Deserialize;
use std::sync::Arc;
use std::time::Duration;

const MAX_RETRIES: u32 = 100;
/// The fields that do not change what an upstream does.
const DESCRIPTIVE: [&str; 6] = ["id", "name", "desc", "labels", "create_time", "update_time"];
/// The settings that Envoy has no counterpart of.
const IGNORED: [&[&str]; 5] = [
    &["retry_timeout"],
    &["keepalive_pool", "size"],
    &["checks", "active", "concurrency"],
    &["checks", "active", "http_req_body"],
    &["checks", "passive", "healthy"],
];
/// The fields of service discovery, which ezauthz lacks.
pub const DISCOVERY: [&str; 3] = ["service_name", "discovery_type", "discovery_args"];

#[derive(Default, Deserialize, JsonSchema)]
#[serde(default, deny_unknown_fields)]
pub struct UpstreamSettings {
    r#type: BalancerType,
    hash_on: HashOn,
    key: Option<String>,
    scheme: UpstreamScheme,
    pass_host: PassHost,
    upstream_host: Option<Text<Authority>>,
    timeout: Timeouts,
    retries: Option<u32>,
    checks: ChecksSettings,
    tls: TlsSettings,
    keepalive_pool: PoolSettings,
    #[serde(rename = "nodes")]
    _nodes: Unread,
    #[serde(rename = "retry_timeout")]
    _retry_timeout: Unread,
    #[serde(rename = "id")]
    _id: Unread,
    #[serde(rename = "name")]
    _name: Unread,
    #[serde(rename = "desc")]
    _desc: Unread,
    #[serde(rename = "labels")]
    _labels: Unread,
}

#[derive(Default, Deserialize, JsonSchema)]
#[serde(rename_all = "snake_case")]
enum BalancerType {
    #[default]
    Roundrobin,
    LeastConn,
    Ewma,
    Chash,
}

#[derive(Default, Deserialize, JsonSchema)]
#[serde(rename_all = "snake_case")]
enum HashOn {
    #[default]
    Vars,
    Header,
    Cookie,
    Consumer,
    VarsCombinations,
}

#[derive(Default, Deserialize, JsonSchema)]
#[serde(rename_all = "lowercase")]
enum PassHost {
    #[default]
    Pass,
    Node,
    Rewrite,
}

#[derive(Default, Deserialize, JsonSchema)]
#[serde(default, deny_unknown_fields)]
struct TlsSettings {
    verify: Option<bool>,
    client_cert_id: Option<String>,
    #[serde(rename = "ca")]
    _ca: Unread,
    #[serde(rename = "client_cert")]
    _client_cert: Unread,
    #[serde(rename = "client_key")]
    _client_key: Unread,
}

#[derive(Default, Deserialize, JsonSchema)]
#[serde(default, deny_unknown_fields)]
struct PoolSettings {
    idle_timeout: Option<u32>,
    requests: Option<u32>,
    #[serde(rename = "size")]
    _size: Unread,
}

#[derive(Clone, Copy, Debug, Default, PartialEq, Eq, Deserialize, JsonSchema)]
#[serde(rename_all = "lowercase")]
pub enum UpstreamScheme {
    #[default]
    Http,
    Https,
    Grpc,
    Grpcs,
}

impl UpstreamScheme {
    pub fn name(self) -> &'static str {
        match self {
            Self::Http => "http",
            Self::Https => "https",
            Self::Grpc => "grpc",
            Self::Grpcs => "grpcs",
        }
    }

    pub fn is_tls(self) -> bool {
        matches!(self, Self::Https | Self::Grpcs)
    }

    pub fn is_grpc(self) -> bool {
        matches!(self, Self::Grpc | Self::Grpcs)
    }

    pub fn port(self) -> u16 {
        if self.is_tls() { 443 } else { 80 }
    }
}

/// How a node is picked.
pub enum Balancer {
    RoundRobin,
    LeastRequests,
    /// By a consistent hash of this text, or else of the client's address.
    Hash(Template),
}

/// The `Host` header that the upstream gets.
pub enum HostHeader {
    Clients,
    Nodes,
    Fixed(Authority),
}

pub struct Upstream {
    /// `None` for one that is written in place.
    pub id: Option<Arc<str>>,
    /// A digest of all its settings.
    pub(super) digest: Digest,
    pub nodes: Vec<Node>,
    pub balancer: Balancer,
    pub(super) scheme: UpstreamScheme,
    pub host_header: HostHeader,
    pub(super) timeouts: Timeouts,
    pub(super) retries: u32,
    pub active_check: Option<ActiveCheck>,
    pub passive_check: Option<PassiveCheck>,
    /// Whether the nodes' certificates are verified.
    pub verifies: bool,
    /// The authorities that may sign them, in place of the usual ones.
    pub ca: Option<String>,
    pub client_certificate: Option<Arc<Certificates>>,
    /// The id of an `ssls` object with the client certificate.
    pub client_cert_id: Option<String>,
    /// How long an unused connection stays open, and the most requests on one. 0 is no limit.
    pub keepalive: (Duration, u32),
}

impl Upstream {
    /// `None` only after reporting an error.
    pub fn load(
        object: &Fragment,
        id: Option<Arc<str>>,
        resolver: &Resolver<'_>,
        diagnostics: &mut Diagnostics,
    ) -> Option<Self> {
        if let Some(key) = DISCOVERY.into_iter().find(|key| object.has(key)) {
            let remedy = "list the service's DNS name in `nodes`";
            diagnostics.push(object.error(key, "ezauthz has no service discovery", remedy));
            return None;
        }
        let object = &object.without(&DESCRIPTIVE);
        let (settings, nodes) = (object.decode(diagnostics), nodes::load(object, diagnostics));
        let (settings, nodes): (UpstreamSettings, _) = settings.zip(nodes)?;
        let (balancer, host_header) = (settings.balancer(), settings.host_header());
        let mut report = |(key, message, remedy): Problem| {
            diagnostics.push(object.error(key, message, remedy));
        };
        let (balancer, host_header) =
            (balancer.map_err(&mut report).ok(), host_header.map_err(&mut report).ok());

        if settings.upstream_host.is_some() && !matches!(settings.pass_host, PassHost::Rewrite) {
            let (message, remedy) = ("`upstream_host` has no effect", "add `pass_host: rewrite`");
            diagnostics.push(object.warning("upstream_host", message, remedy));
        }

        let (mut ca, mut client_certificate) = (None, None);
        if let Some(tls) = object.get("tls") {
            if let Some(setting) = tls.get("ca") {
                ca = Some(certificate::authorities(&setting, resolver, diagnostics)?);
            }
            if tls.has("client_cert") || tls.has("client_key") {
                let fields = &[("client_cert", "client_key")];
                let loaded = Certificates::load(&tls, fields, resolver, diagnostics)?;
                client_certificate = Some(Arc::new(loaded));
            }
        }
        let others = u32::try_from(nodes.len().saturating_sub(1)).unwrap_or(MAX_RETRIES);
        let PoolSettings { idle_timeout, requests, .. } = settings.keepalive_pool;
        let idle_timeout = Duration::from_secs(idle_timeout.unwrap_or(60).into());
        let written = object.to_json().to_string();
        Some(Self {
            id,
            digest: Digest::of_texts(&[&written, ca.as_deref().unwrap_or_default()]),
            nodes,
            balancer: balancer?,
            scheme: settings.scheme,
            host_header: host_header?,
            timeouts: settings.timeout,
            retries: settings.retries.unwrap_or(others).min(MAX_RETRIES),
            active_check: settings.checks.active.map(Into::into),
            passive_check: settings.checks.passive.map(Into::into),
            verifies: settings.tls.verify.unwrap_or(true),
            ca,
            client_certificate,
            client_cert_id: settings.tls.client_cert_id,
            keepalive: (idle_timeout, requests.unwrap_or(1000)),
        })
    }

    /// The settings of `object` that have no effect, each named by its path.
    pub fn ignored_settings(object: &Fragment) -> impl Iterator<Item = Fragment> {
        IGNORED.into_iter().filter_map(|path| {
            let setting = path.iter().try_fold(object.clone(), |map, key| map.get(key))?;
            Some(setting.renamed(&format!("upstream.{}", path.join("."))))
        })
    }
}

/// The setting at fault, what is wrong, and the remedy.
type Problem = (&'static str, &'static str, String);

impl UpstreamSettings {
    fn balancer(&self) -> Result<Balancer, Problem> {
        let key = match (&self.r#type, &self.hash_on, self.key.as_deref()) {
            (BalancerType::Roundrobin, ..) => return Ok(Balancer::RoundRobin),
            (BalancerType::LeastConn | BalancerType::Ewma, ..) => {
                return Ok(Balancer::LeastRequests);
            }
            (_, HashOn::Consumer, _) => "$consumer_name".to_owned(),
            (_, _, None | Some("")) => {
                let remedy = "name what to hash, such as `key: remote_addr`".to_owned();
                return Err(("type", "`chash` has no `key`", remedy));
            }
            (_, HashOn::Vars, Some("server_name" | "hostname")) => "$host".to_owned(),
            (_, HashOn::Vars, Some(name)) => format!("${{{}}}", name.trim_start_matches('$')),
            (_, HashOn::Header, Some(name)) => format!("${{http_{name}}}"),
            (_, HashOn::Cookie, Some(name)) => format!("${{cookie_{name}}}"),
            (_, HashOn::VarsCombinations, Some(template)) => template.to_owned(),
        };
        if key.contains("post_arg") {
            return Err(("key", "`key` reads the body", "hash a header or a parameter".to_owned()));
        }
        let template = Template::parse(&key);
        template.map(Balancer::Hash).map_err(|remedy| ("key", "`key` is not valid", remedy))
    }

    fn host_header(&self) -> Result<HostHeader, Problem> {
        match (&self.pass_host, &self.upstream_host) {
            (PassHost::Pass, _) => Ok(HostHeader::Clients),
            (PassHost::Node, _) => Ok(HostHeader::Nodes),
            (PassHost::Rewrite, Some(host)) => Ok(HostHeader::Fixed(host.0.clone())),
            (PassHost::Rewrite, None) => {
                Err(("pass_host", "`pass_host: rewrite` has no `upstream_host`", "add it".into()))
            }
        }
    }
}

/// The upstream that a route, a service or an entry of `traffic-split` names.
#[derive(Clone)]
pub enum UpstreamRef {
    Id(Arc<str>),
    InPlace(Arc<Upstream>),
}

impl UpstreamRef {
    /// Reads `upstream_id`, or else `upstream`. `None` if `object` has neither, or after reporting
    /// an error.
    pub fn load(
        object: &Fragment,
        resolver: &Resolver<'_>,
        diagnostics: &mut Diagnostics,
    ) -> Option<Self> {
        if let Some(id) = object.get("upstream_id") {
            let text = id.text().filter(|text| !text.is_empty());
            if text.is_none() {
                let remedy = "give the id of one of `upstreams`";
                diagnostics.push(id.location().error("`upstream_id` is not an id", remedy));
            }
            return text.map(|id| Self::Id(id.into()));
        }
        let upstream = Upstream::load(&object.get("upstream")?, None, resolver, diagnostics)?;
        Some(Self::InPlace(Arc::new(upstream)))
    }
}
