//! The settings of `limit-count`, `limit-req` and `limit-conn`, most of which they share.

use crate::base::diagnostic::Diagnostics;
use crate::base::format::setting_types::{FromText, OneOrMany, Text, Unread};
use crate::base::format::yaml::Fragment;
use crate::clients::redis::{Login, RedisSettings, Tls, TlsSettings, Topology, bare_host, is_host};
use crate::gateway::chain::LoadContext;
use crate::limits::CounterStore;
use http::StatusCode;
use schemars::JsonSchema;
use serde::Deserialize;

/// The settings that only some of the three plugins accept, with those plugins.
const OWN: [(&str, &[&str]); 15] = [
    ("count", &["limit-count"]),
    ("time_window", &["limit-count"]),
    ("window_type", &["limit-count"]),
    ("show_limit_quota_header", &["limit-count"]),
    ("group", &["limit-count"]),
    ("sync_interval", &["limit-count"]),
    ("header_prefix", &["limit-count"]),
    ("rules", &["limit-count", "limit-conn"]),
    ("rate", &["limit-req"]),
    ("nodelay", &["limit-req"]),
    ("burst", &["limit-req", "limit-conn"]),
    ("conn", &["limit-conn"]),
    ("default_conn_delay", &["limit-conn"]),
    ("only_use_default_delay", &["limit-conn"]),
    ("key_ttl", &["limit-conn"]),
];

/// Each Redis setting that only one `policy` uses, and that policy.
const OF_ONE_POLICY: [(&str, &str); 7] = [
    ("redis_host", "redis"),
    ("redis_port", "redis"),
    ("redis_cluster_nodes", "redis-cluster"),
    ("redis_sentinels", "redis-sentinel"),
    ("redis_master_name", "redis-sentinel"),
    ("sentinel_username", "redis-sentinel"),
    ("sentinel_password", "redis-sentinel"),
];

#[derive(Default, Deserialize, JsonSchema)]
#[serde(default, deny_unknown_fields)]
#[expect(clippy::struct_excessive_bools, reason = "APISIX's settings")]
pub struct Settings {
    pub key: Option<String>,
    pub key_type: KeyType,
    pub counter_id: Option<String>,
    pub rejected_code: Option<Text<StatusCode>>,
    pub rejected_msg: Option<String>,
    pub allow_degradation: bool,
    pub rules: OneOrMany<RuleSettings>,

    pub count: Option<String>,
    pub time_window: Option<String>,
    pub window_type: WindowType,
    pub show_limit_quota_header: Option<bool>,
    pub group: Option<String>,
    pub sync_interval: Option<f64>,

    pub rate: Option<f64>,
    pub burst: Option<String>,
    pub nodelay: bool,

    pub conn: Option<String>,
    pub default_conn_delay: Option<f64>,

    policy: Policy,
    redis_host: Option<String>,
    redis_port: Option<Text<Port>>,
    redis_username: Option<String>,
    redis_password: Option<String>,
    redis_database: u64,
    #[serde(alias = "redis_read_timeout")]
    #[schemars(extend("alias" = "redis_read_timeout"))]
    redis_timeout: Option<u64>,
    #[serde(alias = "redis_cluster_ssl")]
    #[schemars(extend("alias" = "redis_cluster_ssl"))]
    redis_ssl: bool,
    #[serde(alias = "redis_cluster_ssl_verify")]
    #[schemars(extend("alias" = "redis_cluster_ssl_verify"))]
    redis_ssl_verify: Option<bool>,
    redis_ssl_ca: Option<String>,
    redis_ssl_cert: Option<String>,
    redis_ssl_key: Option<String>,
    redis_server_name: Option<String>,
    redis_cluster_nodes: OneOrMany<Text<Node>>,
    redis_sentinels: OneOrMany<Sentinel>,
    redis_master_name: Option<String>,
    sentinel_username: Option<String>,
    sentinel_password: Option<String>,
    /// Only `master` is accepted, since a read-only replica cannot update counters.
    #[serde(rename = "redis_role")]
    _redis_role: Option<Role>,

    // Accepted and ignored: the delay is fixed, slots expire by lease, and one connection is
    // reused.
    #[serde(rename = "only_use_default_delay")]
    _only_use_default_delay: bool,
    #[serde(rename = "key_ttl")]
    _key_ttl: Unread,
    #[serde(rename = "redis_cluster_name")]
    _redis_cluster_name: Unread,
    #[serde(rename = "redis_connect_timeout")]
    _redis_connect_timeout: Unread,
    #[serde(rename = "redis_keepalive_timeout")]
    _redis_keepalive_timeout: Unread,
    #[serde(rename = "redis_keepalive_pool")]
    _redis_keepalive_pool: Unread,
}

