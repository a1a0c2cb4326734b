//! Concurrency slots for `limit-conn`. A Check only issues a slot request. The slot is taken when
//! Envoy opens the `ext_proc` stream and freed when that ends, so that no slot can leak.

use super::counter::{StoreError, retry_after};
use super::redis::{key, request_name, slots};
use crate::base::cache::lock;
use crate::base::digest::Digest;
use crate::base::telemetry::metrics;
use crate::clients::redis::{Redis, RedisClients};
use crate::model::refusal::{Reason, Refusal};
use crate::model::slot::{SlotRequest, Slots};
use http::StatusCode;
use std::collections::HashMap;
use std::sync::{Arc, Mutex};
use std::time::Duration;
use tokio::sync::oneshot;

/// A slot's TTL in Redis: how long the slots of a killed node stay taken.
const LEASE: Duration = Duration::from_secs(20);
const RENEWAL: Duration = Duration::from_secs(5);
/// The pause between attempts to free a slot.
const RETRY: Duration = Duration::from_secs(1);

/// Hands out slots, from this node's counts or from Redis.
pub struct SlotPool {
    /// The number of requests in flight per key. Idle keys have no entry, so open streams bound the
    /// size.
    in_flight: Mutex<HashMap<Digest, u64>>,
    redis: Arc<RedisClients>,
}

/// The slots that one request holds. Dropping it frees them.
#[derive(Default)]
pub struct Lease {
    /// How long the request must be delayed before it proceeds.
    pub delay: Duration,
    local: Option<(Arc<SlotPool>, Vec<Digest>)>,
    /// The task that renews the slots in Redis. It frees them when the sender is dropped.
    remote: Option<(oneshot::Sender<()>, tokio::task::JoinHandle<()>)>,
}

impl Drop for Lease {
    fn drop(&mut self) {
        let Some((pool, names)) = &self.local else { return };
        let mut all = lock(&pool.in_flight);
        for name in names {
            match all.get_mut(name) {
                Some(count) if *count > 1 => *count -= 1,
                _ => drop(all.remove(name)),
            }
        }
    }
}

impl Lease {
    /// Frees the slots, and waits until that is done.
    pub async fn release(mut self) {
        if let Some((end, task)) = self.remote.take() {
            drop(end);
            let _ = task.await;
        }
    }
}

impl SlotPool {
    pub(super) fn new(redis: Arc<RedisClients>) -> Self {
        Self { in_flight: Mutex::default(), redis }
    }

    /// Takes the slots. On failure, returns the response to send to the client.
    pub async fn take(self: &Arc<Self>, request: &SlotRequest) -> Result<Lease, Refusal> {
        let mut lease = Lease::default();
        let in_flight = match request.redis {
            None => Ok(self.take_here(request, &mut lease)),
            Some(id) => self.take_in_redis(request, id, &mut lease).await,
        };
        let is_admitted = in_flight.as_ref().ok().map(|counts| admits(request, counts));
        metrics::all().limit(request.redis.is_some(), is_admitted);
        let delay = Duration::try_from_secs_f64(request.delay_seconds).unwrap_or_default();
        match in_flight {
            Ok(counts) if admits(request, &counts) => {
                let limits = request.slots.iter().zip(counts);
                let rounds =
                    limits.map(|(slots, count)| count.saturating_sub(1) / slots.conn.max(1));
                let rounds = rounds.max().unwrap_or(0).try_into().unwrap_or(u32::MAX);
                lease.delay = delay.saturating_mul(rounds);
                Ok(lease)
            }
            Ok(_) => {
                let status =
                    StatusCode::from_u16(request.status).unwrap_or(StatusCode::SERVICE_UNAVAILABLE);
                let mut refusal =
                    Refusal::custom(status, Reason::Limited, "limit-conn: every slot is taken");
                // Nobody knows when a slot frees up, so use `delay`, the configured typical
                // duration.
                refusal.headers.push(retry_after(delay));
                Err(if request.body.is_empty() { refusal } else { refusal.text(&request.body) })
            }
            Err(error) if request.allows_degradation => {
                tracing::warn!(%error, "limit-conn cannot count, and allows");
                Ok(lease)
            }
            Err(error) => Err(Refusal::custom(
                Reason::LimitFailed.status(),
                Reason::LimitFailed,
                format!("limit-conn: {error}"),
            )),
        }
    }

