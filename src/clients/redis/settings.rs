//! Redis connection settings: topology, login and TLS.

use super::Tls;
use crate::base::redact::Mask;
use crate::base::secret::Secret;
use std::time::Duration;

pub type Address = (String, u16);

/// Strips whitespace, and the brackets of an IPv6 address.
pub fn bare_host(host: &str) -> &str {
    host.trim().trim_matches(['[', ']'])
}

/// Whether `host`, from `bare_host`, is non-empty and has no scheme or port.
pub fn is_host(host: &str) -> bool {
    !host.is_empty() && !host.contains('/') && host.matches(':').count() != 1
}

#[derive(Clone, Debug, PartialEq, Eq)]
pub struct RedisSettings {
    pub topology: Topology,
    pub login: Login,
    pub database: i64,
    pub tls: Option<Tls>,
    pub timeout: Duration,
}

#[derive(Clone, Debug, PartialEq, Eq)]
pub struct Login {
    pub username: Option<String>,
    pub password: Option<Secret>,
}

impl Login {
    pub fn new(username: Option<&str>, password: Option<&str>) -> Self {
        Self { username: username.map(str::to_owned), password: password.and_then(Secret::of_line) }
    }
}

#[derive(Clone, Debug, PartialEq, Eq)]
pub enum Topology {
    Single(Address),
    Cluster(Vec<Address>),
    Sentinel { sentinels: Vec<Address>, master: String, login: Login },
}

impl Topology {
    /// The addresses that the configuration lists.
    pub(super) fn addresses(&self) -> &[Address] {
        match self {
            Self::Single(address) => std::slice::from_ref(address),
            Self::Cluster(addresses) | Self::Sentinel { sentinels: addresses, .. } => addresses,
        }
    }
}

impl RedisSettings {
    pub(super) fn mask(&self) -> Mask {
        let of_sentinels = match &self.topology {
            Topology::Sentinel { login, .. } => login.password.as_ref(),
            Topology::Single(_) | Topology::Cluster(_) => None,
        };
        Mask::of(self.login.password.iter().chain(of_sentinels))
    }
}
