//! A Redis client for one server, a cluster or Sentinel, with timeouts and retries.

mod cluster;
mod connection;
mod fault;
mod link;
mod master;
mod sentinel;
mod settings;
mod socket;
mod tls;

pub use link::Idempotence;
pub use settings::{Login, RedisSettings, Topology, bare_host, is_host};
pub use tls::{Tls, TlsSettings};

use crate::base::cache::lock;
use crate::base::digest::Digest;
use crate::base::telemetry::health::Calls;
use crate::clients::service::ServiceError;
use connection::Connection;
use fault::Kind;
use link::ConnectionManager;
use redis::{FromRedisValue, Script};
use std::sync::{Arc, Mutex, OnceLock, Weak};

pub struct LuaScript {
    text: &'static str,
    hash: OnceLock<String>,
}

impl LuaScript {
    pub const fn new(text: &'static str) -> Self {
        Self { text, hash: OnceLock::new() }
    }
}

/// The clients that some plugin uses, oldest first. A reload reuses them, and so keeps its
/// connections.
#[derive(Default)]
pub struct RedisClients(Mutex<Vec<Weak<Redis>>>);

impl RedisClients {
    /// The shared client for `settings`, created if needed. It connects on first use.
    pub fn with(&self, settings: RedisSettings) -> Arc<Redis> {
        let mut all = lock(&self.0);
        all.retain(|redis| redis.strong_count() > 0);
        all.iter()
            .filter_map(Weak::upgrade)
            .find(|redis| *redis.link.settings == settings)
            .unwrap_or_else(|| {
                let redis = Arc::new(Redis::new(settings));
                all.push(Arc::downgrade(&redis));
                redis
            })
    }

    /// The configured addresses of each client, and how its calls have gone.
    pub fn health(&self) -> Vec<(String, Calls)> {
        let describe = |redis: Arc<Redis>| {
            let addresses = redis.link.settings.topology.addresses().iter();
            let addresses: Vec<_> =
                addresses.map(|(host, port)| format!("{host}:{port}")).collect();
            (addresses.join(","), *lock(&redis.calls))
        };
        lock(&self.0).iter().filter_map(Weak::upgrade).map(describe).collect()
    }

    /// The client with this `id`. If there are several, the one with the newest settings.
    pub fn by_id(&self, id: Digest) -> Option<Arc<Redis>> {
        lock(&self.0).iter().rev().filter_map(Weak::upgrade).find(|redis| redis.id == id)
    }
}

pub struct Redis {
    /// Identifies the servers and database. It is the same on every node, and ignores passwords.
    pub id: Digest,
    link: ConnectionManager,
    calls: Mutex<Calls>,
}

impl Redis {
    fn new(settings: RedisSettings) -> Self {
        let master = match &settings.topology {
            Topology::Single(_) | Topology::Cluster(_) => "",
            Topology::Sentinel { master, .. } => master,
        };
        let mut addresses = settings.topology.addresses().to_vec();
        addresses.sort();
        let id = Digest::of_texts(&[&format!("{addresses:?} {master} {}", settings.database)]);
        Self { id, link: ConnectionManager::new(settings), calls: Mutex::default() }
    }

    fn noted<T>(&self, outcome: Result<T, ServiceError>) -> Result<T, ServiceError> {
        lock(&self.calls).note(outcome.is_ok());
        outcome
    }

    /// Runs a Lua script, by its hash if Redis knows it.
    pub async fn evaluate<T: FromRedisValue>(
        &self,
        program: &LuaScript,
        idempotence: Idempotence,
        keys: &[String],
        arguments: &[String],
    ) -> Result<T, ServiceError> {
        let hash = program.hash.get_or_init(|| Script::new(program.text).get_hash().to_owned());
        let call = |command, script: &str| {
            redis::cmd(command).arg(script).arg(keys.len()).arg(keys).arg(arguments).take()
        };
        let exchange = |mut connection: Connection| async move {
            match connection.query(&call("EVALSHA", hash)).await {
                // Redis has restarted or was flushed. `EVAL` caches the script again, on the right
                // node.
                Err(fault) if fault.kind == Kind::UnknownScript => {
                    connection.query(&call("EVAL", program.text)).await
                }
                outcome => outcome,
            }
        };
        self.noted(self.link.run(idempotence, exchange).await)
    }

    /// Runs a command. It must be idempotent, since a retry may run it twice.
    pub async fn command<T: FromRedisValue>(
        &self,
        command: &redis::Cmd,
    ) -> Result<T, ServiceError> {
        let exchange = |mut connection: Connection| async move { connection.query(command).await };
        self.noted(self.link.run(Idempotence::Idempotent, exchange).await)
    }
}
