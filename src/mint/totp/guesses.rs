//! Wrong one-time codes, counted so that six digits cannot be guessed.

use crate::cache::Key;
use std::collections::HashMap;
use std::sync::{LazyLock, Mutex, PoisonError};
use std::time::{Duration, SystemTime};

const MAX_WRONG: usize = 10;
/// How long a wrong code counts, and how long a lockout lasts.
const WINDOW: Duration = Duration::from_mins(5);
const MAX_TALLIES: usize = 65_536;
/// A full table is searched for stale tallies this often at most.
const SWEEP_INTERVAL: Duration = Duration::from_secs(1);

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Verdict {
    Right,
    Wrong,
    /// The code was not looked at.
    LockedOut,
    /// Nor here: a wrong one could not be counted, and to forget another's would lift a lockout.
    Full,
}

impl Verdict {
    /// For metrics.
    pub fn name(self) -> &'static str {
        match self {
            Self::Right => "right",
            Self::Wrong => "wrong",
            Self::LockedOut | Self::Full => "locked",
        }
    }
}

/// When each wrong code stops counting, for each caller and secret.
#[derive(Default)]
pub struct Guesses(Mutex<Tallies>);

#[derive(Default)]
struct Tallies {
    by_key: HashMap<Key, Vec<SystemTime>>,
    swept: Option<SystemTime>,
    /// Read in place of a request's time, so that setting the system's clock neither lifts nor
    /// lengthens a lockout.
    clock: Option<fn() -> SystemTime>,
}

impl Guesses {
    /// They outlast a reload.
    pub fn of_process() -> &'static Self {
        static ALL: LazyLock<Guesses> = LazyLock::new(|| {
            Guesses(Mutex::new(Tallies { clock: Some(crate::time::steady), ..Tallies::default() }))
        });
        &ALL
    }

    /// One step under one lock, so that guesses sent at once get no more tries.
    pub fn judge(&self, key: Key, is_right: bool, now: SystemTime) -> Verdict {
        let mut tallies = self.0.lock().unwrap_or_else(PoisonError::into_inner);
        let now = tallies.clock.map_or(now, |clock| clock());
        if !tallies.by_key.contains_key(&key) {
            if !tallies.make_room(now) {
                return Verdict::Full;
            } else if is_right {
                return Verdict::Right;
            }
        }
        let ends = tallies.by_key.entry(key).or_default();
        ends.retain(|end| now < *end);
        if ends.len() >= MAX_WRONG {
            return Verdict::LockedOut;
        } else if is_right {
            // The tally stays, or each honest use would give a thief of the token ten more tries.
            return Verdict::Right;
        }
        ends.push(now + WINDOW);
        if ends.len() == MAX_WRONG {
            ends.fill(now + WINDOW);
        }
        Verdict::Wrong
    }
}

impl Tallies {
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
