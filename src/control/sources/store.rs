//! The store as a source: this node's copy of the store, and the watch that keeps it current.

use crate::base::telemetry::metrics;
use crate::model::logouts::Logouts;
use crate::store::{
    self, Change, Contents, LogoutSync, ObjectStore, StoreConfig, StoreError, WatchEvent,
};
use std::sync::Arc;
use std::time::Duration;
use tokio::sync::{mpsc, watch};
use tokio::time::{Instant, timeout_at};

const FIRST_RETRY: Duration = Duration::from_millis(50);
const LONGEST_RETRY: Duration = Duration::from_secs(1);
/// How long a write waits for the replica to catch up with etcd.
const LAG_LIMIT: Duration = Duration::from_secs(3);

pub struct StoreReplica {
    pub config: StoreConfig,
    pub contents: Contents,
    /// Whether the watch has changed `contents` since the reloader last took them.
    has_changed: bool,
    store: Arc<dyn ObjectStore>,
    events: mpsc::Receiver<WatchEvent>,
    logouts: LogoutSync,
    /// Why `contents` may be stale. No write is made while this is set.
    fault: watch::Sender<Option<StoreError>>,
    retry: Duration,
}

impl StoreReplica {
    /// Opens the store and reads it. With `wait_for_store`, retries while it is unavailable.
    pub async fn open(
        config: &StoreConfig,
        logouts: &Arc<Logouts>,
        wait_for_store: bool,
    ) -> Result<Self, StoreError> {
        let store = store::at(config)?;
        let mut replica = Self {
            config: config.clone(),
            contents: Contents::default(),
            has_changed: false,
            events: store::follow(store.clone(), Contents::default(), Duration::ZERO),
            logouts: LogoutSync::start(store.clone(), logouts),
            store,
            fault: watch::Sender::new(None),
            retry: FIRST_RETRY,
        };
        loop {
            replica.next_event().await;
            // Load the logouts before serving, or ended sessions would be accepted again.
            if replica.fault().is_none()
                && let Err(fault) = replica.store.read_logouts(logouts).await
            {
                replica.restart_watch(fault);
            }
            match replica.fault() {
                None => return Ok(Self { has_changed: false, ..replica }),
                Some(StoreError::Unavailable(_)) if wait_for_store => {}
                Some(fault) => return Err(fault),
            }
        }
    }

    /// Reconnects to the same store with new connection settings, such as a new certificate.
    pub fn reconnect(
        &mut self,
        config: &StoreConfig,
        logouts: &Arc<Logouts>,
    ) -> Result<(), StoreError> {
        (self.store, self.config) = (store::at(config)?, config.clone());
        self.events = store::follow(self.store.clone(), self.contents.clone(), Duration::ZERO);
        self.logouts = LogoutSync::start(self.store.clone(), logouts);
        let fault = StoreError::Unavailable("connecting with the new settings".to_owned());
        self.fault.send_replace(Some(fault));
        Ok(())
    }

    fn fault(&self) -> Option<StoreError> {
        self.fault.borrow().clone()
    }

    pub fn faults(&self) -> watch::Receiver<Option<StoreError>> {
        self.fault.subscribe()
    }

    /// Returns the contents, if the watch has changed them since they were last taken.
    pub fn take_change(&mut self) -> Option<Contents> {
        std::mem::take(&mut self.has_changed).then(|| self.contents.clone())
    }

    /// Waits until the watch changes the contents, and returns them. Cancel-safe.
    pub async fn next_change(&mut self) -> Contents {
        loop {
            if let Some(contents) = self.take_change() {
                return contents;
            }
            self.next_event().await;
        }
    }

    /// Waits for the next watch event and applies it. Cancel-safe.
    async fn next_event(&mut self) {
        let ended = || WatchEvent::Lost(StoreError::Unavailable("the watch has ended".to_owned()));
        match self.events.recv().await.unwrap_or_else(ended) {
            WatchEvent::Whole(contents) => {
                if self.fault.send_replace(None).is_some() {
                    tracing::info!(revision = contents.revision, "following the store");
                }
                metrics::all().store_down.set(0);
                (self.contents, self.has_changed) = (contents, true);
            }
            WatchEvent::Written(writes) => {
                self.retry = FIRST_RETRY;
                // The watch also echoes this node's own writes, which are already applied.
                for write in writes {
                    if write.revision > self.contents.revision {
                        (self.contents, self.has_changed) = (self.contents.with(write), true);
                    }
                }
            }
            WatchEvent::Lost(fault) => self.restart_watch(fault),
        }
    }

    /// Records a fault and restarts the watch, with backoff. The restart reads everything again,
    /// which recovers from an outage, a compaction and an import alike.
    fn restart_watch(&mut self, fault: StoreError) {
        if self.fault().is_none_or(|known| known.to_string() != fault.to_string()) {
            tracing::warn!(error = %fault, "cannot follow the store");
        }
        metrics::all().store_down.set(1);
        if matches!(fault, StoreError::MarkedLost(_)) && !self.contents.version.is_lost {
            (self.contents.version.is_lost, self.has_changed) = (true, true);
        }
        self.events = store::follow(self.store.clone(), self.contents.clone(), self.retry);
        self.fault.send_replace(Some(fault));
        self.retry = LONGEST_RETRY.min(self.retry * 2);
    }

    /// Waits until `contents` has every write that any node has acknowledged.
    pub async fn catch_up(&mut self, asked: Instant) -> Result<(), StoreError> {
        while let Some(fault) = self.fault() {
            timeout_at(asked + LAG_LIMIT, self.next_event()).await.map_err(|_| fault)?;
        }
        let latest = self.store.latest(&self.contents).await;
        let latest = latest.inspect_err(|fault| self.restart_watch(fault.clone()))?;
        let deadline = Instant::now() + LAG_LIMIT;
        let Some(latest) = latest else { return Ok(()) };
        while self.fault().is_some() || self.contents.revision < latest {
            if timeout_at(deadline, self.next_event()).await.is_err() {
                let stalled = || StoreError::Unavailable("etcd's watch has stalled".to_owned());
                let fault = self.fault().unwrap_or_else(stalled);
                self.restart_watch(fault.clone());
                return Err(fault);
            }
        }
        Ok(())
    }

    pub async fn commit(&mut self, changes: &[Change]) -> Result<(), StoreError> {
        match self.store.commit(&self.contents, changes).await {
            Ok(write) => self.contents = self.contents.with(write),
            Err(refusal @ (StoreError::Conflict | StoreError::TooLarge(_))) => return Err(refusal),
            Err(fault) => {
                // A full etcd can still be watched. It may also apply the write that fills it, and
                // yet report an error.
                if !matches!(fault, StoreError::Full(_)) {
                    self.restart_watch(fault.clone());
                }
                let message = format!("{fault}. The write may or may not have been made");
                return Err(StoreError::Unavailable(message));
            }
        }
        Ok(())
    }
}
