//! Takes a complete copy of each busy file, that is, one that never stops changing.

use super::changes::SETTLE_TIME;
use crate::base::format::text::without_bom;
use crate::config::WatchedFiles;
use crate::config::file::watched_files::{Content, FileMetadata, has_end_mark, read_bytes};
use bytes::Bytes;
use serde::de::IgnoredAny;
use std::collections::{BTreeMap, BTreeSet};
use std::path::{Path, PathBuf};

#[derive(Default)]
pub struct Versions {
    pub contents: BTreeMap<PathBuf, Content>,
    /// The paths for which no complete copy could be taken. The version in use is kept for each.
    pub held: BTreeSet<PathBuf>,
}

/// A copy of a file. The handle stays open, so that later writes can be detected even after a
/// rename has replaced the file.
struct Sample {
    file: std::fs::File,
    metadata: FileMetadata,
    bytes: Bytes,
}

impl Sample {
    fn of(path: &Path) -> Option<Self> {
        let file = path.is_file().then(|| std::fs::File::open(path).ok())??;
        let metadata = FileMetadata::new(&file.metadata().ok()?);
        let sample = Self { bytes: read_bytes(&file).ok()?, file, metadata };
        Some(sample).filter(Self::is_unchanged)
    }

    fn is_unchanged(&self) -> bool {
        self.file
            .metadata()
            .is_ok_and(|now| FileMetadata::new(&now).has_same_content(&self.metadata))
    }

    /// Whether the content proves itself complete, by `#END` or by closed JSON. Truncated YAML,
    /// Rego or a bare number can still parse.
    fn shows_its_end(&self, path: &Path) -> bool {
        let is_json = path.extension().is_some_and(|end| end.eq_ignore_ascii_case("json"));
        let json = without_bom(&*self.bytes).trim_ascii_end();
        let is_closed = json.ends_with(b"}") || json.ends_with(b"]");
        has_end_mark(&self.bytes)
            || (is_json && is_closed && serde_json::from_slice::<IgnoredAny>(json).is_ok())
    }
}

/// Takes a complete copy of each path in `busy`, whose values say whether the path has settled.
/// Blocks for `SETTLE_TIME`.
pub fn whole_versions(busy: &BTreeMap<PathBuf, bool>, serving: &WatchedFiles) -> Versions {
    let samples: Vec<_> = busy.keys().map(|path| Sample::of(path)).collect();
    if !busy.is_empty() {
        std::thread::sleep(SETTLE_TIME);
    }
    let mut versions = Versions::default();
    for ((path, is_settled), sample) in busy.iter().zip(samples) {
        let content = match sample {
            Some(sample) if sample.is_unchanged() || sample.shows_its_end(path) => {
                Content::File(sample.bytes)
            }
            None if path.is_dir() => Content::Folder,
            // The file is gone or unreadable. The load itself will notice.
            None if *is_settled => continue,
            _ => {
                versions.held.insert(path.clone());
                serving.content(path).cloned().unwrap_or(Content::Missing)
            }
        };
        versions.contents.insert(path.clone(), content);
    }
    versions
}
