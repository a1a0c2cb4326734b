//! The revocation list of cookie sessions. A cookie holds its whole session, so only this list
//! stops a copy from working after logout.
//!
//! Entries never expire, since a reload or another route may extend a session's lifetime. A full
//! list evicts the entry with the oldest login, and refuses every session older than its remaining
//! entries. So the list is bounded, and never readmits an ended session.

use crate::base::secret::sha256;
use std::collections::BTreeSet;
use std::time::Duration;
use tokio::sync::watch;

/// The most entries, about 5 MB. Stores keep only this many too, so a release may lower this number
/// but never raise it.
const CAPACITY: usize = 100_000;
/// How long a logout waits for the store. After that, the write is retried in the background.
const SAVE_WAIT: Duration = Duration::from_secs(1);

/// An ended session. Logouts sort by login time, and so do their text forms.
#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord)]
pub struct Logout {
    logged_in: u64,
    digest: [u8; 16],
}

impl Logout {
    pub fn of(session_id: &str, logged_in: u64) -> Self {
        let digest = sha256(session_id).first_chunk().copied().unwrap_or_default();
        Self { logged_in, digest }
    }

    pub fn parse(text: &str) -> Option<Self> {
        let (time, digest) = text.split_once('-')?;
        Some(Self { logged_in: time.parse().ok()?, digest: hex::FromHex::from_hex(digest).ok()? })
    }
}

/// This text is a stored format.
impl std::fmt::Display for Logout {
    fn fmt(&self, f: &mut std::fmt::Formatter<'_>) -> std::fmt::Result {
        write!(f, "{:020}-{}", self.logged_in, hex::encode(self.digest))
    }
}

/// One write of logouts to the store.
pub struct Batch {
    pub added: Vec<Logout>,
    /// Once it has saved `added`, the store may delete every logout before this one.
    pub floor: Option<Logout>,
}

#[derive(Default)]
struct List {
    capacity: usize,
    ended: BTreeSet<Logout>,
    /// The entries of `ended` that are not yet in the store.
    unsaved: BTreeSet<Logout>,
    has_store: bool,
}

impl List {
    fn add(&mut self, logout: Logout) {
        self.ended.insert(logout);
        if self.ended.len() > self.capacity
            && let Some(oldest) = self.ended.pop_first()
        {
            self.unsaved.remove(&oldest);
        }
    }

    /// The oldest entry, if the list is full. Every session before it counts as ended.
    fn floor(&self) -> Option<Logout> {
        self.ended.first().copied().filter(|_| self.ended.len() >= self.capacity)
    }
}

/// This node's list of logouts, which outlives every snapshot.
pub struct Logouts(watch::Sender<List>);

impl Default for Logouts {
    fn default() -> Self {
        Self::new(CAPACITY)
    }
}

impl Logouts {
    pub fn new(capacity: usize) -> Self {
        Self(watch::Sender::new(List { capacity, ..List::default() }))
    }

    pub fn has_ended(&self, session: Logout) -> bool {
        let list = self.0.borrow();
        list.ended.contains(&session) || list.floor().is_some_and(|floor| session < floor)
    }

    /// Ends a session on this node at once, and waits up to `SAVE_WAIT` for the store to save it.
    pub async fn end(&self, session: Logout) {
        self.0.send_modify(|list| {
            if !list.ended.contains(&session) {
                list.unsaved.insert(session);
                list.add(session);
            }
        });
        let mut changes = self.0.subscribe();
        let saved = changes.wait_for(|list| !list.has_store || !list.unsaved.contains(&session));
        if tokio::time::timeout(SAVE_WAIT, saved).await.is_err() {
            tracing::warn!("the store does not have a logout yet, so only this node knows of it");
        }
    }

    /// Adds logouts that were read from the store.
    pub fn learn(&self, stored: impl IntoIterator<Item = Logout>) {
        self.0.send_modify(|list| {
            list.has_store = true;
            stored.into_iter().for_each(|logout| list.add(logout));
        });
    }

    /// Merges the store's full list, and queues for saving whatever the store lacks.
    pub fn reconcile(&self, stored: &BTreeSet<Logout>) {
        self.learn(stored.iter().copied());
        self.0.send_modify(|list| list.unsaved.extend(list.ended.difference(stored)));
    }

    /// Queues logouts that the store deleted for saving again, unless this list evicted them too.
    pub fn requeue(&self, dropped: impl IntoIterator<Item = Logout>) {
        self.0.send_modify(|list| {
            list.unsaved.extend(dropped.into_iter().filter(|logout| list.ended.contains(logout)));
        });
    }

    /// Waits until there are unsaved logouts, and returns up to `most` of them.
    pub async fn next_batch(&self, most: usize) -> Batch {
        // This fails only if the sender is gone, and `self` is the sender.
        drop(self.0.subscribe().wait_for(|list| !list.unsaved.is_empty()).await);
        let list = self.0.borrow();
        // Send the floor only with the last batch. Otherwise the store's list would briefly not be
        // full, and so would not imply the evicted sessions.
        let floor = list.floor().filter(|_| list.unsaved.len() <= most);
        Batch { added: list.unsaved.iter().take(most).copied().collect(), floor }
    }

    pub fn note_saved(&self, batch: &Batch) {
        self.0.send_modify(|list| {
            for logout in &batch.added {
                list.unsaved.remove(logout);
            }
        });
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    fn at(logged_in: u64) -> Logout {
        Logout::of("id", logged_in)
    }

    #[tokio::test]
    async fn a_full_list_refuses_older_sessions_and_forgets_none() {
        let logouts = Logouts::new(3);
        let ended = || (1..=9).filter(|time| logouts.has_ended(at(*time))).collect::<Vec<_>>();
        for time in [6, 2] {
            logouts.end(at(time)).await;
        }
        assert_eq!(ended(), [2, 6]);
        for time in [8, 4, 1] {
            logouts.end(at(time)).await;
        }
        assert_eq!(ended(), [1, 2, 3, 4, 6, 8]);
        assert_eq!((logouts.0.borrow().ended.len(), logouts.0.borrow().unsaved.len()), (3, 3));
    }

    #[tokio::test]
    async fn a_store_drops_its_oldest_only_once_it_has_the_newest() {
        let logouts = Logouts::new(2);
        for time in [1, 2, 3] {
            logouts.end(at(time)).await;
        }
        for (added, floor) in [(2, None), (3, Some(at(2)))] {
            let batch = logouts.next_batch(1).await;
            assert_eq!((&*batch.added, batch.floor), (&[at(added)][..], floor));
            logouts.note_saved(&batch);
        }
    }

    /// Every release must be able to read this format.
    #[test]
    fn the_stored_text_stays_as_it_is() {
        const TEXT: &str = "00000000001800000000-a56145270ce6b3bebd1dd012b7394867";
        assert_eq!(at(1_800_000_000).to_string(), TEXT);
        assert_eq!(Logout::parse(TEXT), Some(at(1_800_000_000)));
    }
}
