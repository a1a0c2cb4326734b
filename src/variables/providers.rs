//! Where a variable's value comes from.

use crate::secret::Secret;
use std::io::Read;
use std::path::{Path, PathBuf};
use std::time::Duration;
use tokio::sync::Semaphore;

const MAX_FILE_BYTES: u64 = 1 << 20;
/// Shorter than the shipped Envoy timeout, so that the refusal is ours and says why.
const DEADLINE: Duration = Duration::from_secs(3);

/// A read that hangs keeps its thread, so only so many may be under way.
static FILE_READS: Semaphore = Semaphore::const_new(64);

#[derive(Clone, Debug, PartialEq, Eq)]
pub enum Source {
    Literal(Secret),
    Env(String),
    File(PathBuf),
}

/// The cause, without any part of the value.
#[derive(Clone, Debug, thiserror::Error)]
#[error("{0}")]
pub struct LoadError(pub String);

/// One result for each source, in order. Files are read concurrently.
pub async fn load(sources: &[&Source]) -> Vec<Result<Secret, LoadError>> {
    let paths = sources.iter().filter_map(|source| match source {
        Source::File(path) => Some(file(path)),
        _ => None,
    });
    let mut files = futures_util::future::join_all(paths).await.into_iter();
    let results = sources.iter().filter_map(|source| match source {
        Source::Literal(value) => Some(Ok(value.clone())),
        Source::Env(name) => Some(env(name)),
        Source::File(_) => files.next(),
    });
    results.collect()
}

fn env(name: &str) -> Result<Secret, LoadError> {
    let value = std::env::var_os(name).unwrap_or_default();
    let value = value
        .to_str()
        .ok_or_else(|| LoadError(format!("the environment variable {name} is not UTF-8")))?;
    if value.is_empty() {
        tracing::warn!(env = name, "the environment variable is unset or empty");
    }
    Ok(Secret::new(value))
}

async fn file(path: &Path) -> Result<Secret, LoadError> {
    let owned = path.to_owned();
    let read = async {
        let permit = FILE_READS.acquire().await.map_err(std::io::Error::other)?;
        tokio::task::spawn_blocking(move || (read_text(&owned), permit).0).await?
    };
    let text = tokio::time::timeout(DEADLINE, read)
        .await
        .unwrap_or_else(|_| Err(std::io::ErrorKind::TimedOut.into()));
    text.map(Secret::new)
        .map_err(|error| LoadError(format!("cannot read {}: {error}", path.display())))
}

/// The whole file, less the byte-order mark that some editors add.
fn read_text(path: &Path) -> std::io::Result<String> {
    let mut bytes = Vec::new();
    std::fs::File::open(path)?.take(MAX_FILE_BYTES + 1).read_to_end(&mut bytes)?;
    if bytes.len() as u64 > MAX_FILE_BYTES {
        return Err(std::io::Error::other("it is larger than 1 MiB"));
    }
    crate::text::decode(bytes)
        .ok_or_else(|| std::io::Error::other("it is not text; store it in base64"))
}
