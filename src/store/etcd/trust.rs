//! Detects data loss in etcd: gives a store an identity, and refuses one that has lost writes that
//! this node has seen.
//!
//! A starting node cannot tell an emptied etcd from a new one. So a running node that detects a
//! loss records it in etcd. After that, no node starts or writes until an operator imports or
//! resets.

use super::keyspace::{Etcd, Metadata};
use crate::store::version::{Loss, new_id};
use crate::store::{Contents, StoreError, StoreVersion};
use std::sync::atomic::Ordering::Relaxed;

/// The most attempts. A retry is needed only after another node's write.
const TRIES: usize = 5;
const STORE: &str = "the store in etcd";

fn loss_of(found: &Contents, known: &Contents) -> Option<Loss> {
    if known.is_blank() || known.version.is_lost {
        return None;
    }
    let (now, before) = (&found.version, &known.version);
    // Check the count too: a delete in a full etcd adds no mark, but removes the count key.
    let has_our_last_change = now.mark_at(before.writes).is_some()
        && (1..=now.count.revision).contains(&before.count.revision);
    // Without that proof, an old object that has reappeared still reveals a restore from backup.
    let has_returned = || {
        let mut early = found.entries.iter().filter(|(_, entry)| entry.modified <= known.revision);
        now.imported == before.imported
            && !has_our_last_change
            && early.any(|(key, entry)| known.entries.get(key) != Some(entry))
    };
    now.loss_since(before).or_else(|| has_returned().then_some(Loss::RolledBack))
}

impl Etcd {
    /// Reads the store, and fails if it has lost writes since `known`. Returns the contents, and
    /// the etcd revision at which they were read.
    pub(super) async fn read_trusted(
        &self,
        known: &Contents,
    ) -> Result<(Contents, i64), StoreError> {
        for _ in 0..TRIES {
            let Metadata { contents: mut found, wholeness, revision } =
                self.read_metadata().await?;
            // Most losses show in the metadata, which avoids reading all objects on every retry.
            if let Some(loss) = loss_of(&found, known) {
                return Err(self.refuse(loss, &found, known).await);
            } else if found.version.is_lost && known.version.is_lost {
                return Err(marked_lost(&found));
            }
            wholeness?;
            self.read_objects(&mut found, revision).await?;
            if let Some(loss) = loss_of(&found, known) {
                return Err(self.refuse(loss, &found, known).await);
            } else if found.version.is_lost {
                return Err(marked_lost(&found));
            } else if found.is_incomplete() {
                // Every node can detect this for itself, so it need not be recorded in etcd.
                return Err(StoreError::Unusable(Loss::Incomplete.describe(STORE)));
            }
            self.has_followed.store(true, Relaxed);
            if found.version.id.is_some() && found.version.counted_objects().is_some() {
                return Ok((found, revision));
            }
            match self.identify(&found).await {
                Ok(()) | Err(StoreError::Conflict) => {}
                // With a read-only role or a full etcd, leave the identity for a later attempt.
                Err(StoreError::Unusable(_) | StoreError::Full(_)) => return Ok((found, revision)),
                Err(error) => return Err(error),
            }
        }
        Err(StoreError::Unavailable(
            "the store changes too often to be given an identity".to_owned(),
        ))
    }

    /// Records the loss in etcd, and returns its error. If recording fails, the next read retries.
    async fn refuse(&self, loss: Loss, found: &Contents, known: &Contents) -> StoreError {
        // Right after a settings change, a different store may be another deployment's, reached by
        // mistake. Do not mark that one as lost.
        if !found.version.is_lost && (loss != Loss::Swapped || self.has_followed.load(Relaxed)) {
            // Keep the found store's id, so that if it replaced ours, its own nodes see the loss as
            // theirs.
            let id = found.version.id.or(known.version.id);
            let marked = StoreVersion { id, is_lost: true, ..known.version.clone() };
            let operations = vec![self.layout.put_identity(&marked)];
            let _ = self.client.transact(self.layout.unchanged_since(found), operations).await;
        }
        StoreError::Unusable(loss.describe(STORE))
    }

    /// Writes the count, and the identity if it is missing. If nodes race, one succeeds. A new
    /// store gets its head in the same transaction, so an identity without a head always means a
    /// loss.
    async fn identify(&self, found: &Contents) -> Result<(), StoreError> {
        let (layout, is_new) = (&self.layout, found.revision == 0);
        let mut version = if is_new { found.version.next() } else { found.version.clone() };
        let mut puts = vec![layout.put_count(version.writes, found.entries.len())];
        if version.id.is_none() {
            version.id = Some(new_id());
            puts.push(layout.put_identity(&version));
        }
        puts.extend(is_new.then(|| layout.put_head(&version, found)));
        self.client.transact(layout.unchanged_since(found), puts).await?;
        if is_new {
            tracing::info!(prefix = layout.prefix, "made a new store");
        }
        Ok(())
    }
}

/// The error for a store marked as lost, when this node itself sees nothing missing.
fn marked_lost(found: &Contents) -> StoreError {
    let loss = if found.revision == 0 { Loss::Emptied } else { Loss::RolledBack };
    StoreError::MarkedLost(loss.describe(STORE))
}
