//! Talks to other services: HTTP with its pools and retries, AWS, Kubernetes, Vault and Redis.
//! Also DNS and file reads, which can hang as a service can.
//!
//! May use: `base`.

pub mod aws;
mod blocking;
pub mod dns;
mod fair_semaphore;
pub mod files;
pub mod http;
pub mod kubernetes;
pub mod redis;
pub mod service;
pub mod vault;
pub mod weak_map;

use std::sync::Arc;

/// The clients' caches and sessions. Clones share them.
#[derive(Clone, Default)]
pub struct Clients {
    pub http: Arc<http::ResponseCache>,
    pub aws: aws::AwsCache,
    pub vault: Arc<vault::VaultClient>,
    pub redis: Arc<redis::RedisClients>,
}
