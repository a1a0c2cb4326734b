//! Atomic import into etcd, of contents that may be far larger than one transaction.
//!
//! The objects are staged in a new folder (a key prefix) that no node reads. One small transaction
//! then points the head at it and deletes the old objects. A failure before that changes no object.

use super::calls::{MAX_OPERATIONS, delete, nested, only, put, written_at};
use super::keyspace::Etcd;
use crate::store::version::new_id;
use crate::store::{Contents, Entry, Key, StoreError, StoreVersion};
use futures_util::TryFutureExt;

/// Below etcd's limit on a request, which is 1.5 MiB.
const BATCH_BYTES: usize = 1 << 20;
/// The most attempts. A retry is needed only after another node's write.
const TRIES: usize = 100;

fn overtaken() -> StoreError {
    StoreError::Unavailable("another import has begun; run one at a time".to_owned())
}

impl Etcd {
    pub(super) async fn import(&self, contents: &Contents) -> Result<(), StoreError> {
        let folder = new_id();
        let unchanged = |error| StoreError::Unusable(format!("nothing was imported: {error}"));
        let staged = async {
            let lock = self.lock(folder).await?;
            self.stage(folder, lock, contents).await.map(|()| lock)
        };
        let outcome = match staged.await {
            Err(error) => {
                let _ = self.roll_back(folder).await;
                Err(unchanged(error))
            }
            Ok(lock) => match self.switch(folder, lock, contents).await {
                Ok(()) => Ok(()),
                // Try twice, since the first attempt may still use the broken connection.
                Err(error) => {
                    match self.roll_back(folder).or_else(|_| self.roll_back(folder)).await {
                        Ok(true) => Err(unchanged(error)),
                        Ok(false) => Ok(()),
                        Err(_) => Err(StoreError::Unavailable(format!(
                            "{error}. Either all objects were imported or none, so run it again"
                        ))),
                    }
                }
            },
        };
        let bytes = contents.entries.values().map(|entry| entry.json.len()).sum();
        self.note_written(contents.entries.len(), bytes, Some(contents)).await;
        outcome
    }

    /// Takes the import lock, which aborts any other import, and deletes the leftovers of
    /// interrupted ones. Returns the lock's revision.
    async fn lock(&self, folder: u64) -> Result<u64, StoreError> {
        for _ in 0..TRIES {
            let found = self.read_metadata().await?.contents;
            let leftovers = self.layout.other_objects(found.version.folder).into_iter().map(delete);
            let lock = put(self.layout.lock(), folder.to_string().into());
            // Without a head, the folder in use is unknown, so delete none.
            let operations = leftovers.filter(|_| found.revision > 0).chain([lock]).collect();
            match self.client.transact(self.layout.unchanged_since(&found), operations).await {
                Err(StoreError::Conflict) => {}
                outcome => return outcome,
            }
        }
        Err(StoreError::Conflict)
    }

    async fn stage(&self, folder: u64, lock: u64, contents: &Contents) -> Result<(), StoreError> {
        let objects: Vec<(&Key, &Entry)> = contents.entries.iter().collect();
        let key_of = |key: &Key| self.layout.object(Some(folder), key);
        let (mut rest, mut most) = (objects.as_slice(), MAX_OPERATIONS);
        while let Some((first, _)) = rest.first() {
            let mut bytes = 0;
            let fitting = rest.iter().take(most).take_while(|(key, entry)| {
                bytes += key_of(key).len() + entry.json.len();
                bytes <= BATCH_BYTES
            });
            let (batch, later) = rest.split_at(fitting.count().max(1));
            let puts =
                batch.iter().map(|(key, entry)| put(key_of(key), entry.json.as_bytes().into()));
            let is_ours = vec![written_at(self.layout.lock(), lock)];
            match self.client.transact(is_ours, nested(puts)).await {
                Ok(_) => rest = later,
                // This etcd has lower limits than the defaults, so halve the batch.
                Err(StoreError::TooLarge(_)) if batch.len() > 1 => most = batch.len() / 2,
                Err(StoreError::TooLarge(why)) => {
                    return Err(StoreError::TooLarge(format!("{first} is too large for {why}")));
                }
                Err(StoreError::Conflict) => return Err(overtaken()),
                Err(error) => return Err(error),
            }
        }
        Ok(())
    }

    async fn switch(&self, folder: u64, lock: u64, contents: &Contents) -> Result<(), StoreError> {
        let layout = &self.layout;
        for _ in 0..TRIES {
            let found = self.read_metadata().await?.contents;
            let version = StoreVersion {
                id: found.version.id.or_else(|| Some(new_id())),
                imported: found.version.next_import(),
                is_lost: false,
                folder: Some(folder),
                ..found.version.next()
            };
            let earlier =
                layout.other_objects(Some(folder)).into_iter().chain([only(layout.lock())]);
            let puts = [
                layout.put_head(&version, contents),
                layout.put_identity(&version),
                layout.put_count(version.writes, contents.entries.len()),
            ];
            let conditions =
                [layout.unchanged_since(&found), vec![written_at(layout.lock(), lock)]].concat();
            let operations = earlier.map(delete).chain(puts).collect();
            match self.client.transact_once(conditions, operations).await {
                Err(StoreError::Conflict) if self.holds_lock(folder).await? => {}
                Err(StoreError::Conflict) => return Err(overtaken()),
                outcome => return outcome.map(drop),
            }
        }
        Err(StoreError::Conflict)
    }

    async fn holds_lock(&self, folder: u64) -> Result<bool, StoreError> {
        let (lock, _) = self.client.get(self.layout.lock(), 0).await?;
        Ok(lock.is_some_and(|lock| lock.value == folder.to_string().as_bytes()))
    }

    /// Rolls back an import by deleting its folder. Returns false if the switch did commit, and
    /// only its response was lost.
    async fn roll_back(&self, folder: u64) -> Result<bool, StoreError> {
        // Release the lock first, so that a switch still in flight fails.
        if self.holds_lock(folder).await? {
            self.client.remove(only(self.layout.lock())).await?;
        }
        if self.read_metadata().await?.contents.version.folder == Some(folder) {
            return Ok(false);
        }
        // If this fails, the next import deletes the leftovers.
        let _ = self.client.remove(self.layout.objects(Some(folder))).await;
        Ok(true)
    }
}
