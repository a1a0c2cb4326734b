//! Counts wrong one-time codes and locks callers out, so that six digits cannot be brute-forced.

use crate::base::cache::{Key, lock};
use crate::base::format::time;
use crate::base::telemetry::metrics;
use std::collections::HashMap;
use std::sync::Mutex;
use std::time::{Duration, SystemTime};

const MAX_WRONG: usize = 10;
/// How long a wrong code counts, and how long a lockout lasts.
const WINDOW: Duration = Duration::from_mins(5);
const MAX_TALLIES: usize = 65_536;
/// The minimum time between sweeps of a full table for expired tallies.
const SWEEP_INTERVAL: Duration = Duration::from_secs(1);

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Verdict {
    Right,
    Wrong,
    /// Refused whatever the code, after too many wrong ones.
    LockedOut,
    /// Refused whatever the code, because the table is full. A wrong code could not be counted, and
    /// evicting another tally could lift a lockout.
    Full,
}

impl Verdict {
    /// The metric label.
    fn name(self) -> &'static str {
        match self {
            Self::Right => "right",
            Self::Wrong => "wrong",
            Self::LockedOut | Self::Full => "locked",
        }
    }
}

/// The expiry times of recent wrong codes, for each pair of caller and secret.
#[derive(Default)]
pub struct Guesses {
    tallies: Mutex<Tallies>,
    /// Whether these are real callers' guesses. They count in the metrics, and are timed by the
    /// monotonic clock, so that setting the system clock neither lifts nor extends a lockout.
    is_live: bool,
}

#[derive(Default)]
struct Tallies {
    by_key: HashMap<Key, Vec<SystemTime>>,
    swept: Option<SystemTime>,
}

impl Guesses {
    /// The table for real callers.
    pub fn live() -> Self {
        Self { is_live: true, ..Self::default() }
    }

    /// Checks and counts a guess under one lock, so that concurrent guesses get no extra tries.
    pub fn judge(&self, key: Key, is_right: bool, now: SystemTime) -> Verdict {
        let mut tallies = lock(&self.tallies);
        if !self.is_live {
            return tallies.judge(key, is_right, now);
        }
        let verdict = tallies.judge(key, is_right, time::monotonic_now());
        metrics::all().totp_code(verdict.name());
        verdict
    }
}

impl Tallies {
    fn judge(&mut self, key: Key, is_right: bool, now: SystemTime) -> Verdict {
        if !self.by_key.contains_key(&key) {
            if !self.make_room(now) {
                return Verdict::Full;
            } else if is_right {
                return Verdict::Right;
            }
        }
        let ends = self.by_key.entry(key).or_default();
        ends.retain(|end| now < *end);
        if ends.len() >= MAX_WRONG {
            return Verdict::LockedOut;
        } else if is_right {
            // Do not reset the tally, or each honest use would give a token thief ten more tries.
            return Verdict::Right;
        }
        ends.push(now + WINDOW);
        if ends.len() == MAX_WRONG {
            ends.fill(now + WINDOW);
        }
        Verdict::Wrong
    }

    fn make_room(&mut self, now: SystemTime) -> bool {
        let is_recent = |swept| now.duration_since(swept).is_ok_and(|age| age < SWEEP_INTERVAL);
        if self.by_key.len() >= MAX_TALLIES && !self.swept.is_some_and(is_recent) {
            self.by_key.retain(|_, ends| ends.iter().any(|end| now < *end));
            self.swept = Some(now);
        }
        self.by_key.len() < MAX_TALLIES
    }
}

#[cfg(test)]
mod tests {
    use super::Verdict::*;
    use super::*;

    fn judge(guesses: &Guesses, key: &str, is_right: bool, seconds: u64) -> Verdict {
        guesses.judge(Key::of(key), is_right, SystemTime::UNIX_EPOCH + Duration::from_secs(seconds))
    }

    #[test]
    fn the_tenth_wrong_code_locks_for_five_minutes_from_then() {
        let guesses = &Guesses::default();
        (0..9).for_each(|n| assert_eq!(judge(guesses, "a", false, n), Wrong));
        assert_eq!(judge(guesses, "a", true, 10), Right);
        assert_eq!(judge(guesses, "a", false, 299), Wrong);
        assert_eq!(judge(guesses, "b", true, 299), Right);
        assert_eq!(judge(guesses, "a", false, 400), LockedOut);
        assert_eq!(judge(guesses, "a", true, 598), LockedOut);
        assert_eq!(judge(guesses, "a", true, 599), Right);
    }

    #[test]
    fn wrong_codes_that_are_far_apart_never_lock() {
        let guesses = &Guesses::default();
        (0..50).for_each(|n| assert_eq!(judge(guesses, "a", false, n * 34), Wrong));
    }

    #[test]
    fn a_full_table_refuses_newcomers_and_forgets_nobody() {
        let guesses = &Guesses::default();
        (0..MAX_WRONG).for_each(|_| assert_eq!(judge(guesses, "a", false, 0), Wrong));
        (1..MAX_TALLIES).for_each(|n| assert_eq!(judge(guesses, &n.to_string(), false, 0), Wrong));
        assert_eq!(judge(guesses, "new", true, 1), Full);
        assert_eq!(judge(guesses, "a", true, 1), LockedOut);
        assert_eq!(judge(guesses, "new", true, 300), Right);
    }
}
