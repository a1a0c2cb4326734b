//! A bound on what all the patterns that one request meets may cost together.

use std::sync::atomic::{AtomicUsize, Ordering};
use std::time::Duration;

/// A step is the work for one byte in a pass over a text, which takes about this long.
const STEP_NANOS: u128 = 5;
const MAX_STEPS: usize = 30_000_000;

/// The steps that have been spent.
#[derive(Debug, Default)]
pub struct Effort(AtomicUsize);

impl Effort {
    /// `None` once it is used up.
    pub fn spend(&self, steps: usize) -> Option<()> {
        let steps = steps.min(MAX_STEPS + 1);
        (self.0.fetch_add(steps, Ordering::Relaxed) + steps <= MAX_STEPS).then_some(())
    }

    /// For work whose steps cannot be counted.
    pub fn spend_time(&self, time: Duration) -> Option<()> {
        self.spend((time.as_nanos() / STEP_NANOS).try_into().unwrap_or(usize::MAX))
    }
}

impl Clone for Effort {
    fn clone(&self) -> Self {
        Self(self.0.load(Ordering::Relaxed).into())
    }
}
