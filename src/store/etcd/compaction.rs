//! Compacts etcd so that the store's history does not fill it, and detects when it is full.
//!
//! etcd keeps every old value until someone compacts, and by default nobody does. Compaction also
//! drops the history of other programs' keys. So it is triggered by the bytes that this store has
//! written, and is rare unless etcd is known to hold only our keys.

use super::calls::{put, written_at};
use super::keyspace::{Etcd, KEY_BYTES};
use crate::base::telemetry::metrics;
use crate::store::{Contents, StoreError};
use serde::{Deserialize, Serialize};
use std::sync::atomic::Ordering::Relaxed;
use std::time::Duration;

/// A node adds its written bytes to the shared `History` once it has this many.
const STEP_BYTES: usize = 256 << 10;
/// The bytes written between two compactions of an etcd that other programs use too. Up to twice
/// this is kept, which is an eighth of the default quota.
const SHARED_BYTES: usize = 128 << 20;
/// How long a write's response waits for a compaction. etcd finishes it regardless.
const COMPACTION_WAIT: Duration = Duration::from_secs(3);
const PROBE_INTERVAL: Duration = Duration::from_secs(5);

/// The compaction state that all nodes share in etcd.
#[derive(Default, Deserialize, Serialize)]
struct History {
    /// The next compaction's target revision. Later history is kept for nodes that lag.
    revision: i64,
    /// Bytes written since `revision`.
    bytes: usize,
}

/// Updates the `store_full` gauge from the outcome of a write.
pub fn note_outcome<T>(outcome: &Result<T, StoreError>) {
    let gauge = &metrics::all().store_full;
    match outcome {
        Err(error @ StoreError::Full(_)) => {
            if gauge.set(1) == 0 {
                tracing::error!(%error, "the store is full");
            }
        }
        Ok(_) | Err(StoreError::Conflict) => {
            gauge.set(0);
        }
        Err(_) => {}
    }
}

impl Etcd {
    /// Accounts for a write of `keys` keys with `bytes` of values, and compacts if that is due.
    /// `held` is the store's contents, if the caller has them.
    pub(super) async fn note_written(&self, keys: usize, bytes: usize, held: Option<&Contents>) {
        let bytes = bytes + keys * KEY_BYTES;
        if !self.compacts || self.usage.uncounted.fetch_add(bytes, Relaxed) + bytes < STEP_BYTES {
            return;
        }
        held.iter().for_each(|held| self.usage.measure(held));
        if let Ok(Err(error)) = tokio::time::timeout(COMPACTION_WAIT, self.count()).await
            && !self.usage.has_warned.swap(true, Relaxed)
        {
            let remedy = "start etcd with `--auto-compaction-retention 1h`";
            tracing::warn!(%error, remedy, "cannot compact etcd");
        }
    }

    /// Adds this node's bytes to `History`, and compacts if due. A race between nodes can lose an
    /// update, which only delays compaction.
    async fn count(&self) -> Result<(), StoreError> {
        let (pair, revision) = self.client.get(self.layout.history(), 0).await?;
        let kept = pair.and_then(|pair| serde_json::from_slice(&pair.value).ok());
        // A key copied from another etcd may name a revision that does not exist here yet.
        let kept = kept.filter(|kept: &History| kept.revision <= revision);
        let History { revision: earlier, bytes } = kept.unwrap_or(History { revision, bytes: 0 });
        let bytes = bytes.saturating_add(self.usage.uncounted.swap(0, Relaxed));
        // Scale with the store's size: a large store is slow to compact, and to read at one
        // revision.
        let is_due = bytes >= SHARED_BYTES
            || (bytes >= self.usage.live.load(Relaxed) / 2 && self.is_alone().await);
        let next = if is_due {
            History { revision, bytes: 0 }
        } else {
            History { revision: earlier, bytes }
        };
        let value = serde_json::to_vec(&next).unwrap_or_default();
        self.client.transact(Vec::new(), vec![put(self.layout.history(), value)]).await?;
        if is_due { self.client.compact(earlier).await } else { Ok(()) }
    }

    /// Whether etcd has no keys outside our prefix. False if our role may not look there.
    async fn is_alone(&self) -> bool {
        for keys in self.layout.outside() {
            if self.client.has_any(keys).await.unwrap_or(true) {
                return false;
            }
        }
        true
    }

    /// Polls whether etcd is full, with a write whose condition never holds: etcd checks its quota
    /// first. Unlike listing the alarms, this needs no permission beyond the prefix.
    pub(super) async fn probe(&self) -> std::convert::Infallible {
        loop {
            // No key is written at revision 1.
            let (never, key) = (written_at(self.layout.head(), 1), self.layout.history());
            note_outcome(&self.client.transact(vec![never], vec![put(key, Vec::new())]).await);
            tokio::time::sleep(PROBE_INTERVAL).await;
        }
    }
}
