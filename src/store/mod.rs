//! Keeps what the Admin API writes, and logouts: in a file of this node's, or in a fleet's etcd.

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
pub use stamp::Stamp;

use crate::logouts::{Batch, Logouts};
use imbl::{OrdMap, OrdSet};
use std::path::PathBuf;
use std::sync::Arc;
use std::time::Duration;
use tokio::sync::mpsc;

/// Of a store file, of an export, and of etcd until an import. A release reads its own and every
/// earlier one.
const FORMAT: u64 = 1;
/// Beyond this many unread news, the watch waits.
const MAX_NEWS: usize = 64;

#[derive(Clone, Debug, thiserror::Error)]
pub enum StoreError {
    /// Asking again later may work.
    #[error("{0}")]
    Unavailable(String),
    /// It needs an operator.
    #[error("{0}")]
    Unusable(String),
    /// The store's file is missing or empty, so an import has nothing to discard.
    #[error("{0}")]
    Gone(String),
    /// Another node has found that the state which this one has read lacks writes.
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
    /// The revisions of its first and last write.
    pub created: u64,
    pub modified: u64,
}

/// An object's new JSON, or `None` to delete it.
pub type Change = (Key, Option<Arc<str>>);

/// Changes that a store has made.
pub struct Write {
    pub revision: u64,
    pub changes: Vec<Change>,
    pub stamp: Stamp,
}

/// Everything in a store. A clone is cheap, and shares what it does not change.
#[derive(Clone, Default)]
pub struct Contents {
    /// Of the last write. Zero if there has been none.
    pub revision: u64,
    pub entries: OrdMap<Key, Entry>,
    /// The paths in etcd that name no kind of object.
    pub unknown: OrdSet<Arc<str>>,
    pub stamp: Stamp,
}

impl Contents {
    /// Whether nobody has put an object in the store, nor imported any. Making a store can count as
    /// a write.
    pub fn is_blank(&self) -> bool {
        self.entries.is_empty() && self.stamp.writes <= 1 && self.stamp.imported == 0
    }

    /// Whether a node has noted a loss in the store, or it has fewer objects than it counted.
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

    /// As it is after a write with this revision.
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

    /// The write that makes it from an empty store.
    fn as_changes(&self) -> Vec<Change> {
        self.entries.iter().map(|(key, entry)| (key.clone(), Some(entry.json.clone()))).collect()
    }

    /// Those of one collection whose ids start with this key's.
    pub fn under(&self, start: Key) -> impl Iterator<Item = (&Key, &Entry)> {
        self.entries.range(start.clone()..).take_while(move |(key, _)| key.starts_with(&start))
    }
}

#[derive(Clone, PartialEq, Eq)]
pub enum Location {
    File(PathBuf),
    Etcd(Box<EtcdSettings>),
}

impl Location {
    /// Whether it is the same store, though perhaps reached in another way.
    pub fn is_same_store(&self, other: &Self) -> bool {
        match (self, other) {
            (Self::Etcd(one), Self::Etcd(other)) => one.prefix == other.prefix,
            _ => self == other,
        }
    }
}

pub enum News {
    /// Always the first, unless that is `Lost`.
    Whole(Contents),
    /// In order.
    Written(Vec<Write>),
    /// Always the last.
    Lost(StoreError),
}

#[async_trait::async_trait]
pub trait Store: Send + Sync {
    /// What the store has, even if no server would trust it. It changes nothing.
    async fn read(&self) -> Result<Contents, StoreError>;

    /// The revision of the last write, if other nodes can write too.
    async fn latest(&self, known: &Contents) -> Result<Option<u64>, StoreError>;

    /// Makes all changes or none, durably, unless there has been a write since `known`.
    async fn commit(&self, known: &Contents, changes: &[Change]) -> Result<Write, StoreError>;

    /// Leaves these objects and no others, or else changes none. Running nodes then trust the store,
    /// whatever it had lost.
    async fn replace(&self, contents: &Contents) -> Result<(), StoreError>;

    /// Sends the contents, and then every write, until it fails. It makes the store on its first
    /// use, and refuses one that has lost something of `known`.
    async fn watch(&self, known: &Contents, news: &mpsc::Sender<News>) -> StoreError;

    /// Adds the stored logouts to `logouts`, which then saves those that the store lacks.
    async fn read_logouts(&self, logouts: &Logouts) -> Result<(), StoreError>;

    /// Saves them durably. Saving one twice does no harm.
    async fn add_logouts(&self, batch: &Batch) -> Result<(), StoreError>;

    /// Adds those that other nodes have saved, and each that they save, until it fails.
    async fn watch_logouts(&self, logouts: &Logouts) -> StoreError;
}

/// Nothing is opened until it is used.
pub fn at(location: &Location) -> Result<Arc<dyn Store>, StoreError> {
    Ok(match location {
        Location::File(path) => Arc::new(embedded::Embedded::new(path.clone())),
        Location::Etcd(settings) => Arc::new(etcd::Etcd::new(settings)?),
    })
}

/// Watches the store after `pause`, for as long as the news are wanted.
pub fn follow(store: Arc<dyn Store>, known: Contents, pause: Duration) -> mpsc::Receiver<News> {
    let (news, received) = mpsc::channel(MAX_NEWS);
    tokio::spawn(async move {
        let watching = async {
            tokio::time::sleep(pause).await;
            news.send(News::Lost(store.watch(&known, &news).await)).await
        };
        tokio::select! {
            _ = watching => {}
            () = news.closed() => {}
        }
    });
    received
}
