//! The one task that changes the running configuration: it reloads files, follows the store, and
//! applies the Admin API's writes.
//!
//! May use: `base`, `clients`, `model`, `policy`, `store`, `config`.

pub mod reloader;
mod store_sync;
pub mod writer;
