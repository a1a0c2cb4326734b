//! Gives a store its identity, and refuses one that has lost what this node knew.
//!
//! A node that starts cannot tell an emptied etcd from a new one. So a running node that sees a loss
//! writes that down, and then no node starts or writes until an operator has imported or reset.

use super::Etcd;
use crate::store::stamp::{Loss, new_id};
use crate::store::{Contents, Stamp, StoreError};
use std::sync::atomic::Ordering::Relaxed;

/// Each further try follows another node's write.
const TRIES: usize = 5;
const STORE: &str = "the store in etcd";

fn loss_of(found: &Contents, known: &Contents) -> Option<Loss> {
    if known.is_blank() || known.stamp.is_lost {
        return None;
    }
    let (now, before) = (&found.stamp, &known.stamp);
    // A deletion in a full etcd leaves no mark, and removes the count.
    let has_our_last_change = now.mark_at(before.writes).is_some()
        && (1..=now.count.revision).contains(&before.count.revision);
    // Without that proof, an object that has come back still gives a restore away.
    let has_returned = || {
        let mut early = found.entries.iter().filter(|(_, entry)| entry.modified <= known.revision);
        now.imported == before.imported
            && !has_our_last_change
            && early.any(|(key, entry)| known.entries.get(key) != Some(entry))
    };
    now.loss_since(before).or_else(|| has_returned().then_some(Loss::SetBack))
}

impl Etcd {
    /// The contents, and the revision of all of etcd at which they were read.
    pub(super) async fn read_trusted(
        &self,
        known: &Contents,
    ) -> Result<(Contents, i64), StoreError> {
        for _ in 0..TRIES {
            let (mut found, wholeness, revision) = self.read_stamp().await?;
            // Most losses show before the objects are read, which would happen every second.
            if let Some(loss) = loss_of(&found, known) {
                return Err(self.refuse(loss, &found, known).await);
            } else if found.stamp.is_lost && known.stamp.is_lost {
                return Err(discredited(&found));
            }
            wholeness?;
            self.read_objects(&mut found, revision).await?;
            if let Some(loss) = loss_of(&found, known) {
                return Err(self.refuse(loss, &found, known).await);
            } else if found.stamp.is_lost {
                return Err(discredited(&found));
            } else if found.is_incomplete() {
                // Every node can see this for itself, so it needs no note.
                return Err(StoreError::Unusable(Loss::Incomplete.describe(STORE)));
            }
            self.has_followed.store(true, Relaxed);
            if found.stamp.id.is_some() && found.stamp.counted_objects().is_some() {
                return Ok((found, revision));
            }
            match self.identify(&found).await {
                Ok(()) | Err(StoreError::Conflict) => {}
                // A node whose role can only read, or a full etcd, leaves it to a later one.
                Err(StoreError::Unusable(_) | StoreError::Full(_)) => return Ok((found, revision)),
                Err(error) => return Err(error),
            }
        }
        Err(StoreError::Unavailable(
            "the store changes too often to be given an identity".to_owned(),
        ))
    }

    /// Also notes the loss in etcd. If that fails, it is tried again with the next reading.
    async fn refuse(&self, loss: Loss, found: &Contents, known: &Contents) -> StoreError {
        // After a change of settings, another store may be another fleet's, reached by mistake.
        if !found.stamp.is_lost && (loss != Loss::Swapped || self.has_followed.load(Relaxed)) {
            // With its own id, the nodes of a store that took our place see that the note is of theirs.
            let id = found.stamp.id.or(known.stamp.id);
            let note = Stamp { id, is_lost: true, ..known.stamp.clone() };
            let operations = vec![self.layout.put_identity(&note)];
            let _ = self.client.transact(self.layout.still(found), operations).await;
        }
        StoreError::Unusable(loss.describe(STORE))
    }

    /// Puts the identity and the count, where they lack. Of several nodes that try at once, one
    /// succeeds. A new store gets its head at once, so that an identity without a head is always a loss.
    async fn identify(&self, found: &Contents) -> Result<(), StoreError> {
        let (layout, is_new) = (&self.layout, found.revision == 0);
        let mut stamp = if is_new { found.stamp.next() } else { found.stamp.clone() };
        let mut puts = vec![layout.put_count(stamp.writes, found.entries.len())];
        if stamp.id.is_none() {
            stamp.id = Some(new_id());
            puts.push(layout.put_identity(&stamp));
        }
        puts.extend(is_new.then(|| layout.put_head(&stamp)));
        self.client.transact(layout.still(found), puts).await?;
        if is_new {
            tracing::info!(prefix = layout.prefix, "made a new store");
        }
        Ok(())
    }
}

/// For a store with a note of a loss, in which this node misses nothing that it knew.
fn discredited(found: &Contents) -> StoreError {
    let loss = if found.revision == 0 { Loss::Emptied } else { Loss::SetBack };
    StoreError::Discredited(loss.describe(STORE))
}
