//! System calls that can hang and cannot be cancelled, as on a dead NFS mount.
//!
//! Such a call keeps its thread, and often a descriptor. So each subject has one call under way at
//! most, and those who waited for it share the next.

use super::shares::{Lines, Places, Share, part_of_open_files};
use std::io;
use std::sync::{Arc, LazyLock};
use std::time::Instant;

/// The most is half of Tokio's blocking pool.
static THREADS: LazyLock<Places> =
    LazyLock::new(|| Places::new(part_of_open_files(32).clamp(8, 256)));
static GROUPS: LazyLock<Lines<Share>> = LazyLock::new(Lines::default);

struct Finished<T> {
    /// It serves those who came before this.
    cutoff: Instant,
    outcome: Result<T, Arc<io::Error>>,
}

/// Which calls can give a caller its answer.
#[derive(Clone, Copy)]
pub enum Sharing {
    /// One that begins after it came, and so sees every change that was made before.
    Next,
    /// Also the one under way.
    Current,
}

/// One kind of call.
pub struct Calls<T> {
    sharing: Sharing,
    latest: Lines<tokio::sync::Mutex<Option<Finished<T>>>>,
}

impl<T: Clone + Send + 'static> Calls<T> {
    pub fn new(sharing: Sharing) -> Self {
        Self { sharing, latest: Lines::default() }
    }

    /// The subjects in a `group` tend to hang together, and so have one share of the threads. The
    /// wait needs a deadline.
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
        let place = THREADS.take(&GROUPS.get(group)).await;
        let thread = tokio::task::spawn_blocking(move || {
            let started = Instant::now();
            let outcome = call().map_err(Arc::new);
            drop(place);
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
