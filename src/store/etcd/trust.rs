//! Gives a store its identity, and refuses one that has lost what this node knew.
//!
//! A node that starts cannot tell an emptied etcd from a new one. So a running node that sees a loss
//! writes that down, and then no node starts or writes until an operator has imported or reset.

use super::Etcd;
use crate::store::stamp::{Loss, new_id};
use crate::store::{Contents, Stamp, StoreError};

/// Each further try follows another node's write.
const TRIES: usize = 5;

fn loss_of(found: &Contents, known: &Contents) -> Option<Loss> {
    // Without the mark of our last write, an object that has come back still gives a restore away.
    let has_returned = || {
        let mut early = found.entries.iter().filter(|(_, entry)| entry.modified <= known.revision);
        found.stamp.imported == known.stamp.imported
            && found.stamp.mark_at(known.stamp.writes).is_none()
            && early.any(|(key, entry)| known.entries.get(key) != Some(entry))
    };
    if known.is_blank() {
        return None;
    }
    found.stamp.loss_since(&known.stamp).or_else(|| has_returned().then_some(Loss::SetBack))
}

impl Etcd {
    /// The contents, and the revision of all of etcd at which they were read.
    pub(super) async fn read_trusted(
        &self,
        known: &Contents,
    ) -> Result<(Contents, i64), StoreError> {
        for _ in 0..TRIES {
            let (mut found, wholeness, revision) = self.read_stamp().await?;
            // Before the objects too, since a refused store is looked at every second.
            self.check(&found, known).await.and(wholeness)?;
            self.read_objects(&mut found, revision).await?;
            self.check(&found, known).await?;
            if found.stamp.id.is_some() {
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

    async fn check(&self, found: &Contents, known: &Contents) -> Result<(), StoreError> {
        let loss = if found.stamp.is_lost {
            if found.revision == 0 { Loss::Emptied } else { Loss::SetBack }
        } else {
            let Some(loss) = loss_of(found, known) else { return Ok(()) };
            // Another store may be another fleet's, reached by mistake.
            if loss != Loss::Swapped {
                self.note_loss(found, &known.stamp).await;
            }
            loss
        };
        Err(StoreError::Unusable(loss.describe("the store in etcd")))
    }

    /// Of several nodes that try at once, one succeeds. A new store gets its head at once, so that an
    /// identity without a head is always a loss.
    async fn identify(&self, found: &Contents) -> Result<(), StoreError> {
        let (layout, is_new) = (&self.layout, found.revision == 0);
        let stamp = Stamp { id: Some(new_id()), ..found.stamp.next() };
        let puts = [layout.put_identity(&stamp)].into_iter();
        let puts = puts.chain(is_new.then(|| layout.put_head(&stamp))).collect();
        self.client.transact(layout.still(found), puts).await?;
        if is_new {
            tracing::info!(prefix = layout.prefix, "made a new store");
        }
        Ok(())
    }

    /// If this fails, it is tried again with the next reading.
    async fn note_loss(&self, found: &Contents, known: &Stamp) {
        let mark = self.layout.put_identity(&Stamp { is_lost: true, ..known.clone() });
        let _ = self.client.transact(self.layout.still(found), vec![mark]).await;
    }
}
