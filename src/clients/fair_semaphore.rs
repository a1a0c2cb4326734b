//! A fair semaphore. It divides permits (for connections or threads) among users, such as remote
//! services, so that one that hangs cannot take them all.

use crate::base::cache::lock;
use std::collections::VecDeque;
use std::sync::atomic::{AtomicUsize, Ordering};
use std::sync::{Arc, Mutex};
use std::time::Duration;
use tokio::sync::oneshot;
use tokio::time::Instant;

const LONG_WAIT: Duration = Duration::from_millis(500);

/// The hard limit on open files, divided by `parts`. The server raises its soft limit to the hard
/// one, and its listeners use at most 13/16 of it.
pub fn part_of_open_files(parts: u64) -> usize {
    let files = rlimit::Resource::NOFILE.get().map_or(1024, |(_, hard)| hard);
    usize::try_from(files / parts).unwrap_or(usize::MAX)
}

/// A pool of permits. A user gets another only while it holds fewer than are free. So a hung user
/// takes at most half, a second one half of the rest, and busy users converge on equal shares.
pub struct FairSemaphore(Mutex<State>);

struct State {
    free: usize,
    /// One queue of waiters for each user that cannot get another permit now.
    queues: Vec<Queue>,
}

/// How many permits of a [`FairSemaphore`] one user holds. Changed only under that pool's lock.
#[derive(Default)]
pub struct Share(AtomicUsize);

pub struct Permit {
    pool: &'static FairSemaphore,
    share: Arc<Share>,
}

struct Queue {
    share: Arc<Share>,
    /// The waiters, each with its arrival time.
    waiters: VecDeque<(Instant, oneshot::Sender<Permit>)>,
    served_newest: bool,
}

impl Share {
    fn held(&self) -> usize {
        self.0.load(Ordering::Relaxed)
    }
}

impl Queue {
    /// Drops cancelled waiters from both ends. Returns whether any waiter remains.
    fn trim(&mut self) -> bool {
        while self.waiters.pop_front_if(|(_, waiter)| waiter.is_closed()).is_some() {}
        while self.waiters.pop_back_if(|(_, waiter)| waiter.is_closed()).is_some() {}
        !self.waiters.is_empty()
    }

    /// The next waiter to serve. Under sustained overload, FIFO would serve each just before its
    /// deadline, and all would fail. So a slow queue alternates between the oldest and the newest,
    /// which still has time to finish. Pure LIFO would starve the oldest, even with enough
    /// capacity.
    fn next(&mut self) -> Option<oneshot::Sender<Permit>> {
        let is_long = self.waiters.front()?.0.elapsed() > LONG_WAIT;
        self.served_newest = is_long && !self.served_newest;
        let next =
            if self.served_newest { self.waiters.pop_back() } else { self.waiters.pop_front() };
        next.map(|(_, waiter)| waiter)
    }
}

impl FairSemaphore {
    pub fn new(count: usize) -> Self {
        Self(Mutex::new(State { free: count, queues: Vec::new() }))
    }

    pub fn free(&self) -> usize {
        lock(&self.0).free
    }

    /// Takes a permit, or returns `None` if the caller would have to wait.
    pub fn try_take(&'static self, share: &Arc<Share>) -> Option<Permit> {
        self.grant(&mut lock(&self.0).free, share)
    }

    /// Waits for a permit. The caller must apply a timeout.
    pub async fn take(&'static self, share: &Arc<Share>) -> Permit {
        loop {
            let (waiter, granted) = oneshot::channel();
            {
                let State { free, queues } = &mut *lock(&self.0);
                if let Some(permit) = self.grant(free, share) {
                    return permit;
                }
                queues.retain_mut(Queue::trim);
                let waiter = (Instant::now(), waiter);
                match queues.iter_mut().find(|queue| Arc::ptr_eq(&queue.share, share)) {
                    Some(queue) => queue.waiters.push_back(waiter),
                    None => queues.push(Queue {
                        share: share.clone(),
                        waiters: [waiter].into(),
                        served_newest: false,
                    }),
                }
            }
            if let Ok(permit) = granted.await {
                return permit;
            }
        }
    }

