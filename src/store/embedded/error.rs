//! The embedded store's error, which keeps redb's own until it is given a remedy.

use crate::store::StoreError;

pub enum Fault {
    Redb(redb::Error),
    Ours(StoreError),
}

impl<E: Into<redb::Error>> From<E> for Fault {
    fn from(error: E) -> Self {
        Self::Redb(error.into())
    }
}
