//! Runs blocking system calls that can hang and cannot be cancelled, as on a dead NFS mount.
//!
//! A hung call keeps its thread, and often a descriptor. So at most one call runs for each subject
//! (a path or a host name), and the callers that queue behind it share one result.

use super::fair_semaphore::{FairSemaphore, Share, part_of_open_files};
use super::weak_map::WeakMap;
use std::io;
use std::sync::{Arc, LazyLock};
use std::time::Instant;

/// Permits for blocking threads: at most half of Tokio's blocking pool.
static THREADS: LazyLock<FairSemaphore> =
    LazyLock::new(|| FairSemaphore::new(part_of_open_files(32).clamp(8, 256)));
static GROUPS: LazyLock<WeakMap<Share>> = LazyLock::new(WeakMap::default);

struct Finished<T> {
    /// Callers that arrived before this time may use the outcome.
    cutoff: Instant,
    outcome: Result<T, Arc<io::Error>>,
}

/// Which call's result a caller may share.
#[derive(Clone, Copy)]
pub enum Sharing {
    /// Only a call that starts after the caller arrived, and so sees every earlier change.
    Next,
    /// Also the call that is already running.
    Current,
}

/// Deduplicates the calls of one kind, by subject.
pub struct Calls<T> {
    sharing: Sharing,
    latest: WeakMap<tokio::sync::Mutex<Option<Finished<T>>>>,
}

impl<T: Clone + Send + 'static> Calls<T> {
    pub fn new(sharing: Sharing) -> Self {
        Self { sharing, latest: WeakMap::default() }
    }

    /// Runs `call` on a blocking thread, or shares another caller's result. Subjects in one `group`
    /// tend to hang together, so they get one share of the threads. The caller must apply a
    /// timeout.
    pub async fn make(
        &self,
        group: &str,
        subject: &str,
        call: impl FnOnce() -> io::Result<T> + Send + 'static,
    ) -> io::Result<T> {
        let copy = |error: Arc<io::Error>| io::Error::new(error.kind(), error.to_string());
        let (arrived, sharing) = (Instant::now(), self.sharing);
        let mut latest = self.latest.get(subject).lock_owned().await;
        if let Some(finished) = latest.as_ref().filter(|finished| arrived < finished.cutoff) {
            return finished.outcome.clone().map_err(copy);
        }
        let permit = THREADS.take(&GROUPS.get(group)).await;
        let thread = tokio::task::spawn_blocking(move || {
            let started = Instant::now();
            let outcome = call().map_err(Arc::new);
            drop(permit);
            let cutoff = match sharing {
                Sharing::Next => started,
                Sharing::Current => Instant::now(),
            };
            *latest = Some(Finished { cutoff, outcome: outcome.clone() });
            outcome
        });
        thread.await?.map_err(copy)
    }
}
