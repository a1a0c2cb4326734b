//! The etcd store, which several nodes can share.
//!
//! Every write also puts the head key, and commits only if the head is unchanged since the writer
//! read it (compare-and-swap). So each write is validated against all earlier ones, from any node.

mod calls;
mod client;
mod compaction;
mod failure;
mod import;
mod keyspace;
mod layout;
mod logouts;
mod proto;
mod trust;

pub use client::{EtcdSettings, EtcdTls};
pub use keyspace::Etcd;

use super::version::Count;
use super::{Change, Contents, Key, ObjectStore, StoreError, StoreVersion, WatchEvent, Write};
use crate::model::logouts::{Batch, Logouts};
use calls::{MAX_OPERATIONS, delete, nested, only, put};
use keyspace::{Metadata, text};
use layout::Head;
use proto::watch_response::Event;
use tokio::sync::mpsc;

fn closed() -> StoreError {
    StoreError::Unavailable("etcd closed the watch".to_owned())
}

fn read_again(cause: &str) -> StoreError {
    StoreError::Unavailable(format!("{cause}, so the keys are read again"))
}

impl Etcd {
    /// Turns the events of one revision into a write. `None` if they do not affect the current
    /// objects.
    fn write_of(
        &self,
        events: &[Event],
        known: &StoreVersion,
    ) -> Result<Option<Write>, StoreError> {
        let (root, _) = self.layout.objects(known.folder);
        let (head_key, identity_key, count_key) =
            (self.layout.head(), self.layout.identity(), self.layout.count());
        let foreign = || read_again("a key has changed outside a write");
        let (mut head, mut count, mut changes) = (None, None, Vec::new());
        for (is_delete, pair) in
            events.iter().filter_map(|it| Some((it.is_delete, it.kv.as_ref()?)))
        {
            if pair.key == identity_key {
                return Err(read_again("the store's identity has changed"));
            } else if pair.key == head_key {
                head = Some(Some(pair).filter(|_| !is_delete).ok_or_else(foreign)?);
            } else if pair.key == count_key {
                count = Some(Count::of(Some(pair).filter(|_| !is_delete))?);
            } else if let Some(path) = pair.key.strip_prefix(root.as_slice()) {
                let key = Key::parse(&text(path)).ok_or_else(foreign)?;
                changes.push((key, (!is_delete).then(|| text(&pair.value))));
            }
        }
        let Some(pair) = head else {
            return if changes.is_empty() && count.is_none() { Ok(None) } else { Err(foreign()) };
        };
        let head = Head::of(pair)?;
        head.check_whole()?;
        let version = StoreVersion { count: count.unwrap_or(known.count), ..known.at(pair, head) };
        if version.folder != known.folder {
            return Err(read_again("the objects have moved"));
        }
        Ok(Some(Write { revision: pair.mod_revision.cast_unsigned(), changes, version }))
    }

    async fn send_events(
        &self,
        known: &Contents,
        sender: &mpsc::Sender<WatchEvent>,
    ) -> Result<(), StoreError> {
        let (contents, revision) = self.read_trusted(known).await?;
        let mut watch = self.client.watch_after(self.layout.all(), revision).await?;
        let mut version = contents.version.clone();
        let _ = sender.send(WatchEvent::Whole(contents)).await;
        let following = async {
            while let Some(events) = self.client.next_events(&mut watch).await? {
                let revision = |event: &Event| event.kv.as_ref().map(|pair| pair.mod_revision);
                let (mut writes, mut outcome) = (Vec::new(), Ok(()));
                for events in events.chunk_by(|one, next| revision(one) == revision(next)) {
                    match self.write_of(events, &version) {
                        Ok(None) => {}
                        Ok(Some(write)) => {
                            version = write.version.clone();
                            writes.push(write);
                        }
                        Err(error) => {
                            outcome = Err(error);
                            break;
                        }
                    }
                }
                // Send these even if an error follows: they may be the last writes that this node
                // sees.
                let _ = sender.send(WatchEvent::Written(writes)).await;
                outcome?;
            }
            Ok(())
        };
        tokio::select! {
            outcome = following => outcome,
            never = self.probe() => match never {},
        }
    }

