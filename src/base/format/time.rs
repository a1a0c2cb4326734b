//! Unix time, and a monotonic clock.

use std::sync::LazyLock;
use std::time::{Duration, Instant, SystemTime, UNIX_EPOCH};

/// The time since the Unix epoch, or zero for an earlier time.
pub fn since_1970(time: SystemTime) -> Duration {
    time.duration_since(UNIX_EPOCH).unwrap_or_default()
}

/// A monotonic `SystemTime`, which ignores clock changes after the first call. Use it to measure
/// intervals within this process, never as a date.
pub fn monotonic_now() -> SystemTime {
    static FIRST: LazyLock<(SystemTime, Instant)> =
        LazyLock::new(|| (SystemTime::now(), Instant::now()));
    FIRST.0 + FIRST.1.elapsed()
}
