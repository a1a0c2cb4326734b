//! A bounded cache with expiring entries, in which concurrent loads of a key are merged into one.

use super::telemetry::metrics::CacheCounts;
use quick_cache::sync::{Cache, DefaultLifecycle};
use quick_cache::{DefaultHashBuilder, OptionsBuilder, Weighter};
use std::collections::HashMap;
use std::hash::Hash;
use std::sync::{Mutex, MutexGuard, PoisonError};
use std::time::Duration;
use tokio::sync::{Semaphore, watch};
use tokio::time::Instant;

/// The overhead counted for each entry, on top of its value.
const ENTRY_BYTES: usize = 256;
const USUAL_ENTRY_BYTES: usize = 1024;
const SWEEP_INTERVAL: Duration = Duration::from_secs(1);
const MAX_DETACHED: usize = 256;

/// A cache key. It is a digest, so that secrets among a load's arguments are not stored.
#[derive(Clone, Copy, Debug, PartialEq, Eq, Hash)]
pub struct Key([u8; 32]);

impl Key {
    /// `arguments` must include everything that the value depends on.
    pub fn of(arguments: &str) -> Self {
        Self(super::secret::sha256(arguments))
    }
}

#[derive(Clone)]
pub struct Entry<V> {
    pub value: V,
    /// `None` means that the value is not cached: only the callers waiting for this load get it.
    pub expires: Option<Instant>,
    pub bytes: usize,
}

/// Builds a `quick_cache` that admits new keys even when it is full of entries that are no longer
/// used.
///
/// The crate gives new keys 3% of its capacity, and promotes an evicted key that returns while its
/// ghost entry remains. So there must be as many ghosts as `entries`. Each of the `shards` gets an
/// equal part of `weight`.
pub fn bounded<K: Eq + Hash, V: Clone, W: Weighter<K, V> + Clone>(
    entries: usize,
    shards: usize,
    weight: u64,
    weighter: W,
) -> Cache<K, V, W> {
    let mut options = OptionsBuilder::new();
    options.estimated_items_capacity(entries).weight_capacity(weight);
    match options.shards(shards).ghost_allocation(1.0).build() {
        Ok(options) => {
            let hasher = DefaultHashBuilder::default();
            Cache::with_options(options, weighter, hasher, DefaultLifecycle::default())
        }
        Err(_) => Cache::with_weighter(entries, weight, weighter),
    }
}

/// Schedules sweeps of a cache for expired entries, which its eviction cannot tell from live ones.
#[derive(Default)]
pub struct Sweeps(Mutex<Option<Instant>>);

impl Sweeps {
    /// True at most once per `SWEEP_INTERVAL`, and only while the cache is nearly full.
    pub fn is_due<K: Eq + Hash, V: Clone, W: Weighter<K, V> + Clone>(
        &self,
        cache: &Cache<K, V, W>,
    ) -> bool {
        let mut last = lock(&self.0);
        let is_due = last.is_none_or(|last| last.elapsed() >= SWEEP_INTERVAL)
            && cache.weight() > cache.capacity() / 4 * 3;
        if is_due {
            *last = Some(Instant::now());
        }
        is_due
    }
}

#[derive(Clone)]
struct Held<V> {
    entry: Entry<V>,
    /// A time at or before the start of the entry's load.
    asked: Instant,
}

impl<V> Held<V> {
    fn is_live(&self, now: Instant) -> bool {
        self.entry.expires.is_some_and(|expires| now < expires)
    }
}

#[derive(Clone)]
struct ByBytes;

impl<V> Weighter<Key, Held<V>> for ByBytes {
    fn weight(&self, _: &Key, held: &Held<V>) -> u64 {
        (ENTRY_BYTES + held.entry.bytes) as u64
    }
}

type Outcome<V, E> = Option<Result<Entry<V>, E>>;
/// Each key's latest load in flight: when it was requested, and a channel for its outcome.
type Loads<V, E> = HashMap<Key, (Instant, watch::Receiver<Outcome<V, E>>)>;

pub struct Expiring<V, E> {
    entries: Cache<Key, Held<V>, ByBytes>,
    sweeps: Sweeps,
    /// The loads in flight. Their number is bounded by that of the requests.
    loads: Mutex<Loads<V, E>>,
    /// When entries were last removed. A load that was under way then may bring the old value back,
    /// so it is neither joined nor kept.
    invalidated: Mutex<Option<Instant>>,
    counts: Option<CacheCounts>,
}

