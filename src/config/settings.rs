//! The keys of the configuration file.

use super::values::{Address, OneOrMany, Text, TextOr, Ttl};
use crate::variables::{Header, HostPattern};
use serde::Deserialize;
use std::collections::BTreeMap;
use std::path::PathBuf;
use std::time::Duration;
use tracing::level_filters::LevelFilter;

#[derive(Default, Deserialize)]
#[serde(default, deny_unknown_fields)]
pub struct Settings {
    pub policy: Option<String>,
    pub policy_files: OneOrMany<PathBuf>,
    pub policy_timeout: Option<Text<Duration>>,
    pub variables: BTreeMap<String, Option<TextOr<VariableSettings>>>,
    pub audience: OneOrMany<String>,
    /// Text is `k8s: false`.
    pub issuers: BTreeMap<String, TextOr<IssuerSettings>>,
    pub algorithms: OneOrMany<Text<jsonwebtoken::Algorithm>>,
    pub listen: Option<Text<Address>>,
    pub tls: Option<TlsSettings>,
    pub log_level: Option<Text<LevelFilter>>,
    pub authz: AuthzSettings,
    pub admin: AdminSettings,
    pub routes: Option<Vec<super::routes::RouteSettings>>,
    /// An empty list means no host, and never every host.
    #[serde(deserialize_with = "present")]
    pub allow_net: Option<OneOrMany<String>>,
}

#[derive(Default, Deserialize)]
#[serde(default, deny_unknown_fields)]
pub struct VariableSettings {
    pub value: Option<TextOr<ProviderSettings>>,
    pub cache_ttl: Option<Text<Ttl>>,
    pub export: Option<String>,
    pub redact: Option<bool>,
    pub header: Option<Text<Header>>,
    /// An empty `hosts` means no host, and never every host.
    #[serde(deserialize_with = "present")]
    pub hosts: Option<OneOrMany<Text<HostPattern>>>,
}

/// Tells a key with nothing under it from one that is absent.
pub fn present<'de, D: serde::Deserializer<'de>, T: Deserialize<'de>>(
    value: D,
) -> Result<Option<T>, D::Error> {
    T::deserialize(value).map(Some)
}

/// Exactly one of these is set.
#[derive(Default, Deserialize)]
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

#[derive(Deserialize)]
#[serde(deny_unknown_fields)]
pub struct IssuerSettings {
    pub issuer: String,
    pub jwks_uri: Option<Text<url::Url>>,
    pub jwks: Option<String>,
    pub require_exp: Option<bool>,
    pub refresh_interval: Option<Text<Duration>>,
}

#[derive(Deserialize)]
#[serde(deny_unknown_fields)]
pub struct TlsSettings {
    pub cert: PathBuf,
    pub key: PathBuf,
    pub client_ca: Option<PathBuf>,
    #[serde(default)]
    pub allowed_clients: OneOrMany<String>,
}

#[derive(Default, Deserialize)]
#[serde(default, deny_unknown_fields)]
pub struct AuthzSettings {
    pub listen: Option<Text<Address>>,
    pub tls: Option<TlsSettings>,
    pub allow_any_client: bool,
    pub allow_encoded_slashes: bool,
    pub trusted_hops: usize,
}

#[derive(Default, Deserialize)]
#[serde(default, deny_unknown_fields)]
pub struct AdminSettings {
    pub listen: Option<Text<Address>>,
    pub tls: Option<TlsSettings>,
}
