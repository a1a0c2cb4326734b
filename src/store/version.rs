//! A store's identity and version, which tell normal progress from a store that was emptied, rolled
//! back or swapped. A node that followed such a store would lose access rules and revocations.

use crate::base::format::time::since_1970;
use serde::{Deserialize, Serialize};
use std::time::SystemTime;

/// Identifies a store and its position in its write history.
#[derive(Clone, Debug, Default, PartialEq, Eq)]
pub struct StoreVersion {
    /// A random id, which an import preserves. `None` until a server assigns one.
    pub id: Option<u64>,
    /// When an operator last imported or reset it, in milliseconds since 1970. Zero if never.
    pub imported: u64,
    pub writes: u64,
    /// etcd only: a random number for each recent write, newest first. They distinguish two
    /// histories of the same length.
    pub marks: Vec<u32>,
    /// Whether the store is known to have lost writes.
    pub is_lost: bool,
    /// etcd only: the revision of the identity key.
    pub identified: u64,
    /// etcd only: the import folder (a key prefix) that holds the objects.
    pub folder: Option<u64>,
    pub count: Count,
}

/// etcd only: the number of objects after a write, to detect missing ones. All zero if the count
/// key is absent.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq, Deserialize, Serialize)]
pub struct Count {
    /// The sequence number of that write.
    pub writes: u64,
    pub objects: usize,
    /// The etcd revision of the count key.
    #[serde(skip)]
    pub revision: u64,
}

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Loss {
    Emptied,
    Incomplete,
    RolledBack,
    Swapped,
}

impl StoreVersion {
    /// How the store has lost data since `known`, if it has. A later import overrides any loss.
    pub fn loss_since(&self, known: &Self) -> Option<Loss> {
        let has_forked =
            self.mark_at(known.writes).zip(known.marks.first()).is_some_and(|(it, was)| it != was);
        if self.imported > known.imported {
            None
        } else if self.id.zip(known.id).is_some_and(|(id, was)| id != was) {
            Some(Loss::Swapped)
        } else if self.writes == 0 && known.writes > 0 {
            Some(Loss::Emptied)
        } else {
            let is_behind = self.imported < known.imported || self.writes < known.writes;
            (is_behind || has_forked || self.id < known.id).then_some(Loss::RolledBack)
        }
    }

    /// The expected number of objects, if the last write recorded it.
    pub(super) fn counted_objects(&self) -> Option<usize> {
        (self.count.revision > 0 && self.count.writes == self.writes).then_some(self.count.objects)
    }

    /// The mark of write number `write`, if it is recent enough to be kept.
    pub(super) fn mark_at(&self, write: u64) -> Option<&u32> {
        self.marks.get(usize::try_from(self.writes.checked_sub(write)?).ok()?)
    }

    /// The timestamp for a new import. It is later than the last one even if the clock went back.
    pub(super) fn next_import(&self) -> u64 {
        let now = u64::try_from(since_1970(SystemTime::now()).as_millis()).unwrap_or_default();
        now.max(self.imported.saturating_add(1))
    }
}

pub(super) fn new_id() -> u64 {
    let mut bytes = [0; 8];
    aws_lc_rs::rand::fill(&mut bytes)
        .map_or_else(|_| fastrand::u64(..), |()| u64::from_le_bytes(bytes))
}

/// The message for [`Loss::RolledBack`], which follows the store's name.
pub(super) const ROLLED_BACK: &str =
    "has gone back to an older state, which may lack guards and revocations";

impl Loss {
    /// The error message, with cause and remedy.
    pub(super) fn describe(self, store: impl std::fmt::Display) -> String {
        let cause = match self {
            Self::Emptied => {
                return format!(
                    "{store} has lost its keys; restore it with `ezauthz admin import`, or start afresh with `ezauthz admin reset`"
                );
            }
            Self::Incomplete => "lacks objects that were not deleted through the Admin API",
            Self::RolledBack => ROLLED_BACK,
            Self::Swapped => "was replaced by another",
        };
        format!(
            "{store} {cause}; restore it with `ezauthz admin import --replace`, accept it by importing its own export, or start afresh with `ezauthz admin reset --replace`"
        )
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    fn version(id: Option<u64>, imported: u64, writes: u64, marks: &[u32]) -> StoreVersion {
        StoreVersion { id, imported, writes, marks: marks.into(), ..StoreVersion::default() }
    }

    #[test]
    fn only_later_writes_and_later_imports_follow_a_state() {
        let known = version(Some(1), 50, 3, &[30, 20]);
        for (next, loss) in [
            (known.clone(), None),
            (version(Some(1), 50, 4, &[40, 30]), None),
            (version(Some(1), 50, 9, &[90, 80]), None),
            (version(Some(2), 51, 1, &[7]), None),
            (StoreVersion::default(), Some(Loss::Emptied)),
            (version(Some(2), 0, 9, &[]), Some(Loss::Swapped)),
            (version(Some(1), 50, 2, &[20]), Some(Loss::RolledBack)),
            (version(Some(1), 50, 4, &[41, 31]), Some(Loss::RolledBack)),
            (version(Some(1), 49, 9, &[]), Some(Loss::RolledBack)),
            (version(None, 50, 3, &[]), Some(Loss::RolledBack)),
        ] {
            assert_eq!(next.loss_since(&known), loss, "{next:?}");
        }
    }
}
