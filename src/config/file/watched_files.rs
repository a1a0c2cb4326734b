//! Reads the configuration's files, and records each path's metadata and content for the watcher.
//!
//! Polling metadata through symlinks detects an edit in place, a rename and a Kubernetes symlink
//! swap alike, on every kind of file system.

use crate::base::format::text::decode;
use bytes::Bytes;
use std::collections::{BTreeMap, BTreeSet};
use std::fs::Metadata;
use std::io::{self, Read};
use std::os::unix::fs::MetadataExt;
use std::path::{Path, PathBuf};

const MAX_FILE_BYTES: u64 = 256 << 20;

/// The metadata that changes whenever a file or a folder does.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub struct FileMetadata {
    /// The device and the inode.
    identity: (u64, u64),
    size: u64,
    written: (i64, i64),
    /// The ctime, which also changes when the file is renamed, replaced or given another mode.
    changed: (i64, i64),
}

impl FileMetadata {
    pub fn new(found: &Metadata) -> Self {
        Self {
            identity: (found.dev(), found.ino()),
            size: found.size(),
            written: (found.mtime(), found.mtime_nsec()),
            changed: (found.ctime(), found.ctime_nsec()),
        }
    }

    /// `None` if the path does not exist, or is a pipe or a device.
    pub fn of(path: &Path) -> Option<Self> {
        let found = std::fs::metadata(path).ok();
        found.filter(|found| found.is_file() || found.is_dir()).as_ref().map(Self::new)
    }

    /// Whether no write happened between two looks at the same open file.
    pub fn has_same_content(&self, other: &Self) -> bool {
        (self.size, self.written) == (other.size, other.written)
    }
}

/// What a path held when it was read.
#[derive(Clone, Debug, PartialEq, Eq)]
pub enum Content {
    File(Bytes),
    Folder,
    /// Absent or unreadable.
    Missing,
}

/// Every path that one load of the configuration read or tried to read.
#[derive(Clone, Debug, Default)]
pub struct WatchedFiles {
    /// Each path's metadata was taken just before it was read.
    seen: BTreeMap<PathBuf, (Option<FileMetadata>, Content)>,
    /// Set on a reload: contents to use instead of reading from disk, for pipes and for files that
    /// keep changing.
    pinned: Option<BTreeMap<PathBuf, Content>>,
}

pub fn read_bytes(source: impl Read) -> io::Result<Bytes> {
    let mut bytes = Vec::new();
    source.take(MAX_FILE_BYTES + 1).read_to_end(&mut bytes)?;
    if bytes.len() as u64 > MAX_FILE_BYTES {
        return Err(io::Error::other("it is larger than 256 MiB"));
    }
    Ok(bytes.into_boxed_slice().into())
}

fn to_text(bytes: &[u8]) -> io::Result<String> {
    let text = decode(bytes);
    let text = text.map_err(|_| io::Error::other("it is not UTF-8; save it in that encoding"))?;
    Ok(text.replace("\r\n", "\n").replace('\r', "\n"))
}

/// Whether the last line is `#END`, which marks a file as completely written, as in APISIX.
pub fn has_end_mark(bytes: &[u8]) -> bool {
    let last_line = |text: String| text.trim_end().rsplit(['\n', '\r']).next().map(str::to_owned);
    decode(bytes).ok().and_then(last_line).is_some_and(|line| line.trim() == "#END")
}

impl WatchedFiles {
    pub fn for_reload(pinned: BTreeMap<PathBuf, Content>) -> Self {
        Self { seen: BTreeMap::new(), pinned: Some(pinned) }
    }

    fn pinned(&self, path: &Path) -> Option<&Content> {
        self.pinned.as_ref()?.get(path)
    }

    /// Reads a file. The content is cached, so that one load sees only one version of it.
    pub fn bytes(&mut self, path: &Path) -> io::Result<Bytes> {
        if let Some(Content::File(bytes)) = self.content(path) {
            return Ok(bytes.clone());
        }
        let metadata = FileMetadata::of(path);
        let read = match self.pinned(path) {
            Some(Content::File(bytes)) => Ok(bytes.clone()),
            Some(Content::Missing) if metadata.is_some() => {
                Err(io::Error::other("it is still being written"))
            }
            // Opening a pipe blocks until it has a writer, which may be never.
            _ if self.pinned.is_some() && metadata.is_none() && path.exists() => {
                Err(io::Error::other("it is not a regular file"))
            }
            _ => std::fs::File::open(path).and_then(read_bytes),
        };
        let content = read.as_ref().cloned().map_or(Content::Missing, Content::File);
        self.seen.insert(path.to_owned(), (metadata, content));
        read
    }

    pub fn text(&mut self, path: &Path) -> io::Result<String> {
        to_text(&self.bytes(path)?)
    }

    /// Reads text from a source that has no path to watch.
    pub fn read_text(source: impl Read) -> io::Result<String> {
        to_text(&read_bytes(source)?)
    }

    pub fn is_folder(&self, path: &Path) -> bool {
        self.pinned(path).map_or_else(|| path.is_dir(), |content| *content == Content::Folder)
    }

    /// Lists a folder's entries, sorted. In a Kubernetes volume, skips `..data` and the other `..*`
    /// folders, whose files the top-level symlinks already expose.
    pub fn list(&mut self, folder: &Path) -> io::Result<Vec<PathBuf>> {
        self.seen
            .entry(folder.to_owned())
            .or_insert_with(|| (FileMetadata::of(folder), Content::Folder));
        let is_volume = folder.join("..data").symlink_metadata().is_ok();
        let mut paths = BTreeSet::new();
        for entry in std::fs::read_dir(folder)? {
            let entry = entry?;
            if !(is_volume && entry.file_name().as_encoded_bytes().starts_with(b"..")) {
                paths.insert(entry.path());
            }
        }
        let pinned = self.pinned.iter().flatten();
        for (path, content) in pinned.filter(|(path, _)| path.parent() == Some(folder)) {
            if *content != Content::Missing {
                paths.insert(path.clone());
            } else if paths.remove(path) {
                self.seen.insert(path.clone(), (FileMetadata::of(path), Content::Missing));
            }
        }
        Ok(paths.into_iter().collect())
    }

    pub fn content(&self, path: &Path) -> Option<&Content> {
        self.seen.get(path).map(|(_, content)| content)
    }

    pub fn contents(&self) -> impl Iterator<Item = (&PathBuf, &Content)> {
        self.seen.iter().map(|(path, (_, content))| (path, content))
    }

    pub fn metadata(&self) -> impl Iterator<Item = (&PathBuf, Option<FileMetadata>)> {
        self.seen.iter().map(|(path, (metadata, _))| (path, *metadata))
    }
}
