//! The serde types for the configuration file's settings.

use super::values::Port;
use super::values::{Address, Ttl, VariableHost};
use crate::base::format::setting_types::{FromText, OneOrMany, Text, TextOr, Unread, present};
use crate::policy::variables::Header;
use crate::secrets::mint::options;
use schemars::JsonSchema;
use serde::Deserialize;
use std::collections::BTreeMap;
use std::path::PathBuf;
use std::time::Duration;
use tracing::level_filters::LevelFilter;

/// Those of [`PROXY_LISTS`] that a managed Envoy uses.
pub const ENVOY_LISTS: [&str; 2] = ["upstreams", "ssls"];
/// Top-level lists that only a proxy needs.
pub const PROXY_LISTS: [&str; 5] = ["upstreams", "ssls", "protos", "stream_routes", "plugins"];

/// The remedy for a key that people often write in the wrong place, beside the `known` keys.
pub fn misplaced_key(key: &str, known: &[&str]) -> Option<String> {
    if ["host", "port"].contains(&key) && known.contains(&"listen") {
        return Some("give the address as `listen: HOST:PORT`".to_owned());
    }
    (known.contains(&"value") && options::names::<ProviderSettings>().contains(&key))
        .then(|| format!("put it under `value`, as in `NAME: {{value: {{{key}: ...}}}}`"))
}

#[derive(Default, Deserialize, JsonSchema)]
#[serde(default, deny_unknown_fields)]
pub struct Settings {
    pub policy: Option<String>,
    pub policy_files: OneOrMany<PathBuf>,
    pub policy_timeout: Option<Text<Duration>>,
    pub variables: BTreeMap<String, Option<TextOr<VariableSettings>>>,
    pub audience: OneOrMany<String>,
    /// The only scalar allowed here is `k8s: false`.
    pub issuers: BTreeMap<String, TextOr<IssuerSettings>>,
    pub algorithms: OneOrMany<Text<crate::token::Algorithm>>,
    #[serde(deserialize_with = "unless_empty")]
    pub listen: Option<Text<Address>>,
    pub tls: Option<TlsSettings>,
    #[serde(deserialize_with = "unless_empty")]
    pub log_level: Option<Text<LevelFilter>>,
    pub authz: AuthzSettings,
    pub admin: AdminSettings,
    #[serde(deserialize_with = "present")]
    pub envoy: Option<EnvoySection>,
    #[serde(deserialize_with = "present")]
    pub decision_log: Option<DecisionLogSettings>,
    #[serde(deserialize_with = "present")]
    pub tracing: Option<TracingSettings>,
    #[serde(deserialize_with = "present")]
    pub shadow: Option<ShadowSettings>,
    /// An empty list means no host, and never every host.
    #[serde(deserialize_with = "present")]
    pub allow_net: Option<OneOrMany<String>>,
    pub allow_anonymous_signing: bool,
    // The objects under these keys are parsed one by one, from the document.
    #[serde(rename = "routes")]
    _routes: Unread,
    #[serde(rename = "services")]
    _services: Unread,
    #[serde(rename = "plugin_configs")]
    _plugin_configs: Unread,
    #[serde(rename = "global_rules")]
    _global_rules: Unread,
    #[serde(rename = "consumers")]
    _consumers: Unread,
    #[serde(rename = "credentials")]
    _credentials: Unread,
    #[serde(rename = "consumer_groups")]
    _consumer_groups: Unread,
    #[serde(rename = "secrets")]
    _secrets: Unread,
    #[serde(rename = "plugin_metadata")]
    _plugin_metadata: Unread,
    #[serde(rename = "vault")]
    _vault: Unread,
    #[serde(rename = "variables_api")]
    _variables_api: Unread,
}

#[derive(Default, Deserialize, JsonSchema)]
#[serde(default, deny_unknown_fields)]
pub struct VariableSettings {
    pub value: Option<TextOr<ProviderSettings>>,
    pub cache_ttl: Option<Text<Ttl>>,
    pub export: Option<String>,
    pub redact: Option<bool>,
    pub header: Option<Text<Header>>,
    #[serde(rename = "as")]
    pub form: Option<TextOr<FormSettings>>,
    pub scrub: Option<bool>,
    /// An empty `hosts` means no host, and never every host.
    #[serde(deserialize_with = "present")]
    pub hosts: Option<OneOrMany<Text<VariableHost>>>,
}

/// The forms of `as` that take an argument. Exactly one field must be set.
#[derive(Default, Deserialize, JsonSchema)]
#[serde(default, deny_unknown_fields)]
pub struct FormSettings {
    pub basic: Option<String>,
    pub query: Option<String>,
}

/// Treats `""` as unset, as ezoidc does.
fn unless_empty<'de, D: serde::Deserializer<'de>, T: FromText>(
    value: D,
) -> Result<Option<Text<T>>, D::Error> {
    let text = Option::<String>::deserialize(value)?.filter(|text| !text.is_empty());
    text.map(|text| T::from_text(&text).map(Text).map_err(serde::de::Error::custom)).transpose()
}

