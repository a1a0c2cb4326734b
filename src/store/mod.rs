//! Persistence for the Admin API's objects and for logouts, in a local redb file or a shared etcd.
//!
//! May use: `base`, `clients`, `model`.

pub mod archive;
mod embedded;
mod etcd;
mod key;
mod logouts;
mod stamp;

pub use embedded::was_used;
pub use etcd::{EtcdSettings, EtcdTls};
pub use key::{CREDENTIALS, Collection, Key, check_id};
pub use logouts::LogoutSync;
pub use stamp::StoreVersion;

use crate::model::logouts::{Batch, Logouts};
use imbl::{OrdMap, OrdSet};
use std::path::PathBuf;
use std::sync::Arc;
use std::time::Duration;
use tokio::sync::mpsc;

/// The format version of a store file, of an export, and of an etcd store until its first import. A
/// release reads its own format and all earlier ones.
const FORMAT: u64 = 1;
/// Capacity of the watch's event channel. When it is full, the watch waits.
const MAX_NEWS: usize = 64;

#[derive(Clone, Debug, thiserror::Error)]
pub enum StoreError {
    /// A transient failure: a retry may succeed.
    #[error("{0}")]
    Unavailable(String),
    /// A failure that only an operator can fix.
    #[error("{0}")]
    Unusable(String),
    /// The store's file is missing or empty, so an import has nothing to discard.
    #[error("{0}")]
    Gone(String),
    /// Another node found that the store lost writes, so the state that this node read is
    /// incomplete.
    #[error("{0}")]
    Discredited(String),
    /// etcd has reached its quota.
    #[error("{0}")]
    Full(String),
    #[error("{0}")]
    TooLarge(String),
    #[error("another node wrote first")]
    Conflict,
}

fn check_format(format: u64, newest: u64, what: &str) -> Result<(), StoreError> {
    if (1..=newest).contains(&format) {
        return Ok(());
    }
    Err(StoreError::Unusable(format!(
        "{what} has format {format}, and this release reads format {newest}; upgrade ezauthz"
    )))
}

fn parse_key(path: &str) -> Result<Key, StoreError> {
    Key::parse(path).ok_or_else(|| {
        StoreError::Unusable(format!(
            "the store has the unknown key {path:?}; remove it, or upgrade ezauthz"
        ))
    })
}

#[derive(Clone, Debug, PartialEq, Eq)]
pub struct Entry {
    pub json: Arc<str>,
    /// The revision of the write that created the object.
    pub created: u64,
    pub modified: u64,
}

/// An object's new JSON, or `None` to delete it.
pub type Change = (Key, Option<Arc<str>>);

/// A committed set of changes.
pub struct Write {
    pub revision: u64,
    pub changes: Vec<Change>,
    pub stamp: StoreVersion,
}

/// A copy of everything in a store. Cheap to clone, since clones share structure.
#[derive(Clone, Default)]
pub struct Contents {
    /// The revision of the last write. Zero if there has been none.
    pub revision: u64,
    pub entries: OrdMap<Key, Entry>,
    /// The keys in etcd that belong to no known collection.
    pub unknown: OrdSet<Arc<str>>,
    pub stamp: StoreVersion,
}

impl Contents {
    /// Whether the store is unused: no object written, and no import. Creating a store can count as
    /// one write.
    pub fn is_blank(&self) -> bool {
        self.entries.is_empty() && self.stamp.writes <= 1 && self.stamp.imported == 0
    }

    /// Whether a node has marked the store as lost, or it has fewer objects than its recorded
    /// count.
    pub fn has_lost_writes(&self) -> bool {
        self.stamp.is_lost || self.is_incomplete()
    }

    fn is_incomplete(&self) -> bool {
        self.stamp.counted_objects().is_some_and(|counted| self.entries.len() < counted)
    }

    #[must_use]
    pub fn with(&self, write: Write) -> Self {
        Self { stamp: write.stamp, ..self.after(write.revision, &write.changes) }
    }

