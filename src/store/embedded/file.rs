//! The embedded store's file: creating it, opening it, and detecting changes by other programs.
//!
//! A sidecar file, `NAME.id`, holds the store's id and commit count. It reveals a store that was
//! deleted, swapped or rolled back between two runs.

use super::error::Fault;
use redb::backends::FileBackend;
use redb::{BackendError, Database, DatabaseError, StorageBackend};
use std::fs::{File, Metadata, OpenOptions, Permissions};
use std::io::{self, Write};
use std::ops::Bound;
use std::os::unix::fs::{MetadataExt, OpenOptionsExt, PermissionsExt};
use std::path::{Path, PathBuf};
use std::sync::Arc;
use std::sync::atomic::{AtomicBool, Ordering};
use std::time::Duration;
use tempfile::NamedTempFile;

/// redb's cache can be small, since everything is read only once, at startup.
const CACHE_BYTES: usize = 4 << 20;
const MODE: u32 = 0o600;
/// Locking is retried, because a server waiting for a lost store briefly locks a new file to check
/// it.
const LOCK_TRIES: u32 = 20;
const LOCK_PAUSE: Duration = Duration::from_millis(50);

pub fn id_path(store: &Path) -> PathBuf {
    let mut name = store.as_os_str().to_owned();
    name.push(".id");
    name.into()
}

/// Whether there is a store at this path, or has been one.
pub fn was_used(store: &Path) -> bool {
    store.is_file() || id_path(store).is_file()
}

/// The contents of the sidecar file `NAME.id`.
#[derive(Clone, Copy, PartialEq, Eq)]
pub struct Sidecar {
    pub id: u64,
    /// A lower bound on the store's commits, since the sidecar is written after each.
    pub commits: u64,
}

impl Sidecar {
    pub fn read(store: &Path) -> Option<Self> {
        let text = std::fs::read_to_string(id_path(store)).ok()?;
        let mut numbers = text.split_whitespace().map(|word| u64::from_str_radix(word, 16).ok());
        Some(Self { id: numbers.next()??, commits: numbers.next().flatten().unwrap_or(0) })
    }

    /// Overwrites the sidecar in place at a fixed length, so that a commit needs no extra fsync,
    /// and a crash leaves it intact, though perhaps stale.
    pub fn write(self, store: &Path, is_durable: bool) -> io::Result<()> {
        let mut options = OpenOptions::new();
        options.write(true).create(true).truncate(false).mode(MODE);
        let mut file = options.open(id_path(store))?;
        file.write_all(format!("{:016x} {:016x}\n", self.id, self.commits).as_bytes())?;
        if is_durable {
            file.sync_all()?;
            File::open(folder_of(store)?)?.sync_all()?;
        }
        Ok(())
    }
}

fn folder_of(path: &Path) -> io::Result<PathBuf> {
    Ok(std::path::absolute(path)?.parent().unwrap_or(Path::new("/")).to_owned())
}

/// Creates the store in a temporary file and renames it, so that a crash cannot leave an empty
/// store.
pub fn create(
    path: &Path,
    may_overwrite: bool,
    fill: impl FnOnce(&Database) -> Result<(), Fault>,
) -> Result<(), Fault> {
    let path = folder_of(path)?.join(path.read_link().unwrap_or(std::path::absolute(path)?));
    // `NamedTempFile` has mode 0600.
    let file = NamedTempFile::new_in(folder_of(&path)?)?;
    let database = Database::builder().set_cache_size(CACHE_BYTES).create(file.path())?;
    fill(&database)?;
    database.close()?;
    let named = if may_overwrite { file.persist(&path) } else { file.persist_noclobber(&path) };
    match named.map_err(|failure| failure.error) {
        // Another process that was starting at the same time created it first.
        Err(error) if error.kind() == io::ErrorKind::AlreadyExists => Ok(()),
        named => Ok(named.and_then(|_| File::open(folder_of(&path)?)?.sync_all())?),
    }
}

/// The metadata that changes when a file is replaced or written to.
#[derive(Clone, Copy, PartialEq, Eq)]
pub struct FileMetadata {
    inode: (u64, u64),
    length: u64,
    modified: (i64, i64),
}