    fn take_here(self: &Arc<Self>, request: &SlotRequest, lease: &mut Lease) -> Vec<u64> {
        let mut all = lock(&self.in_flight);
        let names: Vec<_> = request.slots.iter().map(|slots| slots.name).collect();
        let counts: Vec<u64> =
            names.iter().map(|name| all.get(name).map_or(1, |count| count + 1)).collect();
        if admits(request, &counts) {
            names.iter().for_each(|name| *all.entry(*name).or_default() += 1);
            lease.local = Some((self.clone(), names));
        }
        counts
    }

    /// Takes the slots in a spawned task, which frees them even if the request is cancelled midway.
    async fn take_in_redis(
        self: &Arc<Self>,
        request: &SlotRequest,
        id: Digest,
        lease: &mut Lease,
    ) -> Result<Vec<u64>, StoreError> {
        let unknown = "this node's configuration lacks the limit's Redis; give every node the same";
        let redis = self.redis.by_id(id).ok_or_else(|| StoreError(unknown.to_owned()))?;
        let ((end, ended), (reply, replied)) = (oneshot::channel(), oneshot::channel());
        let holding = self.clone().hold(request.clone(), redis, reply, ended);
        lease.remote = Some((end, tokio::spawn(holding)));
        replied.await.unwrap_or_else(|_| Err(StoreError("the server is stopping".to_owned())))
    }

    async fn hold(
        self: Arc<Self>,
        request: SlotRequest,
        mut redis: Arc<Redis>,
        reply: oneshot::Sender<Result<Vec<u64>, StoreError>>,
        mut ended: oneshot::Receiver<()>,
    ) {
        let key_of = |slots: &Slots| key("slots", request.hash_tag, slots.name);
        let keys: Vec<_> = request.slots.iter().map(key_of).collect();
        let holder = request_name();
        let arguments = |action: &str| -> Vec<String> {
            let sizes = request.slots.iter().map(|slots| slots.size().to_string());
            [action.to_owned(), holder.clone(), LEASE.as_millis().to_string()]
                .into_iter()
                .chain(sizes)
                .collect()
        };
        let counts = slots(&redis, &keys, &arguments("take")).await;
        let is_refused = counts.as_ref().is_ok_and(|counts| !admits(&request, counts));
        let mut is_in_doubt = counts.is_err();
        let _ = reply.send(counts);
        if is_refused {
            return;
        }
        // Renewing also restores a slot that Redis has lost or never received.
        while tokio::time::timeout(RENEWAL, &mut ended).await.is_err() {
            redis = self.redis.by_id(redis.id).unwrap_or(redis);
            is_in_doubt |= slots(&redis, &keys, &arguments("renew")).await.is_err();
        }
        let (redis, arguments) = (self.redis.by_id(redis.id).unwrap_or(redis), arguments("free"));
        // Free again later if in doubt: an unanswered take or renewal may still arrive on its old
        // connection, after this command.
        if slots(&redis, &keys, &arguments).await.is_err() || is_in_doubt {
            tokio::spawn(tokio::time::timeout(LEASE, free_later(redis, keys, arguments)));
        }
    }
}

/// Whether every count, which includes this request, fits its slots.
fn admits(request: &SlotRequest, counts: &[u64]) -> bool {
    counts.len() == request.slots.len()
        && request.slots.iter().zip(counts).all(|(slots, count)| *count <= slots.size())
}

async fn free_later(redis: Arc<Redis>, keys: Vec<String>, arguments: Vec<String>) {
    loop {
        tokio::time::sleep(RETRY).await;
        if slots(&redis, &keys, &arguments).await.is_ok() {
            return;
        }
    }
}
