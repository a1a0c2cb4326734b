//! Persistence for the Admin API's objects and for logouts, in a local redb file or a shared etcd.
//!
//! May use: `base`, `clients`, `model`.

pub mod archive;
mod backend;
mod contents;
mod embedded;
mod error;
mod etcd;
mod key;
mod logouts;
mod version;

pub use backend::{ObjectStore, WatchEvent, follow};
pub use contents::{Change, Contents, Entry, Write};
pub use embedded::was_used;
pub use error::StoreError;
pub use etcd::{EtcdSettings, EtcdTls};
pub use key::{CREDENTIALS, Collection, Key, check_id};
pub use logouts::LogoutSync;
pub use version::StoreVersion;

use std::path::PathBuf;
use std::sync::Arc;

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

/// Returns the store at `config`. It is opened lazily.
pub fn at(config: &StoreConfig) -> Result<Arc<dyn ObjectStore>, StoreError> {
    Ok(match config {
        StoreConfig::File(path) => Arc::new(embedded::Embedded::new(path.clone())),
        StoreConfig::Etcd(settings) => Arc::new(etcd::Etcd::new(settings)?),
    })
}
