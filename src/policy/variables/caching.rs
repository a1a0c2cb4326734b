//! Decides which cached values stay valid across a configuration reload.
//!
//! An operator evicts a value by removing its `cache_ttl`, so restoring the setting must not bring
//! the old value back.

use super::source::{SecretLocation, Source};
use crate::base::cache::{Key, lock};
use crate::secrets::mint::options::CACHE_TTL;
use std::collections::HashMap;
use std::sync::Mutex;
use std::time::Duration;
use tokio::time::Instant;

#[derive(Clone, Copy, Debug)]
pub struct Caching {
    /// The cache key of the whole secret, shared by all variables that read a field of it.
    pub(super) key: Key,
    /// How long the entry is kept: the longest `cache_ttl` among those variables.
    pub(super) kept: Duration,
    ttl: Duration,
    /// When this source and `cache_ttl` were configured. Reloads that leave them alone keep this
    /// time.
    since: Instant,
}

impl Caching {
    /// A family's settings, for its member that reads `source`.
    pub(super) fn of_member(self, source: &Source) -> Option<Self> {
        Some(Self { key: key_of(source.location()?), ..self })
    }

    /// The earliest read time at which a cached value is still fresh for this variable at `now`.
    pub(super) fn oldest(self, now: Instant) -> Instant {
        now.checked_sub(self.ttl).map_or(self.since, |oldest| oldest.max(self.since))
    }
}

fn key_of(location: SecretLocation<'_>) -> Key {
    Key::of(&format!("{location:?}"))
}

/// The cache settings of the latest configuration, kept to detect changes on reload.
#[derive(Default)]
pub struct CacheKeys {
    /// Each variable's `Caching::since`, keyed by the digest of its source and `cache_ttl`.
    variables: Mutex<HashMap<Key, Instant>>,
    /// The digest of the policy lines that mention `cache_ttl`.
    calls: Mutex<Option<Key>>,
}

impl CacheKeys {
    /// Notes a new configuration's policy, and returns whether a line with `cache_ttl` has changed.
    pub fn renew_calls(&self, policy: &str) -> bool {
        let lines: Vec<&str> = policy.lines().filter(|line| line.contains(CACHE_TTL)).collect();
        let now = Key::of(&lines.join("\n"));
        let earlier = lock(&self.calls).replace(now);
        earlier.is_some_and(|earlier| earlier != now)
    }

    /// Returns the cache settings for each variable of a new configuration. Pass all of them: a
    /// cached value stays valid only while every successive configuration caches it.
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
        let mut starts = lock(&self.variables);
        let (earlier, now) = (std::mem::take(&mut *starts), Instant::now());
        let mut caching = |(source, location, ttl): (&Source, SecretLocation<'a>, Duration)| {
            let settings = Key::of(&format!("{source:?} {ttl:?}"));
            let since = earlier.get(&settings).copied().unwrap_or(now);
            starts.insert(settings, since);
            let kept = longest.get(&location).copied().unwrap_or(ttl);
            Caching { key: key_of(location), since, ttl, kept }
        };
        variables.into_iter().map(|cached| cached.map(&mut caching)).collect()
    }
}
