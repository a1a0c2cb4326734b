//! A cache of Vault secrets, refreshed in the background so that no request waits for Vault.

use crate::base::cache::lock;
use crate::base::secret::Secret;
use crate::base::telemetry::metrics;
use crate::clients::http::most_calls_to_one_service;
use crate::clients::service::ServiceError;
use crate::clients::vault::{Fields, Vault, VaultClient};
use crate::clients::weak_map::WeakMap;
use futures_util::future::join_all;
use std::collections::{BTreeMap, BTreeSet, HashMap};
use std::sync::atomic::{AtomicBool, AtomicU64, Ordering};
use std::sync::{Arc, Mutex, PoisonError, RwLock, Weak};
use std::time::Duration;
use tokio::sync::{Notify, Semaphore, watch};
use tokio::time::{Instant, timeout, timeout_at};

const REFRESH: Duration = Duration::from_secs(60);
/// The polling interval while a secret is missing or Vault is down.
const RETRY: Duration = Duration::from_secs(2);
/// How long a cached value stays in use after Vault's last answer.
const LONGEST_KEPT: Duration = Duration::from_secs(300);
const MAX_READS: usize = 64;

/// The secret cache. It outlives snapshots, so that a reload during an outage keeps the values.
#[derive(Default)]
pub struct SecretCache {
    client: Arc<VaultClient>,
    /// Incremented whenever a value changes.
    version: AtomicU64,
    watched: Mutex<HashMap<(Vault, String), Weak<Watched>>>,
    /// A concurrency limit for each Vault address.
    permits: WeakMap<ReadPermits>,
    /// Stub values for offline runs, keyed by the reference's text.
    assumed: RwLock<BTreeMap<String, String>>,
    /// Whether every reference not in `assumed` resolves to a placeholder.
    assumes_all: bool,
}

/// Limits concurrent reads from one Vault. It leaves half of the connections for variables, which
/// requests wait for.
struct ReadPermits(Semaphore);

impl Default for ReadPermits {
    fn default() -> Self {
        Self(Semaphore::new((most_calls_to_one_service() / 2).clamp(1, MAX_READS)))
    }
}

pub struct Watched {
    vault: Vault,
    path: String,
    /// The fields that some setting requires.
    wanted: Mutex<BTreeSet<String>>,
    fields: RwLock<Arc<Fields>>,
    /// Counts finished reads. The refresh task ends when the last receiver, `alive`, is dropped.
    reads: watch::Sender<u64>,
    alive: watch::Receiver<u64>,
    is_started: AtomicBool,
    has_new_field: AtomicBool,
    wake: Arc<Notify>,
}

impl SecretCache {
    pub fn new(client: Arc<VaultClient>) -> Self {
        Self { client, ..Self::default() }
    }

    pub fn of_stand_ins() -> Self {
        Self { assumes_all: true, ..Self::default() }
    }

    pub fn version(&self) -> u64 {
        self.version.load(Ordering::Acquire)
    }

    pub fn assume(&self, values: BTreeMap<String, String>) {
        *self.assumed.write().unwrap_or_else(PoisonError::into_inner) = values;
        self.version.fetch_add(1, Ordering::Release);
    }

    pub(super) fn assumed(&self, reference: &str) -> Option<Secret> {
        let assumed = self.assumed.read().unwrap_or_else(PoisonError::into_inner);
        let stand_in =
            || self.assumes_all.then(|| format!("a stand-in for the value of {reference}"));
        assumed.get(reference).cloned().or_else(stand_in).map(Secret::new)
    }

    pub(super) fn watch(&self, vault: &Vault, path: String) -> Arc<Watched> {
        let mut watched = lock(&self.watched);
        let slot = watched.entry((vault.clone(), path.clone())).or_default();
        slot.upgrade().unwrap_or_else(|| {
            let (reads, alive) = watch::channel(0);
            let (wanted, fields, is_started, has_new_field, wake) = Default::default();
            let new = Arc::new(Watched {
                vault: vault.clone(),
                path,
                wanted,
                fields,
                reads,
                alive,
                is_started,
                has_new_field,
                wake,
            });
            *slot = Arc::downgrade(&new);
            new
        })
    }

