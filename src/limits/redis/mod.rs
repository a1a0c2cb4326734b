//! Rate-limit counters in Redis. Each decision is one Lua script, since a transaction cannot branch
//! on what it reads.

mod cluster;
mod connection;
mod fault;
mod link;
mod master;
mod sentinel;
mod settings;
mod socket;
mod tls;

pub use settings::{Login, RedisSettings, Topology, bare_host, is_host};
pub use tls::{Tls, TlsSettings};

use super::{Algorithm, CountRequest, StoreError, Verdict, Window, micros};
use crate::model::digest::Digest;
use connection::Connection;
use fault::Kind;
use link::{Link, Repeating};
use redis::{FromRedisValue, Script};
use std::sync::{Arc, LazyLock, Mutex, MutexGuard, PoisonError, Weak};
use std::time::Duration;

/// The key prefix. `1` is the stored format's version: data under it must stay readable.
const PREFIX: &str = "ezauthz:1";

static COUNT: Program = Program::new(include_str!("count.lua"), || hash(include_str!("count.lua")));
static SLOTS: Program = Program::new(include_str!("slots.lua"), || hash(include_str!("slots.lua")));
/// The clients that some limit uses, oldest first. A reload reuses them, and so keeps its
/// connections.
static IN_USE: Mutex<Vec<Weak<Redis>>> = Mutex::new(Vec::new());

struct Program {
    text: &'static str,
    hash: LazyLock<String>,
}

impl Program {
    const fn new(text: &'static str, hash: fn() -> String) -> Self {
        Self { text, hash: LazyLock::new(hash) }
    }
}

fn hash(text: &str) -> String {
    Script::new(text).get_hash().to_owned()
}

fn in_use() -> MutexGuard<'static, Vec<Weak<Redis>>> {
    IN_USE.lock().unwrap_or_else(PoisonError::into_inner)
}

pub struct Redis {
    /// Identifies the servers and database. It is the same on every node, and ignores passwords.
    pub id: Digest,
    link: Link,
}

/// Builds a Redis key. `together` becomes a hash tag, which puts related keys in one cluster slot.
pub(super) fn key(kind: &str, together: Option<Digest>, name: Digest) -> String {
    together.map_or_else(
        || format!("{PREFIX}:{kind}:{name}"),
        |limit| format!("{PREFIX}:{kind}:{{{limit}}}:{name}"),
    )
}

/// A request ID that is unique across all nodes.
pub(super) fn request_name() -> String {
    uuid::Uuid::new_v4().simple().to_string()
}

impl Redis {
    /// The shared client for `settings`, created if needed. It connects on first use.
    pub fn with(settings: RedisSettings) -> Arc<Self> {
        let mut all = in_use();
        all.retain(|redis| redis.strong_count() > 0);
        all.iter()
            .filter_map(Weak::upgrade)
            .find(|redis| *redis.link.settings == settings)
            .unwrap_or_else(|| {
                let redis = Self::apart(settings);
                all.push(Arc::downgrade(&redis));
                redis
            })
    }

    /// A private client, which `with` and `by_id` never return.
    pub fn apart(settings: RedisSettings) -> Arc<Self> {
        let master = match &settings.topology {
            Topology::Single(_) | Topology::Cluster(_) => "",
            Topology::Sentinel { master, .. } => master,
        };
        let mut addresses = settings.topology.addresses().to_vec();
        addresses.sort();
        let id = Digest::of_texts(&[&format!("{addresses:?} {master} {}", settings.database)]);
        Arc::new(Self { id, link: Link::new(settings) })
    }

    /// The shared client with this `id`. If there are several, the one with the newest settings.
    pub(super) fn by_id(id: Digest) -> Option<Arc<Self>> {
        in_use().iter().rev().filter_map(Weak::upgrade).find(|redis| redis.id == id)
    }

    pub fn timeout(&self) -> Duration {
        self.link.settings.timeout
    }

    async fn evaluate<T: FromRedisValue>(
        &self,
        program: &Program,
        repeating: Repeating,
        keys: &[String],
        arguments: &[String],
    ) -> Result<T, StoreError> {
        let call = |command, script: &str| {
            redis::cmd(command).arg(script).arg(keys.len()).arg(keys).arg(arguments).take()
        };
        let exchange = |mut connection: Connection| async move {
            match connection.query(&call("EVALSHA", &program.hash)).await {
                // Redis has restarted or was flushed. `EVAL` caches the script again, on the right
                // node.
                Err(fault) if fault.kind == Kind::UnknownScript => {
                    connection.query(&call("EVAL", program.text)).await
                }
                outcome => outcome,
            }
        };
        let reply = self.link.run(repeating, exchange).await;
        reply.map_err(|error| StoreError(format!("Redis: {error}")))
    }

    pub(super) async fn count(&self, request: &CountRequest) -> Result<Vec<Verdict>, StoreError> {
        let (keys, arguments) = describe(request);
        let replies: Vec<(bool, u64, u64)> =
            self.evaluate(&COUNT, Repeating::CountsTwice, &keys, &arguments).await?;
        Ok(replies
            .into_iter()
            .map(|(admits, remaining, time)| Verdict {
                admits,
                remaining,
                time: Duration::from_micros(time),
            })
            .collect())
    }

    /// Runs `slots.lua`, which documents the arguments.
    pub(super) async fn slots(
        &self,
        keys: &[String],
        arguments: &[String],
    ) -> Result<Vec<u64>, StoreError> {
        self.evaluate(&SLOTS, Repeating::IsHarmless, keys, arguments).await
    }

    /// Runs a command. It must be idempotent, since a retry may run it twice.
    pub async fn command<T: FromRedisValue>(&self, command: &redis::Cmd) -> Result<T, StoreError> {
        let exchange = |mut connection: Connection| async move { connection.query(command).await };
        self.link.run(Repeating::IsHarmless, exchange).await
    }
}

/// Builds the keys and arguments for `count.lua`.
pub(super) fn describe(request: &CountRequest) -> (Vec<String>, Vec<String>) {
    let keys: Vec<_> = request
        .counters
        .iter()
        .map(|counter| key(counter.algorithm.name(), request.together, counter.name))
        .collect();
    let mut arguments = vec![request_name()];
    for algorithm in request.counters.iter().map(|counter| counter.algorithm) {
        let parameters = match algorithm {
            Algorithm::Fixed { count, window: Window::Lasting(window) }
            | Algorithm::Log { count, window }
            | Algorithm::Estimate { count, window } => {
                [count.to_string(), micros(window).to_string()]
            }
            Algorithm::Fixed { count, window: Window::Day } => [count.to_string(), "day".into()],
            Algorithm::Fixed { count, window: Window::Month } => {
                [count.to_string(), "month".into()]
            }
            Algorithm::Bucket { rate, burst } => [rate.to_string(), burst.to_string()],
        };
        arguments.extend([algorithm.name().to_owned()].into_iter().chain(parameters));
    }
    (keys, arguments)
}