    fn grant(&'static self, free: &mut usize, share: &Arc<Share>) -> Option<Permit> {
        (share.held() < *free).then(|| {
            *free -= 1;
            share.0.fetch_add(1, Ordering::Relaxed);
            Permit { pool: self, share: share.clone() }
        })
    }

    /// Frees a permit, and assigns free permits to the waiting users that hold the fewest.
    fn release(&'static self, share: &Share) -> Vec<(oneshot::Sender<Permit>, Permit)> {
        let State { free, queues } = &mut *lock(&self.0);
        *free += 1;
        share.0.fetch_sub(1, Ordering::Relaxed);
        let next = || {
            queues.retain_mut(Queue::trim);
            let queue = queues.iter_mut().min_by_key(|queue| queue.share.held());
            let queue = queue.filter(|queue| queue.share.held() < *free)?;
            Some((queue.next()?, self.grant(free, &queue.share)?))
        };
        std::iter::from_fn(next).collect()
    }
}

impl Drop for Permit {
    fn drop(&mut self) {
        // Send outside the lock: if the waiter has just left, its permit is dropped and locks
        // again.
        for (waiter, permit) in self.pool.release(&self.share) {
            let _ = waiter.send(permit);
        }
    }
}

#[cfg(test)]
mod tests {
    use super::*;
    use futures_util::FutureExt;

    #[test]
    fn each_user_that_hangs_leaves_half_of_the_rest() {
        let pool: &FairSemaphore = Box::leak(Box::new(FairSemaphore::new(64)));
        let shares: [Arc<Share>; 3] = Default::default();
        let grab = |share| std::iter::from_fn(|| pool.try_take(share)).collect::<Vec<_>>();
        let [mut first, second, third] = shares.each_ref().map(grab);
        assert_eq!([first.len(), second.len(), third.len()], [32, 16, 8]);

        let mut waiting = Box::pin(pool.take(&shares[2]));
        assert!((&mut waiting).now_or_never().is_none());
        first.pop();
        assert!(pool.try_take(&shares[0]).is_none(), "it holds more than its part");
        assert!(pool.try_take(&shares[2]).is_none(), "another came first");
        assert!(waiting.now_or_never().is_some());
    }

    #[tokio::test(start_paused = true)]
    async fn under_lasting_overload_most_places_go_to_calls_that_succeed() {
        let pool: &FairSemaphore = Box::leak(Box::new(FairSemaphore::new(20)));
        let (share, second) = (Arc::default(), Duration::from_secs(1));
        // Ten permits serve ten calls a second, and fifty arrive each second.
        let call = async |number| {
            tokio::time::sleep(second / 50 * number).await;
            let work = async {
                let _permit = pool.take(&share).await;
                tokio::time::sleep(second).await;
            };
            tokio::time::timeout(4 * second, work).await.is_ok()
        };
        let outcomes = futures_util::future::join_all((0..50 * 60).map(call)).await;
        let successes = outcomes.into_iter().filter(|is_ok| *is_ok).count();
        assert!(successes >= 500 && pool.free() == 20, "{successes}");
    }

    #[tokio::test(start_paused = true)]
    async fn a_long_queue_that_keeps_moving_starves_nobody() {
        let pool: &FairSemaphore = Box::leak(Box::new(FairSemaphore::new(20)));
        let (share, second) = (Arc::default(), Duration::from_secs(1));
        // Served in FIFO order, each caller would wait nearly a second per call.
        let caller = async |_| {
            for _ in 0..20 {
                let _permit = tokio::time::timeout(3 * second, pool.take(&share)).await.unwrap();
                tokio::time::sleep(second / 10).await;
            }
        };
        futures_util::future::join_all((0..100).map(caller)).await;
    }
}