    /// Refreshes the secrets in use, or with `only_new` just the new ones. Waits up to `patience`.
    pub async fn refresh(self: &Arc<Self>, only_new: bool, patience: Duration) {
        let in_use: Vec<Arc<Watched>> = {
            let mut watched = lock(&self.watched);
            watched.retain(|_, one| one.strong_count() > 0);
            let is_new = |one: &Watched| {
                !one.is_started.load(Ordering::Relaxed)
                    || one.has_new_field.swap(false, Ordering::Relaxed)
            };
            watched
                .values()
                .filter_map(Weak::upgrade)
                .filter(|one| is_new(one) || !only_new)
                .collect()
        };
        let reads = in_use.iter().map(|one| {
            let mut reads = one.alive.clone();
            reads.mark_unchanged();
            if one.is_started.swap(true, Ordering::Relaxed) {
                one.wake.notify_one();
            } else {
                let (reads, wake) = (one.reads.clone(), one.wake.clone());
                tokio::spawn(self.clone().keep(Arc::downgrade(one), reads, wake));
            }
            reads
        });
        let mut reads: Vec<_> = reads.collect();
        let _ = timeout(patience, join_all(reads.iter_mut().map(watch::Receiver::changed))).await;
    }

    /// Reads each secret in use once. Returns each path with its outcome, sorted.
    pub async fn read_all(&self) -> Vec<(String, Result<(), String>)> {
        let in_use: Vec<_> = lock(&self.watched).values().filter_map(Weak::upgrade).collect();
        let reads = in_use.iter().map(async |one| {
            let outcome = self.read(one, Instant::now() + LONGEST_KEPT).await;
            (one.path.clone(), outcome.map_err(|error| error.0).and_then(|it| self.take(one, it)))
        });
        let mut outcomes = join_all(reads).await;
        outcomes.sort();
        outcomes
    }

    /// Caches Vault's answer. The error names a required field that it lacks.
    fn take(&self, one: &Watched, found: Option<Fields>) -> Result<(), String> {
        let fields = found.unwrap_or_default();
        let lacking = one.lacks(&fields);
        self.replace(one, fields);
        lacking.map_or(Ok(()), |field| Err(format!("it has no field `{field}`, or does not exist")))
    }

    /// Reads one secret. Its cached value expires at `end`, even if the read is still queued.
    async fn read(&self, one: &Watched, end: Instant) -> Result<Option<Fields>, ServiceError> {
        let mut reading = Box::pin(async {
            let permits = self.permits.get(&one.vault.address);
            let _permit = permits.0.acquire().await;
            metrics::all().call("vault", Box::pin(self.client.find(&one.vault, &one.path))).await
        });
        if Instant::now() < end
            && let Ok(outcome) = timeout_at(end, &mut reading).await
        {
            return outcome;
        }
        self.replace(one, Fields::default());
        reading.await
    }

    fn replace(&self, one: &Watched, fields: Fields) {
        let mut held = one.fields.write().unwrap_or_else(PoisonError::into_inner);
        if **held != fields {
            *held = Arc::new(fields);
            self.version.fetch_add(1, Ordering::Release);
        }
    }

    async fn keep(
        self: Arc<Self>,
        watched: Weak<Watched>,
        reads: watch::Sender<u64>,
        wake: Arc<Notify>,
    ) {
        let _renewal = watched.upgrade().and_then(|one| self.client.keep_renewed(&one.vault));
        let (mut answered, mut last_problem) = (Instant::now(), None);
        while let Some(one) = watched.upgrade() {
            let problem = match self.read(&one, answered + LONGEST_KEPT).await {
                Ok(found) => {
                    answered = Instant::now();
                    self.take(&one, found).err()
                }
                Err(error) => Some(error.0),
            };
            if let Some(error) = problem.as_ref().filter(|_| problem != last_problem) {
                tracing::warn!(path = one.path, error, "cannot resolve a `$secret://` reference");
            }
            let pause = if problem.is_some() { RETRY } else { REFRESH };
            last_problem = problem;
            reads.send_modify(|count| *count += 1);
            drop(one);
            tokio::select! {
                _ = timeout(pause, wake.notified()) => {}
                () = reads.closed() => {}
            }
        }
    }
}

