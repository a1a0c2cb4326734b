//! The in-memory store for rate-limit counters.
//!
//! A live counter is never evicted, since a flood of keys would then refill spent quotas. When the
//! store is full, a rule's new keys share a fixed number of overflow counters. When the room for
//! those is also used up, they share one counter per shard. Sharing can refuse a caller early, but
//! never admits too many.

use super::counter::{CountRequest, Counter, Micros, Now, Verdict};
use super::state::State;
use crate::base::cache::lock;
use crate::base::digest::Digest;
use std::collections::HashMap;
use std::hash::{BuildHasher, RandomState};
use std::sync::Mutex;
use std::sync::atomic::{AtomicU64, AtomicUsize, Ordering};

const MAX_BYTES: usize = 64 << 20;
/// The extra memory that overflow counters may use beyond `MAX_BYTES`.
const SPARE_BYTES: usize = 32 << 20;
const SHARDS: usize = 32;
/// The number of overflow counters per rule.
const SHARED_COUNTERS: u64 = 16_384;
const SWEEP_INTERVAL: Micros = 1_000_000;
const WARNING_INTERVAL: Micros = 60_000_000;

pub struct Memory {
    shards: [Mutex<Shard>; SHARDS],
    bytes: AtomicUsize,
    max_bytes: usize,
    spare_bytes: usize,
    /// When the "store is full" warning was last logged.
    warned: AtomicU64,
    /// The time of the last sweep, and the index of the next shard to sweep.
    sweeping: Mutex<(Micros, usize)>,
    /// Randomly keyed, so that a caller cannot choose whose overflow counter it shares.
    hasher: RandomState,
}

type Shard = HashMap<Digest, State>;

impl Default for Memory {
    fn default() -> Self {
        Self::holding(MAX_BYTES, SPARE_BYTES)
    }
}

impl Memory {
    pub(super) fn holding(max_bytes: usize, spare_bytes: usize) -> Self {
        let (shards, bytes, warned, sweeping, hasher) = Default::default();
        Self { shards, bytes, max_bytes, spare_bytes, warned, sweeping, hasher }
    }

    /// Returns one verdict per counter. Reads `clock` under the lock, so that a log stays in order.
    pub fn count<T: Into<Now>>(
        &self,
        request: &CountRequest,
        clock: impl Fn() -> T,
    ) -> Vec<Verdict> {
        let home = request.hash_tag.or(request.counters.first().map(|counter| counter.name));
        let Some(shard) = home.and_then(|name| {
            self.shards.get(usize::from(name.0.to_be_bytes().first().copied()?) % SHARDS)
        }) else {
            return Vec::new();
        };
        let mut shard = lock(shard);
        let now: Now = clock().into();
        // A rule's keys are spread over all shards, unless they must stay together.
        let shares = SHARED_COUNTERS / if request.hash_tag.is_some() { 1 } else { SHARDS as u64 };
        let mut step = |commit| -> Vec<Verdict> {
            let counters = request.counters.iter();
            counters.map(|counter| self.step(&mut shard, counter, shares, now, commit)).collect()
        };
        let refusals = (request.counters.len() > 1).then(|| step(false));
        let verdicts = refusals
            .filter(|verdicts| verdicts.iter().any(|verdict| !verdict.admits))
            .unwrap_or_else(|| step(true));
        drop(shard);
        self.sweep(now);
        verdicts
    }

    /// Applies the request to one counter. `shares` is the rule's number of overflow counters per
    /// shard.
    fn step(
        &self,
        shard: &mut Shard,
        counter: &Counter,
        shares: u64,
        now: Now,
        commit: bool,
    ) -> Verdict {
        let is_full = self.bytes.load(Ordering::Relaxed) >= self.max_bytes;
        let state = match shard.get_mut(&counter.name) {
            Some(state) => state,
            None => self.place(shard, counter, shares, now),
        };
        let before = state.bytes();
        let verdict = state.step(counter.algorithm, now, commit, is_full);
        if state.bytes() != before {
            self.bytes.fetch_add(state.bytes().wrapping_sub(before), Ordering::Relaxed);
        }
        verdict
    }

    /// Finds a counter for a key that has none: its own if there is room, else an overflow counter,
    /// else the rule's single counter in this shard.
    fn place<'a>(
        &self,
        shard: &'a mut Shard,
        counter: &Counter,
        shares: u64,
        now: Now,
    ) -> &'a mut State {
        let share = 1 + self.hasher.hash_one(counter.name) % shares;
        let (of_some, of_all) = (Digest(counter.rule.0 ^ u128::from(share)), counter.rule);
        let name = match self.bytes.load(Ordering::Relaxed).checked_sub(self.max_bytes) {
            None => counter.name,
            Some(beyond) if beyond < self.spare_bytes || shard.contains_key(&of_some) => of_some,
            Some(_) => of_all,
        };
        if name != counter.name {
            self.warn(now.steady);
        }
        let first = (!shard.contains_key(&name)).then(|| {
            // Start from the shared counter's state, since the key may have spent its quota there.
            let state = shard.get(&of_some).or(shard.get(&of_all)).cloned().unwrap_or_default();
            self.bytes.fetch_add(state.bytes(), Ordering::Relaxed);
            state
        });
        shard.entry(name).or_insert(first.unwrap_or_default())
    }

    fn warn(&self, now: Micros) {
        let is_due = |last: Micros| (now.abs_diff(last) >= WARNING_INTERVAL).then_some(now);
        if self.warned.fetch_update(Ordering::Relaxed, Ordering::Relaxed, is_due).is_ok() {
            tracing::warn!(
                remedy = "count by a key that callers cannot make up, or in Redis",
                "the limits' memory is full: new keys share counters, and may be refused early"
            );
        }
    }

    /// Drops expired counters from the shards that are due. Each shard is due once a second.
    fn sweep(&self, now: Now) {
        let Ok(mut sweeping) = self.sweeping.try_lock() else { return };
        let (last, next) = *sweeping;
        let due = usize::try_from(now.steady.abs_diff(last) / (SWEEP_INTERVAL / SHARDS as u64))
            .unwrap_or(SHARDS)
            .min(SHARDS);
        if due == 0 {
            return;
        }
        *sweeping = (now.steady, (next + due) % SHARDS);
        for shard in self.shards.iter().cycle().skip(next).take(due) {
            let mut shard = lock(shard);
            shard.retain(|_, state| {
                let is_live = state.time_left(now) > 0;
                if !is_live {
                    self.bytes.fetch_sub(state.bytes(), Ordering::Relaxed);
                }
                is_live
            });
            let room = shard.len() * 2;
            shard.shrink_to(room);
        }
    }

    /// The bytes that the tables and logs have really allocated.
    #[cfg(test)]
    pub(super) fn allocated(&self) -> usize {
        let of_shard = |shard: &Mutex<Shard>| {
            let shard = lock(shard);
            let logs = shard.values().map(|state| state.bytes() - State::default().bytes());
            shard.capacity() * 8 / 7 * (size_of::<(Digest, State)>() + 1) + logs.sum::<usize>()
        };
        self.shards.iter().map(of_shard).sum()
    }

    #[cfg(test)]
    pub(super) fn bytes(&self) -> usize {
        self.bytes.load(Ordering::Relaxed)
    }
}
