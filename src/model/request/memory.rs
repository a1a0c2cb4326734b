//! Bounds the total memory that requests hold.
//!
//! Before allocating something whose size a caller controls, code calls [`hold`] with an estimate.
//! That counts against the pool of the request's listener until the request is answered.

use crate::model::refusal::{Reason, Refusal};
use std::pin::pin;
use std::sync::Arc;
use std::sync::atomic::AtomicUsize;
use std::sync::atomic::Ordering::Relaxed;

/// A connection may hold this much even in a full pool, so an ordinary caller is always served.
const CONNECTION_BYTES: usize = 32 << 10;
/// A request that holds more than this is large, and cannot use the last eighth of a pool. That
/// keeps room for a proxy's ordinary requests, which share a connection with all its others.
const SMALL_BYTES: usize = 64 << 10;
/// Once all pools together hold this much, large requests are refused.
const ALL_BYTES: usize = 256 << 20;

/// Each listener has its own pool, so that unauthenticated callers cannot exhaust the proxy's.
pub static PUBLIC: Pool = Pool::new(128 << 20, 16 << 20);
pub static PROXY: Pool = Pool::new(256 << 20, 40 << 20);
pub static ADMIN: Pool = Pool::new(256 << 20, 16 << 20);

pub struct Pool {
    used: AtomicUsize,
    size: usize,
    /// How far beyond [`ALL_BYTES`] this pool still admits small requests.
    margin: usize,
}

impl Pool {
    const fn new(size: usize, margin: usize) -> Self {
        Self { used: AtomicUsize::new(0), size, margin }
    }

    pub fn used(&self) -> usize {
        self.used.load(Relaxed)
    }

    fn size_for_large(&self) -> usize {
        self.size / 8 * 7
    }
}

/// The memory that one connection's requests hold.
pub struct Account {
    pool: &'static Pool,
    used: AtomicUsize,
}

impl Account {
    pub fn new(pool: &'static Pool) -> Arc<Self> {
        Arc::new(Self { pool, used: AtomicUsize::new(0) })
    }

    pub fn share(self: &Arc<Self>, bytes: usize) -> Result<Reservation, Refusal> {
        let reservation = Reservation { account: self.clone(), bytes: AtomicUsize::new(0) };
        reservation.grow(bytes).map(|()| reservation)
    }

    /// Reserves `bytes` without checking the bounds, for data that is already in memory.
    pub fn share_anyway(self: &Arc<Self>, bytes: usize) -> Reservation {
        self.add(bytes);
        Reservation { account: self.clone(), bytes: AtomicUsize::new(bytes) }
    }

    /// Adds `bytes`, and returns the new totals of the connection and of its pool.
    fn add(&self, bytes: usize) -> [usize; 2] {
        [&self.used, &self.pool.used].map(|used| used.fetch_add(bytes, Relaxed) + bytes)
    }

    fn subtract(&self, bytes: usize) {
        self.used.fetch_sub(bytes, Relaxed);
        self.pool.used.fetch_sub(bytes, Relaxed);
    }
}

/// One request's memory reservation, released on drop. Only the request's own task changes it.
pub struct Reservation {
    account: Arc<Account>,
    bytes: AtomicUsize,
}

tokio::task_local! {
    // Task-local, because a body is parsed wherever a rule first reads it, far from the server
    // code.
    static RESERVATION: Reservation;
}

impl Reservation {
    fn grow(&self, more: usize) -> Result<(), Refusal> {
        let (pool, own) = (self.account.pool, self.bytes.load(Relaxed).saturating_add(more));
        if own > pool.size_for_large() {
            return Err(Reason::TooLarge
                .because("the request needs too much memory")
                .detail("decoded, it would take all of its listener's memory; send it in parts"));
        }
        let [connection, pooled] = self.account.add(more);
        let all = || PUBLIC.used() + PROXY.used() + ADMIN.used();
        let fits = if own <= SMALL_BYTES {
            connection <= CONNECTION_BYTES
                || (pooled <= pool.size && all() <= ALL_BYTES + pool.margin)
        } else {
            pooled <= pool.size_for_large() && all() <= ALL_BYTES
        };
        if !fits {
            self.account.subtract(more);
            return Err(Reason::Busy.because("the server is busy").detail(
                "requests hold all of this listener's memory; look for large or slow ones, or add nodes",
            ));
        }
        self.bytes.store(own, Relaxed);
        Ok(())
    }

    /// Runs `request` so that [`hold`] adds to this reservation.
    pub fn scope<F: Future>(self, request: F) -> impl Future<Output = F::Output> {
        RESERVATION.scope(self, request)
    }

    /// Like `scope`, but also returns the reservation, to keep until the response has been sent.
    pub async fn scope_and_keep<F: Future>(self, request: F) -> (F::Output, Option<Self>) {
        let mut scoped = pin!(RESERVATION.scope(self, request));
        (scoped.as_mut().await, scoped.take_value())
    }
}

impl Drop for Reservation {
    fn drop(&mut self) {
        self.account.subtract(*self.bytes.get_mut());
    }
}

/// Reserves `bytes` for the current request. Always succeeds outside a server request, as in
/// `explain` or shadow evaluation.
pub fn hold(bytes: usize) -> Result<(), Refusal> {
    RESERVATION.try_with(|reservation| reservation.grow(bytes)).unwrap_or(Ok(()))
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn small_requests_and_quiet_connections_outlast_the_others() {
        static POOL: Pool = Pool::new(8 << 20, 0);
        let (busy, quiet) = (Account::new(&POOL), Account::new(&POOL));
        let fill = |bytes| std::iter::from_fn(|| busy.share(bytes).ok()).collect::<Vec<_>>();
        let (large, small) = (fill(1 << 20), fill(SMALL_BYTES));
        assert_eq!((large.len(), small.len()), (7, 16));
        let ordinary = quiet.share(CONNECTION_BYTES).ok().unwrap();
        assert_eq!(ordinary.grow(1).unwrap_err().reason, Reason::Busy);
        drop((large, small, ordinary));
        assert!(POOL.used() == 0 && busy.used.load(Relaxed) == 0);
        assert_eq!(busy.share(8 << 20).err().unwrap().reason, Reason::TooLarge);
    }
}
