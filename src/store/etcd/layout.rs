//! The store's key layout in etcd, and the values of its metadata keys.

use super::calls::{Keys, put, written_at};
use super::proto::{Compare, KeyValue, Operation};
use crate::store::contents::{FIRST_FORMAT, check_format};
use crate::store::version::Count;
use crate::store::{Contents, StoreError, StoreVersion};
use serde::{Deserialize, Serialize};

/// The format version of a store whose objects are in an import's folder (a key prefix). A release
/// that predates folders would see such a store as empty.
const FORMAT_WITH_FOLDER: u64 = 2;
const MAX_MARKS: usize = 32;

/// The value of the head key. Every write puts that key, so its etcd `version` counts the writes.
#[derive(Default, Deserialize, Serialize)]
pub struct Head {
    format: u64,
    /// Set during a format 1 import, which overwrote the objects in place.
    #[serde(default, skip_serializing)]
    importing: bool,
    #[serde(default, skip_serializing_if = "Option::is_none")]
    folder: Option<u64>,
    #[serde(default)]
    marks: Vec<u32>,
}

#[derive(Deserialize, Serialize)]
struct Identity {
    id: Option<u64>,
    imported: u64,
    lost: bool,
}

fn parse<'a, T: Deserialize<'a>>(pair: &'a KeyValue) -> Result<T, StoreError> {
    serde_json::from_slice(&pair.value).map_err(|_| {
        let key = String::from_utf8_lossy(&pair.key);
        StoreError::Unusable(format!("the key {key} is not ezauthz's; choose another `prefix`"))
    })
}

impl Head {
    pub fn of(pair: &KeyValue) -> Result<Self, StoreError> {
        let head: Self = parse(pair)?;
        check_format(head.format, "the store").map(|()| head)
    }

    pub fn check_whole(&self) -> Result<(), StoreError> {
        let message = "an import is under way; if it was cut off, run it again";
        if self.importing { Err(StoreError::Unavailable(message.to_owned())) } else { Ok(()) }
    }
}

impl Count {
    pub(super) fn of(pair: Option<&KeyValue>) -> Result<Self, StoreError> {
        let Some(pair) = pair else { return Ok(Self::default()) };
        Ok(Self { revision: pair.mod_revision.cast_unsigned(), ..parse(pair)? })
    }
}

impl StoreVersion {
    /// This version, updated from the head key `pair` and its parsed value.
    pub(super) fn at(&self, pair: &KeyValue, Head { folder, marks, .. }: Head) -> Self {
        Self { writes: pair.version.cast_unsigned(), folder, marks, ..self.clone() }
    }

    /// This version after one more write.
    pub(super) fn next(&self) -> Self {
        let marks = [fastrand::u32(..)].into_iter().chain(self.marks.iter().copied());
        Self { writes: self.writes + 1, marks: marks.take(MAX_MARKS).collect(), ..self.clone() }
    }

    /// Parses the identity key. The fields that come from the head and count keys stay at default.
    pub(super) fn of_identity(pair: Option<&KeyValue>) -> Result<Self, StoreError> {
        let Some(pair) = pair else { return Ok(Self::default()) };
        let Identity { id, imported, lost } = parse(pair)?;
        let identified = pair.mod_revision.cast_unsigned();
        Ok(Self { id, imported, is_lost: lost, identified, ..Self::default() })
    }
}

pub struct Layout {
    /// The prefix of all keys, without a trailing `/`.
    pub prefix: String,
}

impl Layout {
    fn key(&self, end: impl std::fmt::Display) -> Vec<u8> {
        format!("{}/store{end}", self.prefix).into()
    }

    pub fn head(&self) -> Vec<u8> {
        self.key("/head")
    }

    pub fn identity(&self) -> Vec<u8> {
        self.key(".identity")
    }

    /// The key of the object count. It is separate from the head, because a full etcd can delete a
    /// key but not update one.
    pub fn count(&self) -> Vec<u8> {
        self.key(".count")
    }

    /// The import lock, whose value is the folder of the running import.
    pub fn lock(&self) -> Vec<u8> {
        self.key(".claim")
    }

    pub fn history(&self) -> Vec<u8> {
        self.key(".history")
    }

    /// All keys of the store as one range, so that one watch delivers their changes in order. `.`
    /// sorts just before `/`, and `0` just after.
    pub fn all(&self) -> Keys {
        (self.key("."), self.key("0"))
    }

    /// The ranges before and after the prefix. To etcd, an end of one zero byte means unbounded.
    pub fn outside(&self) -> [Keys; 2] {
        [
            (vec![0], format!("{}/", self.prefix).into()),
            (format!("{}0", self.prefix).into(), vec![0]),
        ]
    }

    /// The range that holds the objects. Without a folder, it also contains the head key.
    pub fn objects(&self, folder: Option<u64>) -> Keys {
        let name = folder.map(|folder| format!(".imported/{folder}")).unwrap_or_default();
        (self.key(format_args!("{name}/")), self.key(format_args!("{name}0")))
    }

    pub fn object(&self, folder: Option<u64>, path: impl std::fmt::Display) -> Vec<u8> {
        [self.objects(folder).0, path.to_string().into()].concat()
    }

    /// The ranges of all objects outside `folder`, excluding the head key.
    pub fn other_objects(&self, folder: Option<u64>) -> Vec<Keys> {
        let (first, last) = (self.key(".imported/"), self.key(".imported0"));
        if folder.is_none() {
            return vec![(first, last)];
        }
        let ((start, end), (plain, plain_end)) = (self.objects(folder), self.objects(None));
        vec![(first, start), (end, last), (plain, self.head()), (self.key("/head\0"), plain_end)]
    }

    /// `contents` are the store's once the head is written.
    pub fn put_head(&self, version: &StoreVersion, contents: &Contents) -> Operation {
        let format =
            version.folder.map_or(FIRST_FORMAT, |_| FORMAT_WITH_FOLDER).max(contents.format());
        let head =
            Head { format, importing: false, folder: version.folder, marks: version.marks.clone() };
        put(self.head(), serde_json::to_vec(&head).unwrap_or_default())
    }

    pub fn put_identity(&self, version: &StoreVersion) -> Operation {
        let identity =
            Identity { id: version.id, imported: version.imported, lost: version.is_lost };
        put(self.identity(), serde_json::to_vec(&identity).unwrap_or_default())
    }

    pub fn put_count(&self, writes: u64, objects: usize) -> Operation {
        let count = Count { writes, objects, revision: 0 };
        put(self.count(), serde_json::to_vec(&count).unwrap_or_default())
    }

    /// Transaction conditions that hold if the store has not been written since `known`.
    pub fn unchanged_since(&self, known: &Contents) -> Vec<Compare> {
        vec![
            written_at(self.head(), known.revision),
            written_at(self.identity(), known.version.identified),
            written_at(self.count(), known.version.count.revision),
        ]
    }
}
