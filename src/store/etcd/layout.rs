//! The store's keys in etcd, and the values of those that are not objects.

use super::calls::{Keys, put, written_at};
use super::proto::{Compare, KeyValue, Operation};
use crate::store::stamp::Count;
use crate::store::{Contents, FORMAT, Stamp, StoreError, check_format};
use serde::{Deserialize, Serialize};

/// Of a store whose objects lie in an import's folder. A release that knew of no folders would take
/// it for empty.
const FORMAT_WITH_FOLDER: u64 = 2;
const MAX_MARKS: usize = 32;

/// Every write puts it, so etcd's `version` of it counts the writes.
#[derive(Default, Deserialize, Serialize)]
pub struct Head {
    format: u64,
    /// In format 1, an import wrote over the objects, and set this until it had ended.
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
        check_format(head.format, FORMAT_WITH_FOLDER, "the store").map(|()| head)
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

impl Stamp {
    /// As it is with this head.
    pub(super) fn at(&self, pair: &KeyValue, Head { folder, marks, .. }: Head) -> Self {
        Self { writes: pair.version.cast_unsigned(), folder, marks, ..self.clone() }
    }

    /// As it is after one more write.
    pub(super) fn next(&self) -> Self {
        let marks = [fastrand::u32(..)].into_iter().chain(self.marks.iter().copied());
        Self { writes: self.writes + 1, marks: marks.take(MAX_MARKS).collect(), ..self.clone() }
    }

    /// All but what the head and the count say.
    pub(super) fn of_identity(pair: Option<&KeyValue>) -> Result<Self, StoreError> {
        let Some(pair) = pair else { return Ok(Self::default()) };
        let Identity { id, imported, lost } = parse(pair)?;
        let identified = pair.mod_revision.cast_unsigned();
        Ok(Self { id, imported, is_lost: lost, identified, ..Self::default() })
    }
}

pub struct Layout {
    /// Without a `/` at its end.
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

    /// Apart from the head, since a full etcd can delete a key and cannot change one.
    pub fn count(&self) -> Vec<u8> {
        self.key(".count")
    }

    /// Has the folder of the import that is under way.
    pub fn claim(&self) -> Vec<u8> {
        self.key(".claim")
    }

    pub fn history(&self) -> Vec<u8> {
        self.key(".history")
    }

    /// One range, so that one watch brings the changes of all in order. `.` sorts just before `/`,
    /// and `0` just after.
    pub fn all(&self) -> Keys {
        (self.key("."), self.key("0"))
    }

    /// What lies before and after the prefix. To etcd, an end of one zero byte is no end.
    pub fn outside(&self) -> [Keys; 2] {
        [
            (vec![0], format!("{}/", self.prefix).into()),
            (format!("{}0", self.prefix).into(), vec![0]),
        ]
    }

    /// Where the objects are. Without a folder, the head is among them.
    pub fn objects(&self, folder: Option<u64>) -> Keys {
        let name = folder.map(|folder| format!(".imported/{folder}")).unwrap_or_default();
        (self.key(format_args!("{name}/")), self.key(format_args!("{name}0")))
    }

    pub fn object(&self, folder: Option<u64>, path: impl std::fmt::Display) -> Vec<u8> {
        [self.objects(folder).0, path.to_string().into()].concat()
    }

    /// Every place of objects but this one.
    pub fn other_objects(&self, folder: Option<u64>) -> Vec<Keys> {
        let (first, last) = (self.key(".imported/"), self.key(".imported0"));
        if folder.is_none() {
            return vec![(first, last)];
        }
        let ((start, end), (plain, plain_end)) = (self.objects(folder), self.objects(None));
        vec![(first, start), (end, last), (plain, self.head()), (self.key("/head\0"), plain_end)]
    }

    pub fn put_head(&self, stamp: &Stamp) -> Operation {
        let format = stamp.folder.map_or(FORMAT, |_| FORMAT_WITH_FOLDER);
        let head =
            Head { format, importing: false, folder: stamp.folder, marks: stamp.marks.clone() };
        put(self.head(), serde_json::to_vec(&head).unwrap_or_default())
    }

    pub fn put_identity(&self, stamp: &Stamp) -> Operation {
        let identity = Identity { id: stamp.id, imported: stamp.imported, lost: stamp.is_lost };
        put(self.identity(), serde_json::to_vec(&identity).unwrap_or_default())
    }

    pub fn put_count(&self, writes: u64, objects: usize) -> Operation {
        let count = Count { writes, objects, revision: 0 };
        put(self.count(), serde_json::to_vec(&count).unwrap_or_default())
    }

    /// Holds if nobody has written since.
    pub fn still(&self, known: &Contents) -> Vec<Compare> {
        vec![
            written_at(self.head(), known.revision),
            written_at(self.identity(), known.stamp.identified),
            written_at(self.count(), known.stamp.count.revision),
        ]
    }
}
