//! Runs file I/O and compilation on the blocking pool, and survives a panic in them.

use crate::base::diagnostic::{Diagnostics, Location};
use std::path::Path;

/// `None` if `work` panics.
pub async fn off_thread<T: Send + 'static>(work: impl FnOnce() -> T + Send + 'static) -> Option<T> {
    tokio::task::spawn_blocking(work).await.ok()
}

/// The error for a panic while loading the configuration at `path`.
pub fn crashed(path: &Path) -> Diagnostics {
    Location::file(path).error("loading crashed", "report this as a bug").into()
}