/// A guard that unregisters a load when it ends or is cancelled.
struct Turn<'a, V, E> {
    loads: &'a Mutex<Loads<V, E>>,
    key: Key,
    outcome: watch::Sender<Outcome<V, E>>,
}

impl<V, E> Drop for Turn<'_, V, E> {
    fn drop(&mut self) {
        let (mut loads, own) = (lock(self.loads), self.outcome.subscribe());
        if loads.get(&self.key).is_some_and(|(_, latest)| latest.same_channel(&own)) {
            loads.remove(&self.key);
        }
    }
}

pub fn lock<T>(mutex: &Mutex<T>) -> MutexGuard<'_, T> {
    mutex.lock().unwrap_or_else(PoisonError::into_inner)
}

impl<V: Clone, E: Clone> Expiring<V, E> {
    pub fn new(max_bytes: u64) -> Self {
        let entries = usize::try_from(max_bytes).unwrap_or(0) / USUAL_ENTRY_BYTES;
        Self {
            // One shard, so that one large value fits.
            entries: bounded(entries, 1, max_bytes, ByBytes),
            sweeps: Sweeps::default(),
            loads: Mutex::default(),
            invalidated: Mutex::default(),
            counts: None,
        }
    }

    /// Reports hits and misses as metrics under `name`. A miss is counted for each load that runs.
    #[must_use]
    pub fn counted_as(self, name: &'static str) -> Self {
        Self { counts: Some(super::telemetry::metrics::all().cache(name)), ..self }
    }

    pub fn count(&self, is_hit: bool) {
        self.counts.iter().for_each(|counts| counts.note(is_hit));
    }

    fn live(&self, key: Key) -> Option<Held<V>> {
        self.entries.get(&key).filter(|held| held.is_live(Instant::now()))
    }

    pub fn get(&self, key: Key) -> Option<V> {
        self.peek(key).inspect(|_| self.count(true))
    }

    /// Like `get`, but counts no hit. For a caller that may still reject the value.
    pub fn peek(&self, key: Key) -> Option<V> {
        self.live(key).map(|held| held.entry.value)
    }

    /// Stores a value directly, replacing the key's entry.
    pub fn insert(&self, key: Key, entry: Entry<V>) {
        self.keep(key, Some(Held { entry, asked: Instant::now() }));
    }

    pub fn remove(&self, key: Key) {
        self.entries.remove(&key);
    }

    /// Like `remove`, and also disowns the loads in flight.
    pub fn invalidate(&self, key: Key) {
        self.disown_loads();
        self.entries.remove(&key);
    }

    pub fn clear(&self) {
        self.disown_loads();
        self.entries.clear();
    }

    fn disown_loads(&self) {
        let _not_while_one_is_kept = lock(&self.loads);
        *lock(&self.invalidated) = Some(Instant::now());
    }

    fn is_disowned(&self, asked: Instant) -> bool {
        lock(&self.invalidated).is_some_and(|invalidated| asked < invalidated)
    }

    /// Returns the cached value, joins a load of `key` in flight, or else runs `load`. An error is
    /// shared with the waiting callers, but not cached.
    pub async fn get_or_load(
        &self,
        key: Key,
        load: impl Future<Output = Result<Entry<V>, E>>,
    ) -> Result<V, E> {
        self.get_or_load_since(key, Instant::now(), None, load).await
    }

    /// Like `get_or_load`, but ignores entries and loads that were requested more than `ttl` ago.
    pub async fn get_or_load_within(
        &self,
        key: Key,
        ttl: Duration,
        load: impl Future<Output = Result<Entry<V>, E>>,
    ) -> Result<V, E> {
        let now = Instant::now();
        self.get_or_load_since(key, now, now.checked_sub(ttl), load).await
    }

