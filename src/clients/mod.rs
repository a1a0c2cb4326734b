//! Talks to other services: HTTP with its pools and retries, AWS, Kubernetes, Vault and Redis.
//! Also DNS and file reads, which can hang as a service can.
//!
//! May use: `base`.

pub mod aws;
mod blocking;
pub mod dns;
pub mod files;
pub mod http;
pub mod kubernetes;
pub mod redis;
pub mod service;
pub mod shares;
pub mod vault;

use std::sync::Arc;

/// The clients' caches and sessions. Clones share them.
#[derive(Clone, Default)]
pub struct Clients {
    pub redis: Arc<redis::RedisClients>,
}
