//! Which cached values a new configuration may use.
//!
//! Removing `cache_ttl` is how an operator gets rid of a value, so putting it back must not revive
//! that value.

use super::source::{Location, Source};
use crate::cache::Key;
use crate::mint::options::CACHE_TTL;
use std::collections::HashMap;
use std::sync::{Mutex, PoisonError};
use std::time::Duration;
use tokio::time::Instant;

#[derive(Clone, Copy, Debug)]
pub struct Caching {
    /// Of the whole secret, which the variables in it share.
    pub(super) key: Key,
    /// The longest `cache_ttl` among those variables.
    pub(super) kept: Duration,
    ttl: Duration,
    /// Since when each configuration has had this source and `cache_ttl`.
    since: Instant,
}

impl Caching {
    /// The earliest read whose value the variable may have `now`.
    pub(super) fn oldest(self, now: Instant) -> Instant {
        now.checked_sub(self.ttl).map_or(self.since, |oldest| oldest.max(self.since))
    }
}

/// What the latest configuration caches.
#[derive(Default)]
pub struct CacheKeys {
    /// A variable's `since`, by the digest of its source and `cache_ttl`.
    variables: Mutex<HashMap<Key, Instant>>,
    /// The digest of the policy's lines that have `cache_ttl`.
    calls: Mutex<Option<Key>>,
}

impl CacheKeys {
    /// A call's options are known only on a request, so a change to any `cache_ttl` in the policy
    /// drops what all calls have cached.
    pub fn renew_calls(&self, policy: &str) {
        let lines: Vec<&str> = policy.lines().filter(|line| line.contains(CACHE_TTL)).collect();
        let now = Key::of(&lines.join("\n"));
        let earlier = self.calls.lock().unwrap_or_else(PoisonError::into_inner).replace(now);
        if earlier.is_some_and(|earlier| earlier != now) {
            crate::mint::clear_cache();
            crate::outbound::clear_cache();
        }
    }

    /// Takes all of a new configuration's variables, and gives the caching of each. A value lasts
    /// only while each configuration in turn caches it.
    pub fn renew_variables<'a>(
        &self,
        variables: impl Iterator<Item = Option<(&'a Source, Duration)>>,
    ) -> Vec<Option<Caching>> {
        let variables: Vec<_> = variables
            .map(|one| one.and_then(|(source, ttl)| Some((source, source.location()?, ttl))))
            .collect();
        let mut longest = HashMap::<_, Duration>::new();
        for (_, location, ttl) in variables.iter().flatten() {
            let longest = longest.entry(*location).or_default();
            *longest = (*longest).max(*ttl);
        }
        let mut starts = self.variables.lock().unwrap_or_else(PoisonError::into_inner);
        let (earlier, now) = (std::mem::take(&mut *starts), Instant::now());
        let mut caching = |(source, location, ttl): (&Source, Location<'a>, Duration)| {
            let settings = Key::of(&format!("{source:?} {ttl:?}"));
            let since = earlier.get(&settings).copied().unwrap_or(now);
            starts.insert(settings, since);
            let kept = longest.get(&location).copied().unwrap_or(ttl);
            Caching { key: Key::of(&format!("{location:?}")), since, ttl, kept }
        };
        variables.into_iter().map(|cached| cached.map(&mut caching)).collect()
    }
}
