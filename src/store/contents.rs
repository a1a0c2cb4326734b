//! What a store holds, the writes that change it, and the version of their format.

use super::error::StoreError;
use super::key::{Collection, Key};
use super::version::StoreVersion;
use imbl::ordmap::DiffItem;
use imbl::{OrdMap, OrdSet};
use std::sync::Arc;

/// The format version of a store file, of an export, and of an etcd store until its first import. A
/// release reads its own format and all earlier ones.
pub const FIRST_FORMAT: u64 = 1;
/// The version of any of them while it has a revocation or a flush. A release that predates those
/// must not open it, since it would admit the revoked callers.
pub const NEWEST_FORMAT: u64 = 3;

/// Memory estimates: of an entry besides its JSON, and of the map's nodes that one change copies.
const ENTRY_BYTES: usize = 128;
const CHANGE_BYTES: usize = 4096;

pub fn check_format(format: u64, what: &str) -> Result<(), StoreError> {
    if (FIRST_FORMAT..=NEWEST_FORMAT).contains(&format) {
        return Ok(());
    }
    Err(StoreError::Unusable(format!(
        "{what} has format {format}, and this release reads format {NEWEST_FORMAT}; upgrade ezauthz"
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

    /// The oldest format that can hold these contents.
    pub(super) fn format(&self) -> u64 {
        let has = |collection: Collection| self.under(collection.key("")).next().is_some();
        if Collection::NEWEST.into_iter().any(has) { NEWEST_FORMAT } else { FIRST_FORMAT }
    }

    /// What a backup holds. A flush concerns only the nodes that are running.
    #[must_use]
    pub fn without_flushes(&self) -> Self {
        let flushes = self.under(Collection::Flushes.key("")).map(|(key, _)| (key.clone(), None));
        self.after(self.revision, &flushes.collect::<Vec<_>>())
    }

    /// About how many bytes these contents hold that `later` does not share.
    pub fn bytes_beyond(&self, later: &Self) -> usize {
        let bytes = |entry: &Entry| ENTRY_BYTES + entry.json.len();
        // Contents that were read again may be equal, and yet share nothing.
        let is_copied = |(key, entry): (&Key, &Entry)| {
            let other = later.entries.get(key);
            other.is_some_and(|other| other == entry && !Arc::ptr_eq(&other.json, &entry.json))
        };
        if self.entries.iter().take(16).any(is_copied) {
            return self.entries.values().map(bytes).sum();
        }
        let replaced = self.entries.diff(&later.entries).map(|item| match item {
            DiffItem::Add(..) => CHANGE_BYTES,
            DiffItem::Remove(_, entry) | DiffItem::Update { old: (_, entry), .. } => {
                CHANGE_BYTES + bytes(entry)
            }
        });
        replaced.sum()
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
