//! Loads one request's variables concurrently, under one deadline, through a cache.
//!
//! Secrets are read and cached whole. A request sees one version of each, so a user name and a
//! password from the same secret always match.

mod folders;
mod stores;
mod version;

use super::caching::Caching;
use super::catalog::Variable;
use super::families::{Folder, Listing};
use super::source::{LoadError, SecretLocation, Source, not_blank};
use crate::base::cache::{Entry, Expiring, Key, detached};
use crate::base::secret::Secret;
use crate::clients::Clients;
use std::collections::HashMap;
use std::sync::{Arc, LazyLock};
use std::time::Duration;
use stores::StoreReads;
use tokio::time::{Instant, timeout_at};
use version::{Marks, Version};

/// Shorter than the timeout in the shipped Envoy configuration, so that ezauthz refuses first and
/// can say why.
const DEADLINE: Duration = Duration::from_secs(3);

type Loaded = Result<Secret, LoadError>;

/// Loads variables, and caches the secrets of those that have a `cache_ttl`.
pub struct Loader {
    cache: LazyLock<Expiring<Arc<Version>, LoadError>>,
    /// The names in folders, for families that have a `cache_ttl`.
    folders: LazyLock<Expiring<Arc<[String]>, LoadError>>,
    clients: Clients,
}

impl Loader {
    pub fn new(clients: Clients) -> Self {
        Self {
            cache: LazyLock::new(|| Expiring::new(32 << 20).counted_as("variables")),
            folders: LazyLock::new(|| Expiring::new(4 << 20)),
            clients,
        }
    }

    pub fn clear(&self) {
        self.cache.clear();
        self.folders.clear();
    }

    /// Drops the secret that `variable` reads, with all its fields.
    pub(super) fn forget(&self, variable: &Variable) {
        variable.caching.iter().for_each(|caching| self.cache.invalidate(caching.key));
    }

    /// The names of the members that the family's provider has.
    pub async fn list(&self, listing: &Listing<'_>) -> Result<Vec<String>, LoadError> {
        let late = || LoadError::new(format!("its provider did not list it in {DEADLINE:?}"));
        let finding = listing.run(|folder| self.entries(folder, listing.caching));
        tokio::time::timeout(DEADLINE, finding).await.map_err(|_| late())?
    }

    async fn entries(
        &self,
        folder: Folder,
        caching: Option<Caching>,
    ) -> Result<Arc<[String]>, LoadError> {
        let (asked, read) = (Instant::now(), Box::pin(folders::entries(&self.clients, &folder)));
        let Some(caching) = caching else { return read.await.map(Arc::from) };
        let entry = async {
            let names = read.await?;
            let bytes = names.iter().map(|name| size_of::<String>() + name.len()).sum();
            Ok(Entry { value: names.into(), expires: Some(asked + caching.kept), bytes })
        };
        let key = Key::of(&format!("{folder:?}"));
        self.folders.get_or_load_since(key, asked, Some(caching.oldest(asked)), entry).await
    }

    /// Loads the variables, and returns one result for each, in order.
    pub async fn load(self: &Arc<Self>, variables: &[(&Variable, &Source)]) -> Vec<Loaded> {
        if let Some(loaded) = self.at_hand(variables) {
            return loaded;
        }
        let wanted: Vec<_> = variables
            .iter()
            .map(|(variable, source)| ((*source).clone(), variable.caching))
            .collect();
        if wanted.iter().any(|(_, caching)| caching.is_some()) {
            detached(Box::pin(self.clone().load_all(wanted))).await
        } else {
            Box::pin(self.clone().load_all(wanted)).await
        }
    }

    /// The fast path: every value from the process or the cache. `None` if a store must be read.
    fn at_hand(&self, variables: &[(&Variable, &Source)]) -> Option<Vec<Loaded>> {
        let (mut marks, mut hits) = (Marks::default(), 0);
        let mut cached = |source: &Source, caching: Caching| {
            let version = self.cache.peek(caching.key)?;
            marks.add(&version);
            hits += 1;
            let fits =
                caching.oldest(Instant::now()) <= version.asked && marks.agree_with(&version);
            version.value(source).ok().filter(|_| fits).map(Ok)
        };
        let loaded = variables.iter().map(|(variable, source)| {
            in_process(source).or_else(|| cached(source, variable.caching?))
        });
        let loaded = loaded.collect::<Option<_>>()?;
        (0..hits).for_each(|_| self.cache.count(true));
        Some(loaded)
    }

