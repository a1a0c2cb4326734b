//! Keeps etcd from filling up with our history, and notices when it is full.
//!
//! etcd keeps every earlier value until someone compacts, and by default nobody does. A compaction
//! also drops the history of other programs' keys. So it goes by the bytes that this store has
//! written, and comes rarely unless etcd is known to be ours alone.

use super::Etcd;
use super::calls::{put, written_at};
use crate::metrics;
use crate::store::{Contents, StoreError};
use serde::{Deserialize, Serialize};
use std::sync::atomic::{AtomicBool, AtomicUsize, Ordering::Relaxed};
use std::time::Duration;

/// A node adds its writes to the fleet's count once it has this many bytes.
const STEP_BYTES: usize = 256 << 10;
/// Between two compactions of a shared etcd. Up to twice this is kept: an eighth of the usual quota.
const SHARED_BYTES: usize = 128 << 20;
/// About what etcd needs for a key, besides its value.
const KEY_BYTES: usize = 256;
/// How long a write's answer waits for a compaction. etcd finishes it all the same.
const COMPACTION_WAIT: Duration = Duration::from_secs(3);
const PROBE_INTERVAL: Duration = Duration::from_secs(5);

#[derive(Default)]
pub struct Space {
    /// Written by this node, and not yet in the fleet's count.
    uncounted: AtomicUsize,
    /// Of the objects that the store has.
    live: AtomicUsize,
    has_warned: AtomicBool,
}

/// The fleet's count.
#[derive(Default, Deserialize, Serialize)]
struct History {
    /// Where the next compaction goes to. What is later stays, for nodes that are behind.
    revision: i64,
    /// Written since then.
    bytes: usize,
}

impl Space {
    pub fn measure(&self, contents: &Contents) {
        let sizes = contents.entries.values().map(|entry| entry.json.len() + KEY_BYTES);
        self.live.store(sizes.sum(), Relaxed);
    }
}

/// Shows whether etcd takes writes, by the outcome of one.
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
    /// Counts the keys and the bytes of their values, and compacts if it is time. `held` is what the
    /// store has, if that is at hand.
    pub(super) async fn note_written(&self, keys: usize, bytes: usize, held: Option<&Contents>) {
        let bytes = bytes + keys * KEY_BYTES;
        if !self.compacts || self.space.uncounted.fetch_add(bytes, Relaxed) + bytes < STEP_BYTES {
            return;
        }
        held.iter().for_each(|held| self.space.measure(held));
        if let Ok(Err(error)) = tokio::time::timeout(COMPACTION_WAIT, self.count()).await
            && !self.space.has_warned.swap(true, Relaxed)
        {
            let remedy = "start etcd with `--auto-compaction-retention 1h`";
            tracing::warn!(%error, remedy, "cannot compact etcd");
        }
    }

    /// Two nodes at once can lose a step, which only delays a compaction.
    async fn count(&self) -> Result<(), StoreError> {
        let (pair, revision) = self.client.get(self.layout.history(), 0).await?;
        let kept = pair.and_then(|pair| serde_json::from_slice(&pair.value).ok());
        // A copy of the key into another etcd may name a revision that has yet to come.
        let kept = kept.filter(|kept: &History| kept.revision <= revision);
        let History { revision: earlier, bytes } = kept.unwrap_or(History { revision, bytes: 0 });
        let bytes = bytes.saturating_add(self.space.uncounted.swap(0, Relaxed));
        // A large store takes long to compact, and to read at one revision.
        let is_due = bytes >= SHARED_BYTES
            || (bytes >= self.space.live.load(Relaxed) / 2 && self.is_alone().await);
        let next = if is_due {
            History { revision, bytes: 0 }
        } else {
            History { revision: earlier, bytes }
        };
        let value = serde_json::to_vec(&next).unwrap_or_default();
        self.client.transact(Vec::new(), vec![put(self.layout.history(), value)]).await?;
        if is_due { self.client.compact(earlier).await } else { Ok(()) }
    }

    /// False too if our role cannot see beyond the prefix.
    async fn is_alone(&self) -> bool {
        for keys in self.layout.outside() {
            if self.client.has_any(keys).await.unwrap_or(true) {
                return false;
            }
        }
        true
    }

    /// Asks for a write under a condition that never holds. etcd tests its quota first. Unlike the
    /// list of alarms, this needs no role beyond the prefix.
    pub(super) async fn probe(&self) -> std::convert::Infallible {
        loop {
            // No key is written at revision 1.
            let (never, key) = (written_at(self.layout.head(), 1), self.layout.history());
            note_outcome(&self.client.transact(vec![never], vec![put(key, Vec::new())]).await);
            tokio::time::sleep(PROBE_INTERVAL).await;
        }
    }
}
