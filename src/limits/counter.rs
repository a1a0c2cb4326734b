//! What a rate limit asks of its store, and what it gets back: counters, their algorithms and their
//! verdicts.

use crate::base::digest::Digest;
use crate::base::format::time;
use chrono::{DateTime, Datelike, Days, Months};
use std::time::{Duration, SystemTime};

pub const RETRY_AFTER: &str = "retry-after";

/// The `Retry-After` header. Rounded up, so that a caller who waits this long is not too early.
pub fn retry_after(wait: Duration) -> (String, String) {
    (RETRY_AFTER.to_owned(), wait.as_micros().div_ceil(1_000_000).max(1).to_string())
}

/// Why the store failed. Never contains a password.
#[derive(Clone, Debug, thiserror::Error)]
#[error("{0}")]
pub struct StoreError(pub String);

/// The counters that one limit charges for one request.
pub struct CountRequest {
    /// The limit's digest, if it has several rules. It keeps their counters in one Redis Cluster
    /// slot, or under one lock in memory.
    pub hash_tag: Option<Digest>,
    pub counters: Vec<Counter>,
}

impl CountRequest {
    /// A fingerprint of the limit's settings: the same for every request until they are changed.
    pub fn fingerprint(&self) -> Digest {
        let describe = |counter: &Counter| {
            let [count, window] = counter.algorithm.parameters(|window| window.as_secs());
            format!("{} {count} {window};", counter.rule)
        };
        Digest::of_texts(&[&self.counters.iter().map(describe).collect::<String>()])
    }
}

#[derive(Clone, Copy)]
pub struct Counter {
    /// Identifies the rule, whatever the key's value.
    pub rule: Digest,
    /// Identifies this counter: a digest of the rule and the key's value.
    pub name: Digest,
    pub algorithm: Algorithm,
}

#[derive(Clone, Copy, Debug)]
pub enum Algorithm {
    Fixed {
        count: u64,
        window: Window,
    },
    /// A sliding window log, which stores the time of each admission.
    Log {
        count: u64,
        window: Duration,
    },
    /// A sliding window counter: this window's count, plus a weighted share of the previous one's.
    Estimate {
        count: u64,
        window: Duration,
    },
    /// A leaky bucket.
    Bucket {
        rate: f64,
        burst: f64,
    },
}

impl Algorithm {
    /// The algorithm's name in Redis keys and in `count.lua`.
    pub(super) fn name(self) -> &'static str {
        match self {
            Self::Fixed { .. } => "fixed",
            Self::Log { .. } => "log",
            Self::Estimate { .. } => "estimate",
            Self::Bucket { .. } => "bucket",
        }
    }

    /// The algorithm's two parameters as text. `in_units` converts a window's length.
    pub(super) fn parameters(self, in_units: fn(Duration) -> u64) -> [String; 2] {
        match self {
            Self::Fixed { count, window: Window::Lasting(window) }
            | Self::Log { count, window }
            | Self::Estimate { count, window } => [count.to_string(), in_units(window).to_string()],
            Self::Fixed { count, window: Window::Day } => [count.to_string(), "day".into()],
            Self::Fixed { count, window: Window::Month } => [count.to_string(), "month".into()],
            Self::Bucket { rate, burst } => [rate.to_string(), burst.to_string()],
        }
    }
}

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Window {
    /// A window of fixed length, which starts at a key's first request.
    Lasting(Duration),
    /// A calendar day. Days and months are in UTC.
    Day,
    Month,
}

/// Microseconds since 1970.
pub(super) type Micros = u64;

pub fn micros(time: Duration) -> Micros {
    time.as_micros().try_into().unwrap_or(Micros::MAX)
}

fn micros_since_1970(time: SystemTime) -> Micros {
    micros(time::since_1970(time))
}

/// The current time, on both the monotonic clock and the wall clock.
#[derive(Clone, Copy)]
pub struct Now {
    /// Monotonic time, for durations, so that setting the system clock does not affect quotas.
    pub(super) steady: Micros,
    /// Wall-clock time, for calendar days and months.
    pub(super) calendar: Micros,
}

impl Now {
    pub(super) fn read() -> Self {
        Self { steady: micros_since_1970(time::monotonic_now()), ..SystemTime::now().into() }
    }
}

/// Uses one time for both clocks, which suits a clock that never jumps.
impl From<SystemTime> for Now {
    fn from(time: SystemTime) -> Self {
        let time = micros_since_1970(time);
        Self { steady: time, calendar: time }
    }
}

impl Window {
    /// The end of a window that opens at `now`.
    pub(super) fn end(self, now: Micros) -> Micros {
        let today =
            DateTime::from_timestamp_micros(now.cast_signed()).unwrap_or_default().date_naive();
        let next = match self {
            Self::Lasting(length) => return now.saturating_add(micros(length)),
            Self::Day => today.checked_add_days(Days::new(1)),
            Self::Month => {
                today.with_day(1).and_then(|first| first.checked_add_months(Months::new(1)))
            }
        };
        next.and_then(|day| day.and_hms_opt(0, 0, 0))
            .map_or(Micros::MAX, |start| start.and_utc().timestamp_micros().cast_unsigned())
    }
}

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub struct Verdict {
    pub admits: bool,
    /// How many more requests the counter admits after this one.
    pub remaining: u64,
    /// For a window, the time until it has more room. For a bucket, the request's delay.
    pub time: Duration,
}
