//! Rate and concurrency limits: the algorithms, and the memory and Redis stores for their counters.
//!
//! May use: `base`, `clients`, `model`.

mod counter;
mod memory;
mod redis;
mod slots;
mod state;
mod streams;

#[cfg(test)]
pub mod tests;

pub use counter::{
    Algorithm, CountRequest, Counter, RETRY_AFTER, StoreError, Verdict, Window, retry_after,
};
pub use memory::Memory;
pub use slots::Lease;

use crate::base::telemetry::metrics;
use crate::clients::redis::{Redis, RedisClients};
use counter::Now;
use slots::SlotPool;
use std::sync::{Arc, LazyLock};
use streams::Streams;

#[derive(Clone)]
pub enum CounterStore {
    /// Counters in this process.
    Memory,
    Redis(Arc<Redis>),
}

/// The state of all limits. It outlives every snapshot, so that a reload keeps the counts.
pub struct Limiter {
    memory: LazyLock<Memory>,
    pub slots: Arc<SlotPool>,
    pub streams: Streams,
}

impl Limiter {
    pub fn new(redis: &Arc<RedisClients>) -> Self {
        let (slots, streams) =
            (Arc::new(SlotPool::new(redis.clone())), Streams::new(redis.clone()));
        Self { memory: LazyLock::default(), slots, streams }
    }

    /// Returns one verdict per counter. The request is counted in all if all admit it, else in
    /// none.
    pub async fn count(
        &self,
        store: &CounterStore,
        request: &CountRequest,
    ) -> Result<Vec<Verdict>, StoreError> {
        let verdicts = match store {
            CounterStore::Memory => Ok(self.memory.count(request, Now::read)),
            CounterStore::Redis(client) => {
                Box::pin(metrics::all().call("redis", self::redis::count(client, request))).await
            }
        };
        let admits = verdicts.as_ref().ok().map(|all| all.iter().all(|verdict| verdict.admits));
        metrics::all().limit(matches!(store, CounterStore::Redis(_)), admits);
        verdicts
    }
}
