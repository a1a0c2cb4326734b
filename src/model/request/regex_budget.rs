//! A per-request CPU budget that all regular-expression searches share.

use std::sync::atomic::{AtomicUsize, Ordering};
use std::time::Duration;

/// The approximate time of one step, which is the work for one byte in a pass over a text.
const STEP_NANOS: u128 = 5;
const MAX_STEPS: usize = 30_000_000;

/// The steps that one request has spent.
#[derive(Debug, Default)]
pub struct RegexBudget(AtomicUsize);

impl RegexBudget {
    /// Charges `steps`. Returns `None` once the budget is used up.
    pub fn spend(&self, steps: usize) -> Option<()> {
        let steps = steps.min(MAX_STEPS + 1);
        (self.0.fetch_add(steps, Ordering::Relaxed) + steps <= MAX_STEPS).then_some(())
    }

    /// Charges elapsed time, for work whose steps cannot be counted.
    pub fn spend_time(&self, time: Duration) -> Option<()> {
        self.spend((time.as_nanos() / STEP_NANOS).try_into().unwrap_or(usize::MAX))
    }
}

impl Clone for RegexBudget {
    fn clone(&self) -> Self {
        Self(self.0.load(Ordering::Relaxed).into())
    }
}
