//! The clock's time as a number, and a clock that nobody can set.

use std::sync::LazyLock;
use std::time::{Duration, Instant, SystemTime, UNIX_EPOCH};

/// Zero for an earlier time.
pub fn since_1970(time: SystemTime) -> Duration {
    time.duration_since(UNIX_EPOCH).unwrap_or_default()
}

/// The system's time as it would be had nobody set the clock since the first call. It is for
/// measuring spans within this process, and says nothing of the date.
pub fn steady() -> SystemTime {
    static FIRST: LazyLock<(SystemTime, Instant)> =
        LazyLock::new(|| (SystemTime::now(), Instant::now()));
    FIRST.0 + FIRST.1.elapsed()
}
