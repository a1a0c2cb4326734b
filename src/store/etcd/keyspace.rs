//! The handle on a store's keys in etcd, and how its contents are read from them.

use super::client::{Client, EtcdSettings};
use super::layout::{Head, Layout};
use super::proto::KeyValue;
use crate::store::version::Count;
use crate::store::{Contents, Entry, Key, StoreError, StoreVersion};
use std::sync::Arc;
use std::sync::atomic::Ordering::Relaxed;
use std::sync::atomic::{AtomicBool, AtomicUsize};

/// etcd's approximate overhead per key.
pub const KEY_BYTES: usize = 256;

pub struct Etcd {
    pub(super) client: Client,
    pub(super) layout: Layout,
    pub(super) compacts: bool,
    pub(super) usage: Usage,
    /// Whether this node has read and trusted a store with these settings.
    pub(super) has_followed: AtomicBool,
}

/// How much space this store takes in etcd, which decides when to compact.
#[derive(Default)]
pub struct Usage {
    /// Bytes written by this node and not yet added to the count that all nodes share.
    pub(super) uncounted: AtomicUsize,
    /// The approximate size of the store's current objects, in bytes.
    pub(super) live: AtomicUsize,
    pub(super) has_warned: AtomicBool,
}

impl Usage {
    pub fn measure(&self, contents: &Contents) {
        let sizes = contents.entries.values().map(|entry| entry.json.len() + KEY_BYTES);
        self.live.store(sizes.sum(), Relaxed);
    }
}

/// What the metadata keys hold.
pub struct Metadata {
    /// The contents, without objects.
    pub contents: Contents,
    /// An error if an in-place import is unfinished.
    pub wholeness: Result<(), StoreError>,
    /// etcd's global revision.
    pub revision: i64,
}

pub fn text(bytes: &[u8]) -> Arc<str> {
    String::from_utf8_lossy(bytes).into()
}

impl Etcd {
    pub fn new(settings: &EtcdSettings) -> Result<Self, StoreError> {
        Ok(Self {
            client: Client::new(settings)?,
            layout: Layout { prefix: settings.prefix.clone() },
            compacts: settings.compacts,
            usage: Usage::default(),
            has_followed: AtomicBool::new(false),
        })
    }

    pub(super) async fn read_metadata(&self) -> Result<Metadata, StoreError> {
        let (head, revision) = self.client.get(self.layout.head(), 0).await?;
        let (identity, _) = self.client.get(self.layout.identity(), revision).await?;
        let (count, _) = self.client.get(self.layout.count(), revision).await?;
        let count = Count::of(count.as_ref())?;
        let version = StoreVersion { count, ..StoreVersion::of_identity(identity.as_ref())? };
        let mut contents = Contents::default();
        let Some(pair) = head else {
            contents.version = StoreVersion { is_lost: identity.is_some(), ..version };
            return Ok(Metadata { contents, wholeness: Ok(()), revision });
        };
        let head = Head::of(&pair)?;
        let wholeness = head.check_whole();
        (contents.revision, contents.version) =
            (pair.mod_revision.cast_unsigned(), version.at(&pair, head));
        Ok(Metadata { contents, wholeness, revision })
    }

    /// Reads the objects into `contents`, as of etcd's global `revision`.
    pub(super) async fn read_objects(
        &self,
        contents: &mut Contents,
        revision: i64,
    ) -> Result<(), StoreError> {
        let (keys, head) = (self.layout.objects(contents.version.folder), self.layout.head());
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
        self.usage.measure(contents);
        Ok(())
    }
}
