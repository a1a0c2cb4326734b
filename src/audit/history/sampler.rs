//! Limits how many allowed requests the history keeps in each second, and so what it costs under
//! load. With more, their ring would turn over before anyone could ask about one.

use std::sync::atomic::{AtomicU64, Ordering::Relaxed};
use std::time::Duration;

/// Redacting an input takes a quarter of the time of a simple decision.
const WITH_INPUT: u64 = 200;
const WITH_SUMMARY: u64 = 2000;
/// For this long after a reader has asked for the latest decisions, none is skipped.
const FOLLOWED_FOR: Duration = Duration::from_secs(10);

/// How much of one allowed request to keep.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Keep {
    Input,
    Summary,
    Nothing,
}

/// Every time is one since 1970, and is stored in seconds.
#[derive(Default)]
pub struct Sampler {
    /// A second, shifted left by 16 bits, plus the requests that were kept in it.
    kept: AtomicU64,
    followed_until: AtomicU64,
    /// The end of the last second in which a request was skipped, or zero.
    whole_since: AtomicU64,
}

impl Sampler {
    pub fn next(&self, now: Duration) -> Keep {
        let (second, mut count) = (now.as_secs(), 0);
        let start = second << 16;
        let _ = self.kept.fetch_update(Relaxed, Relaxed, |kept| {
            // Decisions end out of order, so the second before counts as the current one.
            let current = kept.checked_sub(start).filter(|ahead| *ahead < 2 << 16);
            count = current.map_or(0, |ahead| ahead & 0xffff);
            (count < WITH_SUMMARY).then_some(start + current.unwrap_or(0) + 1)
        });
        if count < WITH_INPUT {
            Keep::Input
        } else if count < WITH_SUMMARY || second < self.followed_until.load(Relaxed) {
            Keep::Summary
        } else {
            self.whole_since.store(second + 1, Relaxed);
            Keep::Nothing
        }
    }

    pub fn follow(&self, now: Duration) {
        self.followed_until.store((now + FOLLOWED_FOR).as_secs(), Relaxed);
    }

    /// The time from which on no request has been skipped. `None` if none ever was.
    pub fn whole_since(&self) -> Option<Duration> {
        Some(self.whole_since.load(Relaxed)).filter(|second| *second > 0).map(Duration::from_secs)
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn each_second_keeps_only_so_many_unless_a_reader_follows() {
        let sampler = Sampler::default();
        let kept = |second| {
            let all: Vec<_> =
                (0..3000).map(|_| sampler.next(Duration::from_secs(second))).collect();
            [Keep::Input, Keep::Summary].map(|kind| all.iter().filter(|it| **it == kind).count())
        };
        assert_eq!(sampler.whole_since(), None);
        // The last is a clock that was set back.
        assert_eq!([101, 100, 101, 50].map(kept), [[200, 1800], [0, 0], [0, 0], [200, 1800]]);
        sampler.follow(Duration::from_secs(200));
        assert_eq!(kept(209), [200, 2800]);
        assert_eq!(sampler.whole_since(), Some(Duration::from_secs(51)));
        assert_eq!(kept(210), [200, 1800]);
    }
}
