//! Reads files on the request path without blocking the runtime, and detects symlink swaps.

use super::blocking::{Calls, Sharing};
use bytes::Bytes;
use std::io::{self, Read};
use std::os::unix::fs::MetadataExt;
use std::path::{Component, Path, PathBuf};
use std::sync::LazyLock;

/// The same limit on symbolic links as Linux has.
const MAX_LINKS: usize = 40;
const MAX_OPENS: usize = 100;

/// A symbolic link, and where it pointed.
pub type Symlink = (PathBuf, PathBuf);

#[derive(Clone)]
pub struct Contents {
    pub bytes: Bytes,
    /// The links that led to the file. Kubernetes, for one, updates a volume by swapping a link.
    pub links: Vec<Symlink>,
}

impl Contents {
    /// Whether a link that leads to both files was swapped between the two reads.
    pub fn is_of_other_version(&self, other: &Self) -> bool {
        let differs = |(link, target): &Symlink| {
            other.links.iter().any(|(same, other)| same == link && other != target)
        };
        self.links.iter().any(differs)
    }
}

/// Reads a file. The contents are never older than this call. The caller must apply a timeout.
pub async fn read(path: &Path, max_bytes: u64) -> io::Result<Contents> {
    static LOOKS: LazyLock<Calls<(u64, u64)>> = LazyLock::new(|| Calls::new(Sharing::Current));
    static READS: LazyLock<Calls<Contents>> = LazyLock::new(|| Calls::new(Sharing::Next));
    let (folder, name) = (path.parent().unwrap_or(path).to_string_lossy(), path.to_string_lossy());
    // Reading a FIFO may hang. Key reads by inode, so that a file that replaces it need not wait.
    let owned = path.to_owned();
    let look = move || owned.metadata().map(|found| (found.dev(), found.ino()));
    let inode = LOOKS.make(&folder, &name, look).await.ok();
    let (owned, subject) = (path.to_owned(), format!("{inode:?} {max_bytes} {name}"));
    READS.make(&folder, &subject, move || read_now(&owned, max_bytes)).await
}

/// The names of a folder's subfolders if `nested`, and otherwise of its files: up to one more than
/// `max`. As with a shell's `*`, hidden ones are left out. The caller must apply a timeout.
pub async fn list(folder: &Path, nested: bool, max: usize) -> io::Result<Vec<String>> {
    static LISTS: LazyLock<Calls<Vec<String>>> = LazyLock::new(|| Calls::new(Sharing::Next));
    let (name, owned) = (folder.to_string_lossy(), folder.to_owned());
    let list = move || {
        let entries = match owned.read_dir() {
            Err(error) if is_absence(&error) => return Ok(Vec::new()),
            entries => entries?,
        };
        let mut names = Vec::new();
        for entry in entries {
            let entry = entry?;
            let name = entry.file_name().into_string().ok().filter(|name| !name.starts_with('.'));
            names.extend(name.filter(|_| entry.path().is_dir() == nested));
            if names.len() > max {
                break;
            }
        }
        Ok(names)
    };
    LISTS.make(&name, &format!("{nested} {max} {name}"), list).await
}

/// Whether the error says that nothing is at the path.
pub fn is_absence(error: &io::Error) -> bool {
    matches!(error.kind(), io::ErrorKind::NotFound | io::ErrorKind::NotADirectory)
}

fn read_now(path: &Path, max_bytes: u64) -> io::Result<Contents> {
    let mut links = links_to(path);
    for _ in 0..MAX_OPENS {
        let file = std::fs::File::open(path);
        // If a link was swapped meanwhile, retry: the file may be of either version, or already
        // deleted.
        if std::mem::replace(&mut links, links_to(path)) != links {
            continue;
        }
        let mut bytes = Vec::new();
        file?.take(max_bytes + 1).read_to_end(&mut bytes)?;
        if bytes.len() as u64 > max_bytes {
            return Err(io::Error::other(format!("it is larger than {} MiB", max_bytes >> 20)));
        }
        return Ok(Contents { bytes: bytes.into(), links });
    }
    Err(io::Error::other("a symbolic link on the way to it keeps changing"))
}

/// The symbolic links followed to reach `path`. Each is named by its canonical path, so that the
/// same link always compares equal.
fn links_to(path: &Path) -> Vec<Symlink> {
    fn follow(path: &Path, reached: &mut PathBuf, links: &mut Vec<Symlink>) {
        for part in path.components().filter(|part| *part != Component::CurDir) {
            if part == Component::ParentDir {
                reached.pop();
                continue;
            }
            reached.push(part);
            if let Some(target) = reached.read_link().ok().filter(|_| links.len() < MAX_LINKS) {
                links.push((reached.clone(), target.clone()));
                reached.pop();
                follow(&target, reached, links);
            }
        }
    }
    let (path, mut links) = (std::path::absolute(path).unwrap_or_default(), Vec::new());
    follow(&path, &mut PathBuf::new(), &mut links);
    links
}

#[cfg(test)]
mod tests {
    use super::*;
    use std::os::unix::fs::symlink;

    #[test]
    fn every_link_on_the_way_is_found_and_a_loop_ends() {
        let folder = tempfile::tempdir().unwrap();
        let root = folder.path().canonicalize().unwrap();
        std::fs::create_dir_all(root.join("v1/db")).unwrap();
        let links = [("db", "./v1/../..data/db"), ("..data", "v1"), ("loop", "loop")];
        let links = links.map(|(link, target)| (root.join(link), PathBuf::from(target)));
        links.iter().for_each(|(link, target)| symlink(target, link).unwrap());
        assert_eq!(links_to(&root.join("db/user")), links[..2]);
        assert!(read_now(&root.join("loop"), 1).is_err());
    }
}