impl FileMetadata {
    fn new(file: &Metadata) -> Self {
        let modified = (file.mtime(), file.mtime_nsec());
        Self { inode: (file.dev(), file.ino()), length: file.len(), modified }
    }

    pub fn at(path: &Path) -> Option<Self> {
        path.metadata().ok().as_ref().map(Self::new)
    }
}

pub struct Opened {
    pub database: Database,
    path: Arc<Path>,
    /// The file's metadata after this process's last write.
    seen: FileMetadata,
    is_sealed: Arc<AtomicBool>,
}

impl Opened {
    /// Opens the file and verifies every page, which redb otherwise does only after a crash.
    pub fn open(path: &Arc<Path>) -> Result<Self, Fault> {
        let mut tries = 1..LOCK_TRIES;
        loop {
            let file = OpenOptions::new().read(true).write(true).open(path)?;
            let (seen, is_sealed) = (FileMetadata::new(&file.metadata()?), Arc::default());
            let backend =
                Sealable { file: FileBackend::new(file), is_sealed: Arc::clone(&is_sealed) };
            let opened = Database::builder()
                .set_cache_size(CACHE_BYTES)
                .set_check_integrity_on_open(true)
                .create_with_backend(backend);
            if matches!(opened, Err(DatabaseError::DatabaseAlreadyOpen)) && tries.next().is_some() {
                std::thread::sleep(LOCK_PAUSE);
                continue;
            }
            let mut opened = Self { database: opened?, path: path.clone(), seen, is_sealed };
            opened.note_own_writes();
            return Ok(opened);
        }
    }

    /// Resets the mode to 0600, which a copy or a volume may have widened. Best effort, since only
    /// the file's owner can do so.
    pub fn narrow_mode(&self) {
        let _ = std::fs::set_permissions(&self.path, Permissions::from_mode(MODE));
    }

    pub fn is_untouched(&self) -> bool {
        FileMetadata::at(&self.path) == Some(self.seen)
    }

    /// Updates `seen` after our own writes. Returns false if the file was replaced or removed.
    pub fn note_own_writes(&mut self) -> bool {
        let now = FileMetadata::at(&self.path).filter(|now| now.inode == self.seen.inode);
        self.seen = now.unwrap_or(self.seen);
        now.is_some()
    }
}

impl Drop for Opened {
    /// Seals the file if another program changed it: redb writes on close, which would corrupt a
    /// backup that was copied over the file.
    fn drop(&mut self) {
        self.is_sealed.store(!self.is_untouched(), Ordering::Relaxed);
    }
}

/// A redb file backend that refuses writes once `is_sealed` is set.
#[derive(Debug)]
struct Sealable {
    file: FileBackend,
    is_sealed: Arc<AtomicBool>,
}

impl Sealable {
    fn writable(&self) -> Result<&FileBackend, BackendError> {
        if self.is_sealed.load(Ordering::Relaxed) {
            return Err(io::Error::other("another program has changed the file").into());
        }
        Ok(&self.file)
    }
}

macro_rules! lock_as_the_file_does {
    ($($name:ident -> $result:ty),*) => {
        $(fn $name(&self, start: Bound<u64>, end: Bound<u64>) -> Result<$result, BackendError> {
            self.file.$name(start, end)
        })*
    };
}

impl StorageBackend for Sealable {
    fn len(&self) -> Result<u64, BackendError> {
        self.file.len()
    }

    fn read(&self, offset: u64, out: &mut [u8]) -> Result<(), BackendError> {
        self.file.read(offset, out)
    }

    fn set_len(&self, length: u64) -> Result<(), BackendError> {
        self.writable()?.set_len(length)
    }

    fn sync_data(&self) -> Result<(), BackendError> {
        self.file.sync_data()
    }

    fn write(&self, offset: u64, data: &[u8]) -> Result<(), BackendError> {
        self.writable()?.write(offset, data)
    }

    fn close(&self) -> Result<(), BackendError> {
        self.file.close()
    }

    lock_as_the_file_does!(
        try_lock_range -> bool,
        try_lock_shared_range -> bool,
        lock_range -> (),
        lock_shared_range -> (),
        unlock_range -> (),
        query_lock_range -> bool
    );
}
