//! Debounces file changes: tracks each watched path's activity, to decide when to read the files.

use crate::config::WatchedFiles;
use crate::config::file::watched_files::FileMetadata;
use std::collections::BTreeMap;
use std::path::{Path, PathBuf};
use std::time::Duration;
use tokio::time::Instant;

/// A file that has not changed for this long has settled, and is assumed to be complete.
pub const SETTLE_TIME: Duration = Duration::from_millis(500);
/// A path is busy once this many polls have seen it change without its being read while settled.
/// The other paths do not wait for a busy one to settle.
const BUSY_CHANGES: u32 = 5;

struct Activity {
    metadata: Option<FileMetadata>,
    /// When a poll last saw it change. `None` once it has settled.
    changed: Option<Instant>,
    changes: u32,
    /// Whether its latest version has yet to be read.
    is_pending: bool,
}

impl Activity {
    fn is_busy(&self) -> bool {
        self.changes >= BUSY_CHANGES
    }
}

/// The metadata of the watched paths, all taken between `began` and `ended`.
pub struct Poll {
    began: Instant,
    metadata: Vec<(PathBuf, Option<FileMetadata>)>,
    ended: Instant,
}

impl Poll {
    pub fn of(paths: Vec<PathBuf>) -> Self {
        let began = Instant::now();
        let metadata =
            paths.into_iter().map(|path| (path.clone(), FileMetadata::of(&path))).collect();
        Self { began, metadata, ended: Instant::now() }
    }
}

#[derive(Default)]
pub struct Changes(BTreeMap<PathBuf, Activity>);

impl Changes {
    pub fn paths(&self) -> Vec<PathBuf> {
        self.0.keys().cloned().collect()
    }

    /// Watches every path in `files`. Returns whether any is new.
    pub fn watch(&mut self, files: &WatchedFiles) -> bool {
        let known = self.0.len();
        for (path, metadata) in files.metadata() {
            let new = Activity { metadata, changed: None, changes: 0, is_pending: false };
            self.0.entry(path.clone()).or_insert(new);
        }
        self.0.len() > known
    }

    /// Records a poll, and returns the paths that changed since the previous one.
    pub fn note(&mut self, poll: Poll) -> Vec<PathBuf> {
        let mut changed = Vec::new();
        for (path, metadata) in poll.metadata {
            let Some(activity) = self.0.get_mut(&path) else { continue };
            if activity.metadata == metadata {
                activity.changed.take_if(|changed| poll.began >= *changed + SETTLE_TIME);
            } else {
                let changes = activity.changes.saturating_add(1);
                *activity =
                    Activity { metadata, changed: Some(poll.ended), changes, is_pending: true };
                changed.push(path);
            }
        }
        changed
    }

    /// The busy paths, each with whether it has now settled.
    pub fn busy(&self) -> BTreeMap<PathBuf, bool> {
        let busy = self.0.iter().filter(|(_, activity)| activity.is_busy());
        busy.map(|(path, activity)| (path.clone(), activity.changed.is_none())).collect()
    }

    pub fn is_pending(&self) -> bool {
        self.0.values().any(|activity| activity.is_pending)
    }

    /// Whether an unread change has settled, as opposed to a busy path merely changing again.
    pub fn has_settled_change(&self) -> bool {
        self.0.values().any(|activity| activity.is_pending && activity.changed.is_none())
    }

    /// Whether every path has settled or is busy. Files that change together must be read together.
    pub fn may_read(&self) -> bool {
        self.0.values().all(|activity| activity.changed.is_none() || activity.is_busy())
    }

    /// Records that `files` were read. Paths for which `is_behind` holds were read in an outdated
    /// version, and stay pending.
    pub fn finish(&mut self, files: &WatchedFiles, is_behind: impl Fn(&Path) -> bool) {
        self.0.retain(|path, _| files.content(path).is_some());
        for (path, activity) in &mut self.0 {
            activity.is_pending = is_behind(path);
            if !activity.is_pending && (activity.changed.is_none() || !activity.is_busy()) {
                activity.changes = 0;
            }
        }
    }
}