/// Where a variable's value comes from. Exactly one field must be set.
#[derive(Default, Deserialize, JsonSchema)]
#[serde(default, deny_unknown_fields)]
pub struct ProviderSettings {
    pub string: Option<String>,
    pub env: Option<String>,
    pub file: Option<PathBuf>,
    #[serde(rename = "aws.ssm")]
    pub ssm: Option<String>,
    #[serde(rename = "kubernetes.secret")]
    pub kubernetes: Option<String>,
    pub vault: Option<String>,
}

#[derive(Deserialize, JsonSchema)]
#[serde(deny_unknown_fields)]
pub struct IssuerSettings {
    /// Required, except for `k8s`.
    #[serde(default, deserialize_with = "present")]
    pub issuer: Option<String>,
    #[serde(default, deserialize_with = "present")]
    pub audience: Option<OneOrMany<String>>,
    #[serde(default)]
    pub token_review: bool,
    #[serde(default, deserialize_with = "unless_empty")]
    pub jwks_uri: Option<Text<url::Url>>,
    pub jwks: Option<String>,
    pub development_key: Option<PathBuf>,
    #[serde(default)]
    pub allow_beyond_loopback: bool,
    pub require_exp: Option<bool>,
    pub refresh_interval: Option<Text<Duration>>,
}

#[derive(Deserialize, JsonSchema)]
#[serde(deny_unknown_fields)]
pub struct TlsSettings {
    pub cert: PathBuf,
    pub key: PathBuf,
    pub client_ca: Option<PathBuf>,
    #[serde(default)]
    pub allowed_clients: OneOrMany<String>,
}

#[derive(Default, Deserialize, JsonSchema)]
#[serde(default, deny_unknown_fields)]
pub struct AuthzSettings {
    pub listen: Option<Text<Address>>,
    pub tls: Option<TlsSettings>,
    pub allow_any_client: bool,
    pub allow_encoded_slashes: bool,
    pub trusted_hops: usize,
}

#[derive(Default, Deserialize, JsonSchema)]
#[serde(default, deny_unknown_fields)]
pub struct EnvoySection {
    pub listen: Option<Text<Address>>,
    pub tls_listen: Option<Text<Address>>,
    pub https_port: Option<std::num::NonZeroU16>,
    pub trusted_ca: Option<PathBuf>,
    pub max_body_bytes: Option<usize>,
    pub egress: Option<EgressSection>,
}

#[derive(Default, Deserialize, JsonSchema)]
#[serde(default, deny_unknown_fields)]
pub struct EgressSection {
    pub listen: Option<Text<Address>>,
    pub url: Option<String>,
    pub tls: Option<KeyPairSettings>,
    pub ca: Option<KeyPairSettings>,
    pub trusted_ca: Option<PathBuf>,
    #[serde(deserialize_with = "present")]
    pub ports: Option<OneOrMany<Text<Port>>>,
    pub tunnel: OneOrMany<Text<VariableHost>>,
}

/// The PEM files of a certificate and its key.
#[derive(Default, Deserialize, JsonSchema)]
#[serde(default, deny_unknown_fields)]
pub struct KeyPairSettings {
    pub cert: Option<PathBuf>,
    pub key: Option<PathBuf>,
}

#[derive(Default, Deserialize, JsonSchema)]
#[serde(default, deny_unknown_fields)]
pub struct AdminSettings {
    pub listen: Option<Text<Address>>,
    pub tls: Option<TlsSettings>,
    pub key: Option<String>,
    pub operator_key: Option<String>,
    pub viewer_key: Option<String>,
    pub key_required: Option<bool>,
    pub store: Option<StoreSettings>,
}

#[derive(Default, Deserialize, JsonSchema)]
#[serde(default, deny_unknown_fields)]
pub struct StoreSettings {
    pub path: Option<PathBuf>,
    pub etcd: Option<EtcdStoreSettings>,
}

#[derive(Deserialize, JsonSchema)]
#[serde(deny_unknown_fields)]
pub struct EtcdStoreSettings {
    pub endpoints: OneOrMany<Text<url::Url>>,
    pub prefix: Option<String>,
    pub user: Option<String>,
    pub password: Option<String>,
    pub tls: Option<EtcdClientTls>,
    pub compact: Option<bool>,
}

#[derive(Deserialize, JsonSchema)]
#[serde(deny_unknown_fields)]
pub struct EtcdClientTls {
    pub ca: Option<PathBuf>,
    pub cert: Option<PathBuf>,
    pub key: Option<PathBuf>,
}

#[derive(Deserialize, JsonSchema)]
#[serde(deny_unknown_fields)]
pub struct DecisionLogSettings {
    pub path: PathBuf,
    #[serde(default)]
    pub include_input: bool,
}

#[derive(Deserialize, JsonSchema)]
#[serde(deny_unknown_fields)]
pub struct TracingSettings {
    pub endpoint: Text<url::Url>,
    pub protocol: Option<Protocol>,
    #[serde(default)]
    pub headers: BTreeMap<String, String>,
    pub sample_ratio: Option<f64>,
    pub service_name: Option<String>,
}

#[derive(Clone, Copy, PartialEq, Eq, Deserialize, JsonSchema)]
#[serde(rename_all = "lowercase")]
pub enum Protocol {
    Grpc,
    #[serde(alias = "http/protobuf")]
    Http,
}

#[derive(Deserialize, JsonSchema)]
#[serde(deny_unknown_fields)]
pub struct ShadowSettings {
    pub config: PathBuf,
}
