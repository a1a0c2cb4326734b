//! What the commands that open the store themselves share.

use crate::cli::output::counted;
use crate::config;
use crate::store::{self, Contents, ObjectStore};
use anyhow::Result;
use std::path::Path;
use std::sync::Arc;

/// The store that the file configures. `None` after printing the file's errors.
pub fn open(path: &Path) -> Result<Option<Arc<dyn ObjectStore>>> {
    let configured = config::store_of(path).map_err(|diagnostics| eprint!("{diagnostics}"));
    Ok(configured.ok().as_ref().map(store::at).transpose()?)
}

pub fn objects(contents: &Contents) -> String {
    counted(contents.entries.len(), "object")
}
