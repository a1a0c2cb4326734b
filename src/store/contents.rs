//! What a store holds, the writes that change it, and the version of their format.

use super::error::StoreError;
use super::key::Key;
use super::version::StoreVersion;
use imbl::{OrdMap, OrdSet};
use std::sync::Arc;

/// The format version of a store file, of an export, and of an etcd store until its first import. A
/// release reads its own format and all earlier ones.
pub const FORMAT: u64 = 1;

pub fn check_format(format: u64, newest: u64, what: &str) -> Result<(), StoreError> {
    if (1..=newest).contains(&format) {
        return Ok(());
    }
    Err(StoreError::Unusable(format!(
        "{what} has format {format}, and this release reads format {newest}; upgrade ezauthz"
    )))
}

pub fn parse_key(path: &str) -> Result<Key, StoreError> {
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
    pub version: StoreVersion,
}

/// A copy of everything in a store. Cheap to clone, since clones share structure.
#[derive(Clone, Default)]
pub struct Contents {
    /// The revision of the last write. Zero if there has been none.
    pub revision: u64,
    pub entries: OrdMap<Key, Entry>,
    /// The keys in etcd that belong to no known collection.
    pub unknown: OrdSet<Arc<str>>,
    pub version: StoreVersion,
}

impl Contents {
    /// Whether the store is unused: no object written, and no import. Creating a store can count as
    /// one write.
    pub fn is_blank(&self) -> bool {
        self.entries.is_empty() && self.version.writes <= 1 && self.version.imported == 0
    }

    /// Whether a node has marked the store as lost, or it has fewer objects than its recorded
    /// count.
    pub fn has_lost_writes(&self) -> bool {
        self.version.is_lost || self.is_incomplete()
    }

    pub(super) fn is_incomplete(&self) -> bool {
        self.version.counted_objects().is_some_and(|counted| self.entries.len() < counted)
    }

    #[must_use]
    pub fn with(&self, write: Write) -> Self {
        Self { version: write.version, ..self.after(write.revision, &write.changes) }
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
    pub(super) fn as_changes(&self) -> Vec<Change> {
        self.entries.iter().map(|(key, entry)| (key.clone(), Some(entry.json.clone()))).collect()
    }

    /// The entries in `start`'s collection whose ids begin with `start`'s id.
    pub fn under(&self, start: Key) -> impl Iterator<Item = (&Key, &Entry)> {
        self.entries.range(start.clone()..).take_while(move |(key, _)| key.starts_with(&start))
    }
}