    /// Returns the contents after applying `changes` at `revision`.
    #[must_use]
    pub fn after(&self, revision: u64, changes: &[Change]) -> Self {
        let mut entries = self.entries.clone();
        for (key, json) in changes {
            let Some(json) = json.clone() else {
                entries.remove(key);
                continue;
            };
            let created = entries.get(key).map_or(revision, |entry| entry.created);
            entries.insert(key.clone(), Entry { json, created, modified: revision });
        }
        Self { revision, entries, ..self.clone() }
    }

    /// The changes that would build these contents from an empty store.
    fn as_changes(&self) -> Vec<Change> {
        self.entries.iter().map(|(key, entry)| (key.clone(), Some(entry.json.clone()))).collect()
    }

    /// The entries in `start`'s collection whose ids begin with `start`'s id.
    pub fn under(&self, start: Key) -> impl Iterator<Item = (&Key, &Entry)> {
        self.entries.range(start.clone()..).take_while(move |(key, _)| key.starts_with(&start))
    }
}

#[derive(Clone, PartialEq, Eq)]
pub enum StoreConfig {
    File(PathBuf),
    Etcd(Box<EtcdSettings>),
}

impl StoreConfig {
    /// Whether both name the same store, even if their connection settings differ.
    pub fn is_same_store(&self, other: &Self) -> bool {
        match (self, other) {
            (Self::Etcd(one), Self::Etcd(other)) => one.prefix == other.prefix,
            _ => self == other,
        }
    }
}

pub enum WatchEvent {
    /// The full contents. Always the first event, unless the watch fails at once.
    Whole(Contents),
    /// New writes, in order.
    Written(Vec<Write>),
    /// The watch has failed. Always the last event.
    Lost(StoreError),
}

#[async_trait::async_trait]
pub trait ObjectStore: Send + Sync {
    /// Reads the contents without changing anything, even if a server would refuse them.
    async fn read(&self) -> Result<Contents, StoreError>;

    /// The revision of the last write. `None` for a store that no other node can write.
    async fn latest(&self, known: &Contents) -> Result<Option<u64>, StoreError>;

    /// Commits the changes atomically and durably. Fails if there has been a write since `known`.
    async fn commit(&self, known: &Contents, changes: &[Change]) -> Result<Write, StoreError>;

    /// Atomically replaces all objects. Running nodes then trust the store again, whatever it had
    /// lost.
    async fn replace(&self, contents: &Contents) -> Result<(), StoreError>;

    /// Sends the contents, then every write, until it fails. Creates the store on first use, and
    /// refuses one that has lost writes since `known`.
    async fn watch(&self, known: &Contents, news: &mpsc::Sender<WatchEvent>) -> StoreError;

    /// Merges the stored logouts into `logouts`, which queues for saving any that the store lacks.
    async fn read_logouts(&self, logouts: &Logouts) -> Result<(), StoreError>;

    /// Saves a batch of logouts durably. Idempotent.
    async fn add_logouts(&self, batch: &Batch) -> Result<(), StoreError>;

    /// Merges the logouts that other nodes have saved, and keeps doing so until it fails.
    async fn watch_logouts(&self, logouts: &Logouts) -> StoreError;
}

/// Returns the store at `location`. It is opened lazily.
pub fn at(location: &StoreConfig) -> Result<Arc<dyn ObjectStore>, StoreError> {
    Ok(match location {
        StoreConfig::File(path) => Arc::new(embedded::Embedded::new(path.clone())),
        StoreConfig::Etcd(settings) => Arc::new(etcd::Etcd::new(settings)?),
    })
}

/// Spawns a watch that starts after `pause`, and runs until it fails or the receiver is dropped.
pub fn follow(
    store: Arc<dyn ObjectStore>,
    known: Contents,
    pause: Duration,
) -> mpsc::Receiver<WatchEvent> {
    let (news, received) = mpsc::channel(MAX_NEWS);
    tokio::spawn(async move {
        let watching = async {
            tokio::time::sleep(pause).await;
            news.send(WatchEvent::Lost(store.watch(&known, &news).await)).await
        };
        tokio::select! {
            _ = watching => {}
            () = news.closed() => {}
        }
    });
    received
}
