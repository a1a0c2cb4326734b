//! Keeps the running configuration current. Its `sources`, the files and the store, each watch for
//! changes and send their contents to the `reloader`. That one task alone compiles, swaps the
//! snapshot, and makes the Admin API's writes.
//!
//! May use: `base`, `clients`, `model`, `policy`, `store`, `config`.

mod blocking;
pub mod flushes;
mod load;
pub mod proposal;
pub mod reloader;
mod serving;
mod sources;
pub mod writer;
