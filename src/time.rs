//! The clock's time as a number.

use std::time::{Duration, SystemTime, UNIX_EPOCH};

/// Zero for an earlier time.
pub fn since_1970(time: SystemTime) -> Duration {
    time.duration_since(UNIX_EPOCH).unwrap_or_default()
}
