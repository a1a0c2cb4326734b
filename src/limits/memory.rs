//! Counters in this process.
//!
//! No live counter is ever evicted, since a flood of keys would then refill spent quotas. When the
//! store is full, a rule's new keys share a fixed number of counters instead. That can refuse a
//! caller early, and never admits one too many.

use super::state::State;
use super::{Counted, Counter, Micros, Name, Verdict, since_1970};
use std::collections::HashMap;
use std::hash::{BuildHasher, RandomState};
use std::sync::atomic::{AtomicUsize, Ordering};
use std::sync::{LazyLock, Mutex, PoisonError};
use std::time::SystemTime;

const MAX_BYTES: usize = 64 << 20;
const SHARDS: usize = 32;
/// For each rule, in each shard.
const SHARED_COUNTERS: u64 = 512;
const SWEEP_INTERVAL: Micros = 1_000_000;

/// Outlives every snapshot, so that a reload keeps the counters.
pub static LOCAL: LazyLock<Memory> = LazyLock::new(Memory::default);

pub struct Memory {
    shards: Vec<Mutex<Shard>>,
    bytes: AtomicUsize,
    max_bytes: usize,
    /// When a shard was last swept, and which is next.
    sweeping: Mutex<(Micros, usize)>,
    /// Secret, so that no caller can pick whose counter it shares.
    hasher: RandomState,
}

#[derive(Default)]
struct Shard {
    own: HashMap<Name, State>,
    shared: HashMap<(Name, u64), State>,
}

impl Default for Memory {
    fn default() -> Self {
        Self::holding(MAX_BYTES)
    }
}

impl Memory {
    pub(super) fn holding(max_bytes: usize) -> Self {
        let (bytes, sweeping, hasher) = Default::default();
        Self {
            shards: (0..SHARDS).map(|_| Mutex::default()).collect(),
            bytes,
            max_bytes,
            sweeping,
            hasher,
        }
    }

    /// The clock is read under the lock, so that a log's times are in order.
    pub fn count(&self, request: &Counted, clock: impl Fn() -> SystemTime) -> Vec<Verdict> {
        let home = request.together.or(request.counters.first().map(|counter| counter.name));
        let Some(shard) = home.and_then(|name| {
            self.shards.get(usize::from(name.0.to_be_bytes().first().copied()?) % SHARDS)
        }) else {
            return Vec::new();
        };
        let mut shard = shard.lock().unwrap_or_else(PoisonError::into_inner);
        let now = since_1970(clock());
        let mut step = |commit| -> Vec<Verdict> {
            request
                .counters
                .iter()
                .map(|counter| self.step(&mut shard, counter, now, commit))
                .collect()
        };
        let refusals =
            Some(request.counters.len()).filter(|counters| *counters > 1).map(|_| step(false));
        let verdicts = refusals
            .filter(|verdicts| verdicts.iter().any(|verdict| !verdict.admits))
            .unwrap_or_else(|| step(true));
        drop(shard);
        self.sweep(now);
        verdicts
    }

    fn step(
        &self,
        Shard { own, shared }: &mut Shard,
        counter: &Counter,
        now: Micros,
        commit: bool,
    ) -> Verdict {
        let is_full = self.bytes.load(Ordering::Relaxed) >= self.max_bytes;
        let (state, before) = if let Some(state) = own.get_mut(&counter.name) {
            let before = state.bytes();
            (state, before)
        } else {
            let key = (counter.rule, self.hasher.hash_one(counter.name) % SHARED_COUNTERS);
            if is_full {
                let before = shared.get(&key).map_or(0, State::bytes);
                (shared.entry(key).or_default(), before)
            } else {
                // The key may have spent its quota in the shared counter.
                (
                    own.entry(counter.name)
                        .or_insert(shared.get(&key).cloned().unwrap_or_default()),
                    0,
                )
            }
        };
        let verdict = state.step(counter.algorithm, now, commit, is_full);
        if state.bytes() != before {
            self.bytes.fetch_add(state.bytes().wrapping_sub(before), Ordering::Relaxed);
        }
        verdict
    }

    /// Drops the expired counters of one shard, if it is time. Each has its turn once a second.
    fn sweep(&self, now: Micros) {
        let Ok(mut sweeping) = self.sweeping.try_lock() else { return };
        let (last, next) = *sweeping;
        let due = usize::try_from(now.abs_diff(last) / (SWEEP_INTERVAL / SHARDS as u64))
            .unwrap_or(SHARDS)
            .min(SHARDS);
        if due == 0 {
            return;
        }
        *sweeping = (now, (next + due) % SHARDS);
        for shard in self.shards.iter().cycle().skip(next).take(due) {
            let Shard { own, shared } = &mut *shard.lock().unwrap_or_else(PoisonError::into_inner);
            let is_live = |state: &State| {
                let is_live = state.expires > now;
                if !is_live {
                    self.bytes.fetch_sub(state.bytes(), Ordering::Relaxed);
                }
                is_live
            };
            own.retain(|_, state| is_live(state));
            shared.retain(|_, state| is_live(state));
            own.shrink_to(own.len() * 2);
        }
    }

    #[cfg(test)]
    pub(super) fn bytes(&self) -> usize {
        self.bytes.load(Ordering::Relaxed)
    }
}