#[derive(Default, Deserialize, JsonSchema)]
#[serde(default, deny_unknown_fields)]
pub struct RuleSettings {
    pub key: Option<String>,
    pub count: Option<String>,
    pub time_window: Option<String>,
    pub header_prefix: Option<String>,
    pub conn: Option<String>,
    pub burst: Option<String>,
}

#[derive(Clone, Copy, Default, Deserialize, JsonSchema, PartialEq, Eq)]
#[serde(rename_all = "snake_case")]
pub enum KeyType {
    #[default]
    Var,
    VarCombination,
    Constant,
}

#[derive(Clone, Copy, Default, Deserialize, JsonSchema, PartialEq, Eq)]
#[serde(rename_all = "snake_case")]
pub enum WindowType {
    #[default]
    Fixed,
    Sliding,
    ApproximateSliding,
}

impl WindowType {
    /// The name is hashed into counter keys, so it must stay stable.
    pub fn name(self) -> &'static str {
        match self {
            Self::Fixed => "fixed",
            Self::Sliding => "sliding",
            Self::ApproximateSliding => "approximate_sliding",
        }
    }
}

#[derive(Default, Deserialize, JsonSchema)]
#[serde(rename_all = "kebab-case")]
enum Policy {
    #[default]
    Local,
    Redis,
    RedisCluster,
    RedisSentinel,
}

#[derive(Deserialize, JsonSchema)]
#[serde(rename_all = "lowercase")]
enum Role {
    Master,
}

#[derive(Deserialize, JsonSchema)]
#[serde(deny_unknown_fields)]
pub struct Sentinel {
    host: String,
    port: Text<Port>,
}

impl Sentinel {
    pub fn address(&self) -> (String, u16) {
        (bare_host(&self.host).to_owned(), self.port.0.0)
    }
}

struct Port(u16);

impl FromText for Port {
    fn from_text(text: &str) -> Result<Self, &'static str> {
        text.parse().ok().filter(|port| *port > 0).map(Self).ok_or("write a port, from 1 to 65535")
    }
}

struct Node((String, u16));

impl FromText for Node {
    fn from_text(text: &str) -> Result<Self, &'static str> {
        let (host, port) = text
            .rsplit_once(':')
            .filter(|(host, _)| !host.is_empty() && !host.contains('/'))
            .ok_or("write `HOST:PORT`")?;
        Ok(Self((bare_host(host).to_owned(), Port::from_text(port)?.0)))
    }
}

/// Rejects Redis settings that would have no effect. Ignoring one would leave each node counting on
/// its own, or the connection less secure than the settings suggest.
pub fn refuse_unused_redis(settings: &Fragment, diagnostics: &mut Diagnostics) {
    let text = |key: &str| Some(settings.get(key)?.text()?.trim().to_ascii_lowercase());
    let is_given = |key: &str| text(key).is_some_and(|text| !text.is_empty());
    let is_on = |key: &str| is_given(key) && text(key).is_some_and(|flag| flag != "false");
    let needs_tls = |key: &str| match key {
        "redis_ssl_verify" | "redis_cluster_ssl_verify" => {
            text(key).is_some_and(|flag| flag == "true")
                && !(is_given("redis_ssl") || is_given("redis_cluster_ssl"))
        }
        _ => {
            ["redis_ssl_ca", "redis_ssl_cert", "redis_ssl_key", "redis_server_name"].contains(&key)
        }
    };
    let policy = text("policy").unwrap_or_else(|| "local".to_owned());
    let fields = settings
        .children()
        .filter(|field| !field.is_null())
        .filter(|field| ["redis_", "sentinel_"].iter().any(|start| field.key().starts_with(start)));
    for field in fields {
        let key = field.key();
        let user = OF_ONE_POLICY.iter().find(|(own, _)| *own == key).map(|(_, user)| *user);
        let (message, remedy) = match (key, user) {
            _ if policy == "local" => (
                format!("nothing uses `{key}`, so each node counts for itself"),
                format!("set `policy: {}`, or remove the Redis settings", user.unwrap_or("redis")),
            ),
            (_, Some(user)) if policy.starts_with("redis") && policy != user => (
                format!("nothing uses `{key}` under this `policy`"),
                format!("set `policy: {user}`, or remove it"),
            ),
            ("redis_username" | "sentinel_username", _) => {
                let password = key.replace("username", "password");
                if is_given(&password) || !is_given(key) {
                    continue;
                }
                (
                    format!("nothing uses `{key}` without `{password}`"),
                    "add it; a user with `nopass` takes any".to_owned(),
                )
            }
            _ if needs_tls(key) && !(is_on("redis_ssl") || is_on("redis_cluster_ssl")) => (
                format!("nothing uses `{key}`, since the connection has no TLS"),
                "set `redis_ssl: true`, or remove it".to_owned(),
            ),
            _ => continue,
        };
        diagnostics.push(field.location().error(message, remedy));
        // One error is enough: all of them come from the missing `policy`.
        if policy == "local" {
            return;
        }
    }
}