    async fn load_all(self: Arc<Self>, wanted: Vec<(Source, Option<Caching>)>) -> Vec<Loaded> {
        let arrived = Instant::now();
        let oldest = |caching: Option<Caching>| caching.map_or(arrived, |one| one.oldest(arrived));
        let mut needs = HashMap::new();
        for (source, caching) in &wanted {
            if let Some(location) = source.location() {
                let need = needs.entry(location).or_insert_with(|| Need::new(oldest(*caching)));
                need.add(source, *caching, oldest(*caching));
            }
        }
        needs.values_mut().for_each(|need| need.look_in_cache(&self));
        let mut asked = arrived;
        loop {
            drop_mismatches(&mut needs);
            // In the first round `asked` stays the arrival time, by which `oldest` also measures age.
            asked = needs.values().map(|need| need.oldest).fold(asked, Instant::max);
            let due: Vec<_> = needs.iter_mut().filter(|(_, need)| need.is_due).collect();
            if due.is_empty() {
                break;
            }
            let reads = StoreReads::of(due.iter().map(|(location, _)| **location), asked);
            let mut loads = Vec::new();
            for (location, need) in due {
                loads.push(need.load(&self, *location, &reads, arrived + DEADLINE));
            }
            futures_util::future::join_all(loads).await;
        }
        let value = |(source, caching): &(Source, Option<Caching>)| {
            let stored = || needs.get(&source.location()?)?.value(source, oldest(*caching));
            let unread = || Err(LoadError::new("it was not read; report this as a bug"));
            in_process(source).or_else(stored).unwrap_or_else(unread)
        };
        wanted.iter().map(value).collect()
    }
}

fn in_process(source: &Source) -> Option<Loaded> {
    match source {
        Source::Literal(value) => Some(Ok(value.clone())),
        Source::Env(name) => Some(match std::env::var_os(name).unwrap_or_default().to_str() {
            Some(value) => not_blank(Secret::new(value), source),
            None => Err(LoadError::new(format!("the environment variable {name} is not UTF-8"))),
        }),
        _ => None,
    }
}

/// Discards inconsistent versions, such as files from before and after a symlink swap, and
/// schedules them to be read again.
fn drop_mismatches(needs: &mut HashMap<SecretLocation<'_>, Need<'_>>) {
    let mut marks = Marks::default();
    // Cached fallbacks of failed reads go last. They cannot be reread, so they lose any conflict.
    for has_failed in [false, true] {
        let is_next = |need: &&mut Need<'_>| !need.is_due && need.failure.is_some() == has_failed;
        let next: Vec<_> = needs.values_mut().filter(is_next).collect();
        next.iter().filter_map(|need| need.version.as_deref()).for_each(|one| marks.add(one));
        for need in next {
            if need.version.take_if(|version| !marks.agree_with(version)).is_some() {
                (need.oldest, need.is_due) = (Instant::now(), !has_failed);
            }
        }
    }
}

/// One request's state for one secret: the sources that need it, and the result so far.
struct Need<'a> {
    sources: Vec<&'a Source>,
    /// The cache settings of any one of the variables; they all share one cache entry.
    caching: Option<Caching>,
    /// The earliest read time that is fresh enough for all of the variables.
    oldest: Instant,
    is_due: bool,
    version: Option<Arc<Version>>,
    /// Why the read failed. If set, `version` is an older one from the cache, if any.
    failure: Option<LoadError>,
}

impl<'a> Need<'a> {
    fn new(oldest: Instant) -> Self {
        let (sources, caching, version, failure) = Default::default();
        Self { sources, caching, oldest, is_due: true, version, failure }
    }

    fn add(&mut self, source: &'a Source, caching: Option<Caching>, oldest: Instant) {
        self.sources.push(source);
        self.caching = self.caching.or(caching);
        self.oldest = self.oldest.max(oldest);
    }

    fn look_in_cache(&mut self, loader: &Loader) {
        let Some(version) = self.caching.and_then(|caching| loader.cache.peek(caching.key)) else {
            return;
        };
        if self.sources.iter().any(|source| version.value(source).is_err()) {
            // Force a new read: failures are not cached, and the field may have been set since.
            self.oldest = self.oldest.max(version.asked + Duration::from_nanos(1));
        } else if self.oldest <= version.asked {
            loader.cache.count(true);
            self.is_due = false;
        }
        self.version = Some(version);
    }

    async fn load(
        &mut self,
        loader: &Loader,
        location: SecretLocation<'_>,
        reads: &StoreReads<'_>,
        deadline: Instant,
    ) {
        let late =
            || LoadError::new(format!("{} gave no answer in {DEADLINE:?}", location.store()));
        let read = async {
            timeout_at(deadline, reads.read(&loader.clients, location))
                .await
                .map_err(|_| late())?
                .map(Arc::new)
        };
        let outcome = match self.caching {
            None => read.await,
            Some(Caching { key, kept, .. }) => {
                // The TTL runs from before the read began, so a value is never staler than the TTL.
                let expires = Some(reads.asked + kept);
                let entry = async {
                    read.await.map(|value| Entry { bytes: value.bytes(), value, expires })
                };
                let shared =
                    loader.cache.get_or_load_since(key, reads.asked, Some(self.oldest), entry);
                timeout_at(deadline, shared).await.unwrap_or_else(|_| Err(late()))
            }
        };
        self.failure = outcome.map(|version| self.version = Some(version)).err();
        self.is_due = false;
    }

    /// The value for `source`. If the read failed, falls back to the cached value, provided that
    /// the variable's own `cache_ttl` has not expired.
    fn value(&self, source: &Source, oldest: Instant) -> Option<Loaded> {
        let Some(failure) = &self.failure else {
            return Some(self.version.as_ref()?.value(source));
        };
        let earlier = self.version.as_ref().filter(|version| oldest <= version.asked);
        Some(earlier.and_then(|version| version.value(source).ok()).ok_or_else(|| failure.clone()))
    }
}
