//! The etcd store, which several nodes can share.
//!
//! Every write also puts the head key, and commits only if the head is unchanged since the writer
//! read it (compare-and-swap). So each write is validated against all earlier ones, from any node.

mod calls;
mod client;
mod import;
mod layout;
mod logouts;
mod space;
mod trust;

#[allow(clippy::pedantic, clippy::restriction, clippy::style, reason = "generated")]
mod proto {
    tonic::include_proto!("etcdserverpb");
}

use super::stamp::Count;
use super::{
    Change, Contents, Entry, Key, ObjectStore, StoreError, StoreVersion, WatchEvent, Write,
};
use crate::base::secret::Secret;
use crate::model::logouts::{Batch, Logouts};
use calls::{MAX_OPERATIONS, delete, nested, only, put};
use client::Client;
use layout::{Head, Layout};
use proto::KeyValue;
use proto::watch_response::Event;
use space::Space;
use std::sync::Arc;
use std::sync::atomic::AtomicBool;
use tokio::sync::mpsc;

#[derive(Clone, PartialEq, Eq)]
pub struct EtcdSettings {
    pub endpoints: Vec<url::Url>,
    /// The prefix of all keys, without a trailing `/`.
    pub prefix: String,
    /// A user and a password.
    pub login: Option<(String, Secret)>,
    pub tls: EtcdTls,
    pub compacts: bool,
}

/// TLS material for connecting to etcd, as PEM text.
#[derive(Clone, Default, PartialEq, Eq)]
pub struct EtcdTls {
    pub ca: Option<String>,
    /// The client certificate and its key.
    pub identity: Option<(String, Secret)>,
}

pub struct Etcd {
    client: Client,
    layout: Layout,
    compacts: bool,
    space: Space,
    /// Whether this node has read and trusted a store with these settings.
    has_followed: AtomicBool,
}

fn closed() -> StoreError {
    StoreError::Unavailable("etcd closed the watch".to_owned())
}

fn read_again(cause: &str) -> StoreError {
    StoreError::Unavailable(format!("{cause}, so the keys are read again"))
}

fn text(bytes: &[u8]) -> Arc<str> {
    String::from_utf8_lossy(bytes).into()
}

impl Etcd {
    pub fn new(settings: &EtcdSettings) -> Result<Self, StoreError> {
        Ok(Self {
            client: Client::new(settings)?,
            layout: Layout { prefix: settings.prefix.clone() },
            compacts: settings.compacts,
            space: Space::default(),
            has_followed: AtomicBool::new(false),
        })
    }

    /// Reads only the metadata keys. Returns the contents without objects, an error if an in-place
    /// import is unfinished, and etcd's global revision.
    async fn read_stamp(&self) -> Result<(Contents, Result<(), StoreError>, i64), StoreError> {
        let (head, revision) = self.client.get(self.layout.head(), 0).await?;
        let (identity, _) = self.client.get(self.layout.identity(), revision).await?;
        let (count, _) = self.client.get(self.layout.count(), revision).await?;
        let count = Count::of(count.as_ref())?;
        let stamp = StoreVersion { count, ..StoreVersion::of_identity(identity.as_ref())? };
        let mut contents = Contents::default();
        let Some(pair) = head else {
            contents.stamp = StoreVersion { is_lost: identity.is_some(), ..stamp };
            return Ok((contents, Ok(()), revision));
        };
        let head = Head::of(&pair)?;
        let wholeness = head.check_whole();
        (contents.revision, contents.stamp) =
            (pair.mod_revision.cast_unsigned(), stamp.at(&pair, head));
        Ok((contents, wholeness, revision))
    }