    /// Deletes objects one by one, because a full etcd refuses transactions and a revocation must
    /// not wait for an operator. No put can interleave, since etcd is full. The count key goes
    /// first, so that the deletes do not look like data loss, and dependents go before their
    /// dependencies. Every node then reads the keys again.
    async fn delete_singly(
        &self,
        known: &Contents,
        changes: &[Change],
    ) -> Result<Write, StoreError> {
        self.client.remove(only(self.layout.count())).await?;
        for (key, _) in changes.iter().rev() {
            self.client.remove(only(self.layout.object(known.version.folder, key))).await?;
        }
        let version = StoreVersion { count: Count::default(), ..known.version.clone() };
        Ok(Write { revision: known.revision, changes: changes.into(), version })
    }
}

#[async_trait::async_trait]
impl ObjectStore for Etcd {
    async fn read(&self) -> Result<Contents, StoreError> {
        let Metadata { mut contents, wholeness, revision } = self.read_metadata().await?;
        wholeness?;
        self.read_objects(&mut contents, revision).await.map(|()| contents)
    }

    async fn latest(&self, known: &Contents) -> Result<Option<u64>, StoreError> {
        let (revision, version) = match self.client.get(self.layout.head(), 0).await?.0 {
            Some(pair) => {
                let head = Head::of(&pair)?;
                head.check_whole()?;
                (pair.mod_revision.cast_unsigned(), known.version.at(&pair, head))
            }
            None => (0, StoreVersion::default()),
        };
        if revision < known.revision || (revision == known.revision && version != known.version) {
            return Err(read_again("etcd has gone back to an older state"));
        }
        Ok(Some(revision))
    }

    async fn commit(&self, known: &Contents, changes: &[Change]) -> Result<Write, StoreError> {
        if changes.len() > MAX_OPERATIONS {
            let message =
                format!("one write to etcd can change {MAX_OPERATIONS} objects; change fewer");
            return Err(StoreError::TooLarge(message));
        }
        let version = known.version.next();
        let mut operations = nested(changes.iter().map(|(key, json)| {
            let key = self.layout.object(version.folder, key);
            match json {
                Some(json) => put(key, json.as_bytes().into()),
                None => delete(only(key)),
            }
        }));
        let after = known.after(0, changes);
        let (writes, objects) = (version.writes, after.entries.len());
        operations.extend([
            self.layout.put_head(&version, &after),
            self.layout.put_count(writes, objects),
        ]);
        let outcome =
            self.client.transact_once(self.layout.unchanged_since(known), operations).await;
        compaction::note_outcome(&outcome);
        if matches!(outcome, Err(StoreError::Full(_))) && changes.iter().all(|it| it.1.is_none()) {
            return self.delete_singly(known, changes).await;
        }
        let revision = outcome?;
        let bytes = changes.iter().filter_map(|(_, json)| json.as_deref()).map(str::len).sum();
        // Add one key for the count, and two for the head, whose marks make it about twice as
        // large.
        self.note_written(changes.len() + 3, bytes, Some(known)).await;
        let version = StoreVersion { count: Count { writes, objects, revision }, ..version };
        Ok(Write { revision, changes: changes.into(), version })
    }

    async fn replace(&self, contents: &Contents) -> Result<(), StoreError> {
        self.import(contents).await
    }

    async fn watch(&self, known: &Contents, events: &mpsc::Sender<WatchEvent>) -> StoreError {
        self.send_events(known, events).await.err().unwrap_or_else(closed)
    }

    async fn read_logouts(&self, logouts: &Logouts) -> Result<(), StoreError> {
        self.learn_logouts(logouts).await.map(drop)
    }

    async fn add_logouts(&self, batch: &Batch) -> Result<(), StoreError> {
        self.put_logouts(batch).await
    }

    async fn watch_logouts(&self, logouts: &Logouts) -> StoreError {
        self.follow_logouts(logouts).await.err().unwrap_or_else(closed)
    }
}
