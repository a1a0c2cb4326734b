//! Concurrency slots for `limit-conn`. A Check only issues a slot request. The slot is taken when
//! Envoy opens the `ext_proc` stream and freed when that ends, so that no slot can leak.

use super::StoreError;
use super::redis::{key, request_name, slots};
use crate::base::digest::Digest;
use crate::clients::redis::Redis;
use crate::model::refusal::{Reason, Refusal};
use crate::model::slot::SlotRequest;
use http::StatusCode;
use std::collections::HashMap;
use std::sync::{Arc, LazyLock, Mutex, MutexGuard, PoisonError};
use std::time::Duration;
use tokio::sync::oneshot;

/// A slot's TTL in Redis: how long the slots of a killed node stay taken.
const LEASE: Duration = Duration::from_secs(20);
const RENEWAL: Duration = Duration::from_secs(5);
/// The pause between attempts to free a slot.
const RETRY: Duration = Duration::from_secs(1);

/// The number of requests in flight per key. Idle keys have no entry, so open streams bound the
/// size.
static IN_FLIGHT: LazyLock<Mutex<HashMap<Digest, u64>>> = LazyLock::new(Mutex::default);

/// The slots that one request holds. Dropping it frees them.
#[derive(Default)]
pub struct Lease {
    /// How long the request must be delayed before it proceeds.
    pub delay: Duration,
    local: Vec<Digest>,
    /// The task that renews the slots in Redis. It frees them when the sender is dropped.
    remote: Option<(oneshot::Sender<()>, tokio::task::JoinHandle<()>)>,
}

fn in_flight() -> MutexGuard<'static, HashMap<Digest, u64>> {
    IN_FLIGHT.lock().unwrap_or_else(PoisonError::into_inner)
}

impl Drop for Lease {
    fn drop(&mut self) {
        for name in &self.local {
            let mut all = in_flight();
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

impl SlotRequest {
    /// A fingerprint of the limit's sizes: the same for every request until they are changed.
    pub fn fingerprint(&self) -> Digest {
        let sizes = self.slots.iter().map(|slots| format!("{}+{};", slots.conn, slots.burst));
        Digest::of_texts(&[&sizes.collect::<String>()])
    }

    /// Takes the slots. On failure, returns the response to send to the client.
    pub async fn take(&self) -> Result<Lease, Refusal> {
        let mut lease = Lease::default();
        let in_flight = match self.redis {
            None => Ok(self.take_here(&mut lease)),
            Some(id) => self.take_in_redis(id, &mut lease).await,
        };
        let admits = in_flight.as_ref().ok().map(|counts| self.admits(counts));
        crate::base::telemetry::metrics::all().limit(self.redis.is_some(), admits);
        let delay = Duration::try_from_secs_f64(self.delay_seconds).unwrap_or_default();
        match in_flight {
            Ok(counts) if self.admits(&counts) => {
                let rounds = self
                    .slots
                    .iter()
                    .zip(counts)
                    .map(|(slots, count)| count.saturating_sub(1) / slots.conn.max(1))
                    .max();
                lease.delay =
                    delay.saturating_mul(rounds.unwrap_or(0).try_into().unwrap_or(u32::MAX));
                Ok(lease)
            }
            Ok(_) => {
                let status =
                    StatusCode::from_u16(self.status).unwrap_or(StatusCode::SERVICE_UNAVAILABLE);
                let mut refusal =
                    Refusal::custom(status, Reason::Limited, "limit-conn: every slot is taken");
                // Nobody knows when a slot frees up, so use `delay`, the configured typical
                // duration.
                refusal.headers.push(super::retry_after(delay));
                Err(if self.body.is_empty() { refusal } else { refusal.text(&self.body) })
            }
            Err(error) if self.allows_degradation => {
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

    fn admits(&self, counts: &[u64]) -> bool {
        counts.len() == self.slots.len()
            && self
                .slots
                .iter()
                .zip(counts)
                .all(|(slots, count)| *count <= slots.conn.saturating_add(slots.burst))
    }

    fn take_here(&self, lease: &mut Lease) -> Vec<u64> {
        let mut all = in_flight();
        let counts: Vec<u64> = self
            .slots
            .iter()
            .map(|slots| all.get(&slots.name).map_or(1, |count| count + 1))
            .collect();
        if self.admits(&counts) {
            lease.local = self.slots.iter().map(|slots| slots.name).collect();
            lease.local.iter().for_each(|name| *all.entry(*name).or_default() += 1);
        }
        counts
    }

    /// Takes the slots in a spawned task, which frees them even if the request is cancelled midway.
    async fn take_in_redis(&self, id: Digest, lease: &mut Lease) -> Result<Vec<u64>, StoreError> {
        let unknown = || {
            StoreError(
                "this node's configuration lacks the limit's Redis; give every node the same"
                    .to_owned(),
            )
        };
        let redis = Redis::by_id(id).ok_or_else(unknown)?;
        let ((end, ended), (reply, replied)) = (oneshot::channel(), oneshot::channel());
        lease.remote = Some((end, tokio::spawn(self.clone().hold(redis, reply, ended))));
        replied.await.unwrap_or_else(|_| Err(StoreError("the server is stopping".to_owned())))
    }

    async fn hold(
        self,
        mut redis: Arc<Redis>,
        reply: oneshot::Sender<Result<Vec<u64>, StoreError>>,
        mut ended: oneshot::Receiver<()>,
    ) {
        let (keys, request): (Vec<_>, _) = (
            self.slots.iter().map(|slots| key("slots", self.together, slots.name)).collect(),
            request_name(),
        );
        let arguments = |action: &str| -> Vec<String> {
            let sizes =
                self.slots.iter().map(|slots| slots.conn.saturating_add(slots.burst).to_string());
            [action.to_owned(), request.clone(), LEASE.as_millis().to_string()]
                .into_iter()
                .chain(sizes)
                .collect()
        };
        let counts = slots(&redis, &keys, &arguments("take")).await;
        let is_refused = counts.as_ref().is_ok_and(|counts| !self.admits(counts));
        let mut is_in_doubt = counts.is_err();
        let _ = reply.send(counts);
        if is_refused {
            return;
        }
        // Renewing also restores a slot that Redis has lost or never received.
        while tokio::time::timeout(RENEWAL, &mut ended).await.is_err() {
            redis = Redis::by_id(redis.id).unwrap_or(redis);
            is_in_doubt |= slots(&redis, &keys, &arguments("renew")).await.is_err();
        }
        let (redis, arguments) = (Redis::by_id(redis.id).unwrap_or(redis), arguments("free"));
        // Free again later if in doubt: an unanswered take or renewal may still arrive on its old
        // connection, after this command.
        if slots(&redis, &keys, &arguments).await.is_err() || is_in_doubt {
            tokio::spawn(tokio::time::timeout(LEASE, free_later(redis, keys, arguments)));
        }
    }
}

async fn free_later(redis: Arc<Redis>, keys: Vec<String>, arguments: Vec<String>) {
    loop {
        tokio::time::sleep(RETRY).await;
        if slots(&redis, &keys, &arguments).await.is_ok() {
            return;
        }
    }
}
