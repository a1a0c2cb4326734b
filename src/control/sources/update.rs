//! What the sources send to the reloader.

use crate::base::diagnostic::Diagnostics;
use crate::config::file::File;
use crate::store::Contents;
use tokio::sync::oneshot;

pub enum Update {
    /// The files were read again. `is_repeat` marks a retry, or another version of a busy file.
    /// `accepted` receives whether they are now being served.
    Files { parsed: Box<ParsedFiles>, is_repeat: bool, accepted: oneshot::Sender<bool> },
    /// Whether the files have changes that could not be read.
    FilesBehind(bool),
    /// The store's contents, after a change that this node did not make.
    Store(Contents),
}

/// The result of reading and parsing the files once.
pub struct ParsedFiles {
    pub live: ParsedFile,
    /// The candidate configuration that `shadow` names.
    pub candidate: Option<ParsedFile>,
}

pub struct ParsedFile {
    /// `None` if the file could not be read or parsed; `diagnostics` says why.
    pub file: Option<File>,
    pub diagnostics: Diagnostics,
}
