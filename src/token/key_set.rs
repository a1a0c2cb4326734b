//! An issuer's current keys, kept fresh by one background task.

use super::Keys;
use super::discovery::{KeyLocation, LastDiscovery, Published};
use super::provider::DiscoveryCache;
use crate::base::cache::lock;
use crate::base::format::time::Timestamp;
use crate::base::telemetry::logs;
use crate::base::telemetry::metrics::{self, Freshness};
use futures_util::future::BoxFuture;
use serde::{Deserialize, Serialize};
use std::collections::HashMap;
use std::sync::{Arc, Mutex, Weak};
use std::time::Duration;
use tokio::sync::{Notify, watch};
use tokio::time::{Instant, sleep, timeout};
use tracing::Level;

/// The minimum time between fetches caused by an unknown `kid`, which anyone can send.
pub(super) const REFETCH_INTERVAL: Duration = Duration::from_secs(10);
/// How long a request waits for a fetch. Shorter than the shipped Envoy timeout.
const REFETCH_WAIT: Duration = Duration::from_secs(3);
const FIRST_RETRY: Duration = Duration::from_secs(1);
const LONGEST_RETRY: Duration = Duration::from_secs(30);

#[derive(Clone, Debug, PartialEq, Eq, Hash)]
pub struct KeySource {
    pub issuer: String,
    pub location: KeyLocation,
    pub refresh_interval: Duration,
}

/// The key sets that any snapshot uses. A reload reuses them, and so keeps their keys.
#[derive(Default)]
pub struct KeySets(Mutex<HashMap<KeySource, (Weak<KeySet>, LastDiscovery)>>);

impl KeySets {
    pub fn get(&self, source: KeySource, providers: &Arc<DiscoveryCache>) -> Arc<KeySet> {
        let mut sets = lock(&self.0);
        sets.retain(|_, (set, _)| set.strong_count() > 0);
        if let Some(set) = sets.get(&source).and_then(|(set, _)| set.upgrade()) {
            return set;
        }
        // Inherit the keys and discovery result of a set that differs only in its refresh interval.
        let KeySource { issuer, location, refresh_interval } = source.clone();
        let earlier = sets
            .iter()
            .filter(|(other, _)| (&other.issuer, &other.location) == (&issuer, &location))
            .find_map(|(_, (set, last))| Some((set.upgrade()?.keys()?, last.clone())));
        let (keys, last) = earlier.unzip();
        let last = last.unwrap_or_default();
        let (shared, providers) = (last.clone(), providers.clone());
        let fetch = Box::new(move || -> BoxFuture<'static, _> {
            Box::pin(location.clone().fetch(issuer.clone(), shared.clone(), providers.clone()))
        });
        let set = Arc::new(KeySet::remote(source.issuer.clone(), refresh_interval, fetch));
        set.state.send_modify(|state| state.keys = keys);
        sets.insert(source, (Arc::downgrade(&set), last));
        set
    }
}

pub(super) type Fetch = Box<dyn Fn() -> BoxFuture<'static, Result<Published, String>> + Send>;

#[derive(Default)]
struct State {
    keys: Option<Arc<Keys>>,
    /// The issuer URL that was published with the keys.
    issuer: Option<String>,
    started: u64,
    finished: u64,
    /// When a request last asked for a fetch, and the sequence number of the fetch that answers it.
    asked: Option<(Instant, u64)>,
    fetched: Option<Timestamp>,
    /// Why the latest fetch failed, if it did.
    error: Option<String>,
}

/// The state of an issuer's keys, for `status`.
#[derive(Deserialize, Serialize)]
pub struct KeyStatus {
    pub keys: usize,
    /// Whether the keys are in the configuration, and so are never fetched.
    pub fixed: bool,
    pub fetched: Option<Timestamp>,
    /// The seconds since `fetched`.
    pub age_seconds: Option<u64>,
    pub error: Option<String>,
}

pub struct KeySet {
    state: Arc<watch::Sender<State>>,
    /// The refresh task ends when this, the last receiver, is dropped.
    current: watch::Receiver<State>,
    /// Wakes the refresh task early. `None` for static keys.
    wake: Option<Arc<Notify>>,
    refresher: Mutex<Option<Refresher>>,
}

struct Refresher {
    issuer: String,
    interval: Duration,
    fetch: Fetch,
}

impl KeySet {
    pub fn fixed(keys: Keys) -> Self {
        let (state, current) =
            watch::channel(State { keys: Some(Arc::new(keys)), ..State::default() });
        Self { state: Arc::new(state), current, wake: None, refresher: Mutex::new(None) }
    }

    /// A set that has no keys, and fetches none.
    pub(super) fn empty() -> Self {
        let (state, current) = watch::channel(State::default());
        Self { state: Arc::new(state), current, wake: None, refresher: Mutex::new(None) }
    }