    /// Like `get_or_load`, but ignores entries and loads that were requested before `oldest`.
    /// Waiting for a load whose value will be too old would double the delay, so `load` runs
    /// concurrently with it.
    pub async fn get_or_load_since(
        &self,
        key: Key,
        arrived: Instant,
        oldest: Option<Instant>,
        load: impl Future<Output = Result<Entry<V>, E>>,
    ) -> Result<V, E> {
        let is_recent = |asked: Instant| oldest.is_none_or(|oldest| oldest <= asked);
        let turn = loop {
            let mut other = {
                let mut loads = lock(&self.loads);
                if let Some(held) = self.live(key).filter(|held| is_recent(held.asked)) {
                    self.count(true);
                    return Ok(held.entry.value);
                }
                let is_usable = |asked| is_recent(asked) && !self.is_disowned(asked);
                let Some((_, other)) = loads.get(&key).filter(|(asked, _)| is_usable(*asked))
                else {
                    let (outcome, receiver) = watch::channel(None);
                    loads.insert(key, (arrived, receiver));
                    break Turn { loads: &self.loads, key, outcome };
                };
                other.clone()
            };
            let outcome = other.wait_for(Option::is_some).await.ok().and_then(|seen| seen.clone());
            match outcome {
                Some(Ok(entry)) if entry.expires.is_none_or(|expires| arrived < expires) => {
                    return Ok(entry.value);
                }
                Some(Err(error)) => return Err(error),
                // The load was cancelled, or its value expired before we arrived. Retry once it
                // unregisters.
                _ => drop(other.changed().await),
            }
        };
        self.count(false);
        let outcome = load.await;
        self.keep(key, outcome.clone().ok().map(|entry| Held { entry, asked: arrived }));
        turn.outcome.send_replace(Some(outcome.clone()));
        outcome.map(|entry| entry.value)
    }

    fn keep(&self, key: Key, loaded: Option<Held<V>>) {
        let now = Instant::now();
        let Some(new) = loaded.filter(|new| new.is_live(now)) else {
            self.entries.remove_if(&key, |held| !held.is_live(now));
            return;
        };
        if self.sweeps.is_due(&self.entries) {
            self.entries.retain(|_, held| held.is_live(now));
        }
        // Loads of one key can finish out of order. Keep the one requested last.
        let _one_at_a_time = lock(&self.loads);
        let is_newest = |held: Held<V>| held.asked <= new.asked || !held.is_live(now);
        if !self.is_disowned(new.asked) && self.entries.peek(&key).is_none_or(is_newest) {
            self.entries.insert(key, new);
        }
    }
}

/// Runs `load` in its own task, so that it finishes even if its request is cancelled. Otherwise a
/// service slower than the proxy's timeout would be called by every request, and never fill the
/// cache. `load` must have its own timeout.
pub async fn detached<T: Send + 'static>(load: impl Future<Output = T> + Send + 'static) -> T {
    static LOADS: Detached = Detached::new();
    LOADS.run(load).await
}

/// Bounds the tasks that keep running after their request is cancelled.
pub struct Detached(Semaphore);

impl Detached {
    pub const fn new() -> Self {
        Self(Semaphore::const_new(MAX_DETACHED))
    }

    pub async fn run<T: Send + 'static>(
        &'static self,
        work: impl Future<Output = T> + Send + 'static,
    ) -> T {
        // When full, run inline, so that callers who hang up cannot pile up work.
        let Ok(permit) = self.0.try_acquire() else { return work.await };
        match tokio::spawn(async move { (work.await, permit).0 }).await {
            Ok(outcome) => outcome,
            Err(error) if error.is_panic() => std::panic::resume_unwind(error.into_panic()),
            // The task is cancelled only when the runtime shuts down.
            Err(_) => std::future::pending().await,
        }
    }
}

#[cfg(test)]
mod tests {
    use super::*;
    use futures_util::future::join_all;
    use std::cell::Cell;
    use tokio::time::{sleep, timeout};

    const SECOND: Duration = Duration::from_secs(1);

    /// A test cache whose loads take two seconds and return their sequence number.
    struct Counted(Expiring<u32, u32>, Cell<u32>);

    impl Counted {
        fn new() -> Self {
            Self(Expiring::new(4096), Cell::new(0))
        }

        async fn ask(&self, key: &str, lifetime: Option<u32>) -> Result<u32, u32> {
            let load = async {
                let (value, started) = (self.1.get() + 1, Instant::now());
                self.1.set(value);
                sleep(2 * SECOND).await;
                Ok(Entry {
                    value,
                    expires: Some(started + lifetime.ok_or(value)? * SECOND),
                    bytes: 0,
                })
            };
            self.0.get_or_load_within(Key::of(key), lifetime.unwrap_or(60) * SECOND, load).await
        }
    }

    #[tokio::test(start_paused = true)]
    async fn one_load_serves_everyone_until_it_expires() {
        let cache = Counted::new();
        assert_eq!(join_all((0..50).map(|_| cache.ask("a", Some(10)))).await, [Ok(1); 50]);
        assert_eq!(cache.ask("b", Some(10)).await, Ok(2));
        sleep(5 * SECOND).await;
        assert_eq!(cache.ask("a", Some(10)).await, Ok(1));
        sleep(SECOND).await;
        assert_eq!(cache.ask("a", None).await, Err(3));
    }