impl Settings {
    /// Reports the settings that belong to another limit plugin. Returns `true` if there are none.
    pub fn fits(plugin: &str, loading: &mut LoadContext<'_>) -> bool {
        let rules = loading.fragment.children_of("rules");
        let mut fits = true;
        for part in rules.into_iter().chain([loading.fragment.clone()]) {
            for (key, owners) in OWN.iter().filter(|(key, _)| part.has(key)) {
                if !owners.contains(&plugin) {
                    let remedy = format!("it belongs to {}", owners.join(" and "));
                    let message = format!("`{plugin}` has no `{key}`");
                    loading.diagnostics.push(part.error(key, message, remedy));
                    fits = false;
                }
            }
        }
        fits
    }

    pub fn store(&self, loading: &mut LoadContext<'_>) -> Option<CounterStore> {
        let topology = match self.policy {
            Policy::Local => return Some(CounterStore::Memory),
            Policy::Redis => {
                let port = self.redis_port.as_ref().map_or(6379, |port| port.0.0);
                let host = self.redis_host.as_deref().map(bare_host).filter(|host| is_host(host));
                host.map(|host| Topology::Single((host.to_owned(), port)))
                    .ok_or("`redis_host`, without a scheme or port")
            }
            Policy::RedisCluster if self.redis_database != 0 => {
                Err("`redis_database: 0`, the only one that a cluster has")
            }
            Policy::RedisCluster => {
                let nodes: Vec<_> =
                    self.redis_cluster_nodes.0.iter().map(|node| node.0.0.clone()).collect();
                (!nodes.is_empty())
                    .then_some(Topology::Cluster(nodes))
                    .ok_or("`redis_cluster_nodes`")
            }
            Policy::RedisSentinel => {
                let sentinels: Vec<_> =
                    self.redis_sentinels.0.iter().map(Sentinel::address).collect();
                let login = Login::new(
                    self.sentinel_username.as_deref(),
                    self.sentinel_password.as_deref(),
                );
                let master = self.redis_master_name.clone().filter(|_| !sentinels.is_empty());
                master
                    .map(|master| Topology::Sentinel { sentinels, master, login })
                    .ok_or("`redis_sentinels` and `redis_master_name`")
            }
        };
        let lacks = |needed| {
            loading.fail("policy", "this `policy` lacks a setting", format!("give it {needed}"))
        };
        let topology = topology.map_or_else(lacks, Some)?;
        let timeout = loading.milliseconds("redis_timeout", self.redis_timeout.unwrap_or(1000))?;
        let tls = self.redis_ssl.then(|| {
            Tls::new(&TlsSettings {
                verifies: self.redis_ssl_verify != Some(false),
                ca: self.redis_ssl_ca.as_deref(),
                cert: self.redis_ssl_cert.as_deref(),
                key: self.redis_ssl_key.as_deref(),
                server_name: self.redis_server_name.as_deref(),
            })
        });
        let tls = match tls.transpose() {
            Ok(tls) => tls,
            Err((key, fault, remedy)) => {
                let key = format!("redis_{key}");
                return loading.fail(&key, format!("`{key}` {fault}"), remedy);
            }
        };
        Some(CounterStore::Redis(loading.redis(RedisSettings {
            topology,
            login: Login::new(self.redis_username.as_deref(), self.redis_password.as_deref()),
            database: self.redis_database.try_into().unwrap_or(i64::MAX),
            tls,
            timeout,
        })))
    }
}
