//! How the calls to other services have gone, for `status`.

use crate::base::format::time::Timestamp;
use serde::{Deserialize, Serialize};
use std::collections::BTreeMap;
use std::sync::{Mutex, PoisonError};

/// The calls to one service since the process started.
#[derive(Clone, Copy, Default, Deserialize, Serialize)]
pub struct Calls {
    pub ok: u64,
    pub errors: u64,
    pub last_ok: Option<Timestamp>,
    pub last_error: Option<Timestamp>,
}

impl Calls {
    pub fn note(&mut self, is_ok: bool) {
        let (count, last) = if is_ok {
            (&mut self.ok, &mut self.last_ok)
        } else {
            (&mut self.errors, &mut self.last_error)
        };
        (*count, *last) = (*count + 1, Some(Timestamp::now()));
    }

    /// Whether the latest call failed.
    pub fn is_failing(&self) -> bool {
        self.last_error > self.last_ok
    }
}

/// The calls by provider, named as in the metrics.
#[derive(Default)]
pub struct ProviderHealth(Mutex<BTreeMap<&'static str, Calls>>);

impl ProviderHealth {
    pub(super) fn note(&self, provider: &'static str, is_ok: bool) {
        let mut all = self.0.lock().unwrap_or_else(PoisonError::into_inner);
        all.entry(provider).or_default().note(is_ok);
    }

    pub fn all(&self) -> BTreeMap<&'static str, Calls> {
        self.0.lock().unwrap_or_else(PoisonError::into_inner).clone()
    }
}