    #[tokio::test(start_paused = true)]
    async fn a_failure_is_shared_and_not_kept() {
        let cache = Counted::new();
        assert_eq!(join_all((0..3).map(|_| cache.ask("a", None))).await, [Err(1); 3]);
        assert_eq!(cache.ask("a", Some(10)).await, Ok(2));
    }

    #[tokio::test(start_paused = true)]
    async fn a_waiter_takes_over_from_a_dropped_load() {
        let cache = Counted::new();
        let (dropped, waiter) =
            tokio::join!(timeout(SECOND, cache.ask("a", Some(10))), cache.ask("a", Some(10)));
        assert_eq!((dropped.ok(), waiter), (None, Ok(2)));
        assert!(lock(&cache.0.loads).is_empty());
    }

    #[tokio::test(start_paused = true)]
    async fn a_slow_load_serves_nobody_who_came_after_its_expiry() {
        let cache = Counted::new();
        let late = async {
            sleep(SECOND * 3 / 2).await;
            cache.ask("a", Some(1)).await
        };
        let started = Instant::now();
        assert_eq!(tokio::join!(cache.ask("a", Some(1)), late), (Ok(1), Ok(2)));
        assert_eq!(started.elapsed(), SECOND * 7 / 2, "the second load did not wait for the first");
    }

    #[tokio::test(start_paused = true)]
    async fn an_earlier_load_that_ends_later_replaces_nothing() {
        let (cache, key) = (Expiring::<u32, ()>::new(4096), Key::of("a"));
        let ask = async |value, start, delay| {
            sleep(start * SECOND).await;
            let load = async {
                sleep(delay * SECOND).await;
                Ok(Entry { value, expires: Some(Instant::now() + 60 * SECOND), bytes: 0 })
            };
            cache.get_or_load_within(key, SECOND, load).await
        };
        assert_eq!(tokio::join!(ask(1, 0, 9), ask(2, 2, 1)), (Ok(1), Ok(2)));
        assert_eq!(cache.get(key), Some(2));
    }

    #[tokio::test(start_paused = true)]
    async fn expired_entries_make_way_for_new_ones() {
        let cache = Counted::new();
        join_all((0..16).map(async |key| cache.ask(&format!("old {key}"), Some(10)).await)).await;
        sleep(10 * SECOND).await;
        for _ in 0..2 {
            for key in 0..10 {
                assert_eq!(cache.ask(&key.to_string(), Some(1000)).await, Ok(17 + key));
            }
        }
    }

    #[test]
    fn unused_entries_make_way_for_keys_that_come_again() {
        let cache = bounded(1000, 1, 1000, quick_cache::UnitWeighter);
        (1000..2000).for_each(|key| cache.insert(key, ()));
        let misses = || {
            let missing = (0..800).filter(|key| cache.get(key).is_none());
            missing.map(|key| cache.insert(key, ())).count()
        };
        assert_eq!([misses(), misses(), misses(), misses()].last(), Some(&0));
    }

    #[tokio::test(start_paused = true)]
    async fn it_holds_no_more_than_its_bound() {
        let cache = Counted::new();
        for key in 0..100 {
            cache.ask(&key.to_string(), Some(1000)).await.unwrap();
        }
        assert!((1..=16).contains(&cache.0.entries.len()));
    }

    #[tokio::test(start_paused = true)]
    async fn a_load_that_began_before_a_flush_is_neither_joined_nor_kept() {
        let (cache, key) = (Expiring::<&str, ()>::new(1 << 20), Key::of("secret"));
        let load = async |value, seconds, is_kept: bool| {
            tokio::time::sleep(Duration::from_secs(seconds)).await;
            let expires = is_kept.then(|| Instant::now() + Duration::from_secs(3600));
            Ok(Entry { value, expires, bytes: 0 })
        };
        let flushing = async {
            tokio::time::sleep(Duration::from_secs(1)).await;
            cache.invalidate(key);
            cache.get_or_load(key, load("new", 1, false)).await
        };
        let outcomes = tokio::join!(cache.get_or_load(key, load("old", 5, true)), flushing);
        assert_eq!((outcomes, cache.get(key)), ((Ok("old"), Ok("new")), None));
    }
}