    /// Reads the objects into `contents`, as of etcd's global `revision`.
    async fn read_objects(&self, contents: &mut Contents, revision: i64) -> Result<(), StoreError> {
        let (keys, head) = (self.layout.objects(contents.stamp.folder), self.layout.head());
        let root = keys.0.len();
        let take = |page: &[KeyValue]| {
            for pair in page.iter().filter(|pair| pair.key != head) {
                let [created, modified] =
                    [pair.create_revision, pair.mod_revision].map(i64::cast_unsigned);
                let path = text(pair.key.get(root..).unwrap_or_default());
                if let Some(key) = Key::parse(&path) {
                    contents
                        .entries
                        .insert(key, Entry { json: text(&pair.value), created, modified });
                } else {
                    contents.unknown.insert(path);
                }
            }
        };
        self.client.read_pages(keys, revision, take).await?;
        self.space.measure(contents);
        Ok(())
    }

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
        let stamp = StoreVersion { count: count.unwrap_or(known.count), ..known.at(pair, head) };
        if stamp.folder != known.folder {
            return Err(read_again("the objects have moved"));
        }
        Ok(Some(Write { revision: pair.mod_revision.cast_unsigned(), changes, stamp }))
    }

    async fn send_news(
        &self,
        known: &Contents,
        news: &mpsc::Sender<WatchEvent>,
    ) -> Result<(), StoreError> {
        let (contents, revision) = self.read_trusted(known).await?;
        let mut watch = self.client.watch_after(self.layout.all(), revision).await?;
        let mut stamp = contents.stamp.clone();
        let _ = news.send(WatchEvent::Whole(contents)).await;
        let following = async {
            while let Some(events) = self.client.next_events(&mut watch).await? {
                let revision = |event: &Event| event.kv.as_ref().map(|pair| pair.mod_revision);
                let (mut writes, mut outcome) = (Vec::new(), Ok(()));
                for events in events.chunk_by(|one, next| revision(one) == revision(next)) {
                    match self.write_of(events, &stamp) {
                        Ok(None) => {}
                        Ok(Some(write)) => {
                            stamp = write.stamp.clone();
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
                let _ = news.send(WatchEvent::Written(writes)).await;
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
            self.client.remove(only(self.layout.object(known.stamp.folder, key))).await?;
        }
        let stamp = StoreVersion { count: Count::default(), ..known.stamp.clone() };
        Ok(Write { revision: known.revision, changes: changes.into(), stamp })
    }
}

#[async_trait::async_trait]
impl ObjectStore for Etcd {
    async fn read(&self) -> Result<Contents, StoreError> {
        let (mut contents, wholeness, revision) = self.read_stamp().await?;
        wholeness?;
        self.read_objects(&mut contents, revision).await.map(|()| contents)
    }

    async fn latest(&self, known: &Contents) -> Result<Option<u64>, StoreError> {
        let (revision, stamp) = match self.client.get(self.layout.head(), 0).await?.0 {
            Some(pair) => {
                let head = Head::of(&pair)?;
                head.check_whole()?;
                (pair.mod_revision.cast_unsigned(), known.stamp.at(&pair, head))
            }
            None => (0, StoreVersion::default()),
        };
        if revision < known.revision || (revision == known.revision && stamp != known.stamp) {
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
        let stamp = known.stamp.next();
        let mut operations = nested(changes.iter().map(|(key, json)| {
            let key = self.layout.object(stamp.folder, key);
            match json {
                Some(json) => put(key, json.as_bytes().into()),
                None => delete(only(key)),
            }
        }));
        let (writes, objects) = (stamp.writes, known.after(0, changes).entries.len());
        operations.extend([self.layout.put_head(&stamp), self.layout.put_count(writes, objects)]);
        let outcome = self.client.transact_once(self.layout.still(known), operations).await;
        space::note_outcome(&outcome);
        if matches!(outcome, Err(StoreError::Full(_))) && changes.iter().all(|it| it.1.is_none()) {
            return self.delete_singly(known, changes).await;
        }
        let revision = outcome?;
        let bytes = changes.iter().filter_map(|(_, json)| json.as_deref()).map(str::len).sum();
        // Add one key for the count, and two for the head, whose marks make it about twice as
        // large.
        self.note_written(changes.len() + 3, bytes, Some(known)).await;
        let stamp = StoreVersion { count: Count { writes, objects, revision }, ..stamp };
        Ok(Write { revision, changes: changes.into(), stamp })
    }

    async fn replace(&self, contents: &Contents) -> Result<(), StoreError> {
        self.import(contents).await
    }

    async fn watch(&self, known: &Contents, news: &mpsc::Sender<WatchEvent>) -> StoreError {
        self.send_news(known, news).await.err().unwrap_or_else(closed)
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
