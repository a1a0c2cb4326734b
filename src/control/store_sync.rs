//! The store replica: this node's copy of the store, and the watch that keeps it current.

use crate::base::telemetry::metrics;
use crate::model::logouts;
use crate::store::{
    self, Change, Contents, LogoutSync, ObjectStore, StoreConfig, StoreError, WatchEvent,
};
use std::sync::Arc;
use std::time::Duration;
use tokio::sync::mpsc;
use tokio::time::{Instant, timeout_at};

const FIRST_RETRY: Duration = Duration::from_millis(50);
const LONGEST_RETRY: Duration = Duration::from_secs(1);
/// How long a write waits for the replica to catch up with etcd.
const LAG_LIMIT: Duration = Duration::from_secs(3);

pub struct StoreReplica {
    pub location: StoreConfig,
    pub contents: Contents,
    /// Dirty flag: set when `contents` changes, and cleared by the reloader.
    pub has_news: bool,
    store: Arc<dyn ObjectStore>,
    news: mpsc::Receiver<WatchEvent>,
    logouts: LogoutSync,
    /// Why `contents` may be stale. No write is made while this is set.
    fault: Option<StoreError>,
    retry: Duration,
}

impl StoreReplica {
    /// Opens the store and reads it. With `wait_for_store`, retries for as long as it is unavailable.
    pub async fn open(location: &StoreConfig, wait_for_store: bool) -> Result<Self, StoreError> {
        let store = store::at(location)?;
        let mut link = Self {
            location: location.clone(),
            contents: Contents::default(),
            has_news: false,
            news: store::follow(store.clone(), Contents::default(), Duration::ZERO),
            logouts: LogoutSync::start(store.clone()),
            store,
            fault: None,
            retry: FIRST_RETRY,
        };
        loop {
            link.next_event().await;
            // Load the logouts before serving, or ended sessions would be accepted again.
            if link.fault.is_none()
                && let Err(fault) = link.store.read_logouts(logouts::all()).await
            {
                link.lose(fault);
            }
            match &link.fault {
                None => return Ok(link),
                Some(StoreError::Unavailable(_)) if wait_for_store => {}
                Some(fault) => return Err(fault.clone()),
            }
        }
    }

    /// Reconnects to the same store with new connection settings, such as a new certificate.
    pub fn relocate(&mut self, location: &StoreConfig) -> Result<(), StoreError> {
        (self.store, self.location) = (store::at(location)?, location.clone());
        self.news = store::follow(self.store.clone(), self.contents.clone(), Duration::ZERO);
        self.logouts = LogoutSync::start(self.store.clone());
        self.fault = Some(StoreError::Unavailable("connecting with the new settings".to_owned()));
        Ok(())
    }

    /// Waits for the next watch event and applies it. Cancel-safe.
    pub async fn next_event(&mut self) {
        let ended = || WatchEvent::Lost(StoreError::Unavailable("the watch has ended".to_owned()));
        match self.news.recv().await.unwrap_or_else(ended) {
            WatchEvent::Whole(contents) => {
                if self.fault.take().is_some() {
                    tracing::info!(revision = contents.revision, "following the store");
                }
                metrics::all().store_down.set(0);
                (self.contents, self.has_news) = (contents, true);
            }
            WatchEvent::Written(writes) => {
                self.retry = FIRST_RETRY;
                // The watch also echoes this node's own writes, which are already applied.
                for write in writes {
                    if write.revision > self.contents.revision {
                        (self.contents, self.has_news) = (self.contents.with(write), true);
                    }
                }
            }
            WatchEvent::Lost(fault) => self.lose(fault),
        }
    }

    /// Records a fault and restarts the watch, with backoff. The restart reads everything again,
    /// which recovers from an outage, a compaction and an import alike.
    fn lose(&mut self, fault: StoreError) {
        if self.fault.as_ref().is_none_or(|known| known.to_string() != fault.to_string()) {
            tracing::warn!(error = %fault, "cannot follow the store");
        }
        metrics::all().store_down.set(1);
        if matches!(fault, StoreError::Discredited(_)) && !self.contents.stamp.is_lost {
            (self.contents.stamp.is_lost, self.has_news) = (true, true);
        }
        self.news = store::follow(self.store.clone(), self.contents.clone(), self.retry);
        (self.fault, self.retry) = (Some(fault), LONGEST_RETRY.min(self.retry * 2));
    }

    /// Waits until `contents` has every write that any node has acknowledged.
    pub async fn catch_up(&mut self, asked: Instant) -> Result<(), StoreError> {
        while let Some(fault) = self.fault.clone() {
            timeout_at(asked + LAG_LIMIT, self.next_event()).await.map_err(|_| fault)?;
        }
        let latest = self.store.latest(&self.contents).await;
        let latest = latest.inspect_err(|fault| self.lose(fault.clone()))?;
        let deadline = Instant::now() + LAG_LIMIT;
        let Some(latest) = latest else { return Ok(()) };
        while self.fault.is_some() || self.contents.revision < latest {
            if timeout_at(deadline, self.next_event()).await.is_err() {
                let stalled = || StoreError::Unavailable("etcd's watch has stalled".to_owned());
                let fault = self.fault.clone().unwrap_or_else(stalled);
                self.lose(fault.clone());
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
                    self.lose(fault.clone());
                }
                let message = format!("{fault}. The write may or may not have been made");
                return Err(StoreError::Unavailable(message));
            }
        }
        Ok(())
    }
}