    pub fn status(&self) -> KeyStatus {
        let State { keys, fetched, error, .. } = &*self.current.borrow();
        KeyStatus {
            keys: keys.as_ref().map_or(0, |keys| keys.len()),
            fixed: self.wake.is_none(),
            fetched: *fetched,
            age_seconds: fetched.map(|time| time.0.elapsed().unwrap_or_default().as_secs()),
            error: error.clone(),
        }
    }

    pub(super) fn remote(issuer: String, interval: Duration, fetch: Fetch) -> Self {
        let (state, current) = watch::channel(State::default());
        let refresher = Mutex::new(Some(Refresher { issuer, interval, fetch }));
        Self { state: Arc::new(state), current, wake: Some(Arc::default()), refresher }
    }

    /// Starts the refresh task, unless it has been started already.
    pub fn start(&self) {
        let refresher = lock(&self.refresher).take();
        if let Some((refresher, wake)) = refresher.zip(self.wake.clone()) {
            let state = self.state.clone();
            tokio::spawn(async move {
                tokio::select! {
                    () = refresher.run(&state, &wake) => {}
                    () = state.closed() => {}
                }
            });
        }
    }

    /// Fetches once without storing the result, and returns the number of keys and
    /// [`Published::announced`]. Only for a set that has not been started.
    pub(super) async fn try_once(&self) -> Result<(usize, Option<String>), String> {
        let fetch = lock(&self.refresher).as_ref().map(|it| (it.fetch)());
        match fetch {
            Some(fetch) => fetch.await.map(|found| (found.keys.len(), found.announced)),
            None => Ok((self.keys().map_or(0, |keys| keys.len()), None)),
        }
    }

    /// The current keys; `None` until a fetch succeeds. The `Arc` is the same while they are
    /// unchanged.
    pub fn keys(&self) -> Option<Arc<Keys>> {
        self.current.borrow().keys.clone()
    }

    /// The issuer's URL, if the source of the keys names it.
    pub fn issuer(&self) -> Option<String> {
        self.current.borrow().issuer.clone()
    }

    /// Asks for a fetch. Waits until the keys differ from `seen`, or a recent fetch shows they do
    /// not.
    pub async fn refetch(&self, seen: Option<&Arc<Keys>>) {
        let Some(wake) = &self.wake else { return };
        let changed = |state: &State| state.keys.as_ref().map(Arc::as_ptr) != seen.map(Arc::as_ptr);
        let mut current = self.current.clone();
        let wait = async {
            // Wait for a running fetch first. If it brings the key, the rate-limited refetch is
            // saved for a later rotation.
            let under_way = current.borrow().started.max(1);
            if current
                .wait_for(|state| state.finished >= under_way)
                .await
                .is_ok_and(|state| changed(&state))
            {
                return;
            }
            let mut answer = 0;
            self.state.send_if_modified(|state| {
                if state.asked.is_none_or(|(when, _)| when.elapsed() >= REFETCH_INTERVAL) {
                    state.asked = Some((Instant::now(), state.started + 1));
                    wake.notify_one();
                }
                answer = state.asked.map_or(0, |(_, number)| number);
                false
            });
            let _ = current.wait_for(|state| state.finished >= answer).await;
        };
        let _ = timeout(REFETCH_WAIT, wait).await;
    }
}

impl Refresher {
    async fn run(self, state: &watch::Sender<State>, wake: &Notify) {
        let issuer = self.issuer.as_str();
        let mut retry = FIRST_RETRY;
        let freshness = metrics::all().key_set(issuer);
        loop {
            state.send_modify(|state| state.started += 1);
            let fetch = (self.fetch)();
            let fetched = metrics::all().call("jwks", fetch).await;
            if let Ok(Published { keys, .. }) = &fetched {
                *lock(&freshness) =
                    Freshness { since: std::time::Instant::now(), keys: keys.len() };
            }
            let pause = if fetched.is_ok() { self.interval } else { retry.min(self.interval) };
            retry = if fetched.is_ok() { FIRST_RETRY } else { LONGEST_RETRY.min(retry * 2) };
            state.send_modify(|state| {
                state.finished += 1;
                state.error = fetched.as_ref().err().cloned();
                state.fetched = fetched.is_ok().then(Timestamp::now).or(state.fetched);
                let fetched = fetched.map(|Published { keys, issuer, .. }| {
                    state.issuer = issuer;
                    keys
                });
                match fetched {
                    Ok(keys) if state.keys.as_ref().is_some_and(|held| held.is_same(&keys)) => {}
                    Ok(keys) => {
                        let level = if keys.len() == 0 { Level::WARN } else { Level::INFO };
                        logs::log_at!(level, issuer, keys = keys.len(), "loaded signing keys");
                        state.keys = Some(Arc::new(keys));
                    }
                    Err(error) => {
                        let kept = state.keys.as_ref().map_or(0, |keys| keys.len());
                        tracing::warn!(issuer, error, kept, "cannot fetch signing keys");
                    }
                }
            });
            tokio::select! {
                () = sleep(pause) => {}
                () = wake.notified() => {}
            }
        }
    }
}