impl Watched {
    pub(super) fn want(&self, field: &str) {
        let is_new = lock(&self.wanted).insert(field.to_owned());
        self.has_new_field
            .fetch_or(is_new && self.is_started.load(Ordering::Relaxed), Ordering::Relaxed);
    }

    pub(super) fn fields(&self) -> Arc<Fields> {
        self.fields.read().unwrap_or_else(PoisonError::into_inner).clone()
    }

    fn lacks(&self, fields: &Fields) -> Option<String> {
        let wanted = lock(&self.wanted);
        wanted.iter().find(|name| !fields.contains_key(*name)).cloned()
    }
}

/// A cached value derived from secrets, which is recomputed after any secret changes.
pub struct Derived<T> {
    store: Arc<SecretCache>,
    held: RwLock<Option<(u64, T)>>,
}

impl<T: Clone> Derived<T> {
    pub fn new(store: Arc<SecretCache>) -> Self {
        Self { store, held: RwLock::new(None) }
    }

    pub fn get(&self, make: impl FnOnce() -> T) -> T {
        let version = self.store.version();
        let current = |held: &Option<(u64, T)>| {
            held.as_ref().filter(|(made, _)| *made >= version).map(|(_, value)| value.clone())
        };
        if let Some(value) = current(&self.held.read().unwrap_or_else(PoisonError::into_inner)) {
            return value;
        }
        let mut held = self.held.write().unwrap_or_else(PoisonError::into_inner);
        current(&held).unwrap_or_else(|| held.insert((version, make())).1.clone())
    }
}

#[cfg(test)]
mod tests {
    use super::*;
    use crate::base::diagnostic::Diagnostics;
    use crate::base::format::yaml::Fragment;
    use crate::clients::vault::Login;
    use crate::secrets::references::{Resolved, Resolver, VaultPrefix, Vaults};
    use serde_json::json;

    fn vault() -> Vault {
        Vault { address: String::new(), namespace: None, login: Login::None }
    }

    fn version(name: &str) -> Fields {
        ["user", "password"].map(|field| (field.to_owned(), Secret::new(name))).into()
    }

    #[test]
    fn the_fields_of_one_secret_come_from_one_version() {
        let store = &Arc::new(SecretCache::default());
        let by_id =
            [("a".to_owned(), VaultPrefix { vault: vault(), prefix: "kv".to_owned() })].into();
        let vaults = Arc::new(Vaults { by_id, default: None });
        let resolver = Resolver { environment: &HashMap::new(), vaults, store };
        let settings =
            json!({"a": "$secret://vault/a/db/user", "b": "$secret://vault/a/db/password"});
        let part = Fragment::from_json("test", "plugin", &settings);
        let Resolved::Later(pending) = resolver.resolve(&part, &mut Diagnostics::default()) else {
            panic!("it has references");
        };
        let (one, is_done) = (store.watch(&vault(), "kv/db".to_owned()), AtomicBool::new(false));
        store.replace(&one, version("1"));
        let is_mixed = |_| {
            let part = pending.current().unwrap();
            let texts = part.children().map(|field| field.text().unwrap().to_owned());
            texts.collect::<BTreeSet<_>>().len() != 1
        };
        std::thread::scope(|scope| {
            scope.spawn(|| {
                while !is_done.load(Ordering::Relaxed) {
                    ["2", "1"].into_iter().for_each(|name| store.replace(&one, version(name)));
                }
            });
            let is_mixed = (0..20_000).any(is_mixed);
            is_done.store(true, Ordering::Relaxed);
            assert!(!is_mixed);
        });
    }

    #[tokio::test(start_paused = true)]
    async fn values_end_on_time_while_their_read_waits_for_its_turn() {
        let store = Arc::new(SecretCache::default());
        let (one, permits) = (store.watch(&vault(), "kv/db".to_owned()), store.permits.get(""));
        store.replace(&one, version("1"));
        permits.0.forget_permits(MAX_READS);
        store.refresh(false, LONGEST_KEPT.saturating_sub(RETRY)).await;
        assert_eq!(*one.fields(), version("1"));
        tokio::time::sleep(2 * RETRY).await;
        assert!(one.fields().is_empty());
    }
}
