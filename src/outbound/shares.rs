//! Divides a limited number of places, such as connections, among users who may each hang.

use crate::cache::lock;
use std::collections::HashMap;
use std::sync::atomic::{AtomicUsize, Ordering};
use std::sync::{Arc, Mutex, Weak};
use tokio::sync::Notify;

/// One part in `parts` of the files that the process may open. The server raises its limit to this
/// hard one, and its listeners take 13 parts in 16 at most.
pub fn part_of_open_files(parts: u64) -> usize {
    let files = rlimit::Resource::NOFILE.get().map_or(1024, |(_, hard)| hard);
    usize::try_from(files / parts).unwrap_or(usize::MAX)
}

/// A value for each name, which lasts while anybody holds it.
pub struct Lines<T>(Mutex<HashMap<String, Weak<T>>>);

impl<T> Default for Lines<T> {
    fn default() -> Self {
        Self(Mutex::default())
    }
}

impl<T: Default> Lines<T> {
    pub fn get(&self, name: &str) -> Arc<T> {
        let mut lines = lock(&self.0);
        lines.get(name).and_then(Weak::upgrade).unwrap_or_else(|| {
            if lines.len() == lines.capacity() {
                lines.retain(|_, line| line.strong_count() > 0);
                // The next search comes only after as many new names again.
                let live = lines.len();
                lines.reserve(live);
            }
            let line = Arc::default();
            lines.insert(name.to_owned(), Arc::downgrade(&line));
            line
        })
    }
}

/// A user gets a further place only while it holds fewer than are free. So one that hangs takes
/// half, a second one half of the rest, and busy users come to hold equal numbers.
pub struct Places {
    free: Mutex<usize>,
    freed: Notify,
}

/// One user's part of the [`Places`].
#[derive(Default)]
pub struct Share {
    /// Changed only under the lock on what is free.
    held: AtomicUsize,
    /// Each waiter holds a clone. Only the one who has locked it tries for a place.
    queue: Arc<tokio::sync::Mutex<()>>,
}

pub struct Place {
    places: &'static Places,
    share: Arc<Share>,
}

impl Places {
    pub fn new(count: usize) -> Self {
        Self { free: Mutex::new(count), freed: Notify::new() }
    }

    pub fn free(&self) -> usize {
        *lock(&self.free)
    }

    /// `None` if the caller has to wait.
    pub fn try_take(&'static self, share: &Arc<Share>) -> Option<Place> {
        (Arc::strong_count(&share.queue) == 1).then(|| self.take_now(share))?
    }

    /// A user's callers are served in order. The wait needs a deadline.
    pub async fn take(&'static self, share: &Arc<Share>) -> Place {
        let _first = share.queue.clone().lock_owned().await;
        loop {
            let freed = self.freed.notified();
            if let Some(place) = self.take_now(share) {
                return place;
            }
            freed.await;
        }
    }

    fn take_now(&'static self, share: &Arc<Share>) -> Option<Place> {
        let mut free = lock(&self.free);
        (share.held.load(Ordering::Relaxed) < *free).then(|| {
            *free -= 1;
            share.held.fetch_add(1, Ordering::Relaxed);
            Place { places: self, share: share.clone() }
        })
    }
}

impl Drop for Place {
    fn drop(&mut self) {
        let mut free = lock(&self.places.free);
        *free += 1;
        self.share.held.fetch_sub(1, Ordering::Relaxed);
        drop(free);
        self.places.freed.notify_waiters();
    }
}

#[cfg(test)]
mod tests {
    use super::*;
    use futures_util::FutureExt;

    #[test]
    fn each_user_that_hangs_leaves_half_of_the_rest() {
        let places: &Places = Box::leak(Box::new(Places::new(64)));
        let shares: [Arc<Share>; 3] = Default::default();
        let grab = |share| std::iter::from_fn(|| places.try_take(share)).collect::<Vec<_>>();
        let [mut first, second, third] = shares.each_ref().map(grab);
        assert_eq!([first.len(), second.len(), third.len()], [32, 16, 8]);

        let mut waiting = Box::pin(places.take(&shares[2]));
        assert!((&mut waiting).now_or_never().is_none());
        first.pop();
        assert!(places.try_take(&shares[0]).is_none(), "it holds more than its part");
        assert!(places.try_take(&shares[2]).is_none(), "another came first");
        assert!(waiting.now_or_never().is_some());
    }

    #[test]
    fn names_that_nobody_holds_are_forgotten() {
        let lines = Lines::<u8>::default();
        let held = lines.get("held");
        (0..10_000).for_each(|name| drop(lines.get(&name.to_string())));
        assert!(lock(&lines.0).len() < 100 && Arc::ptr_eq(&held, &lines.get("held")));
    }
}
