//! The interface that redb and etcd both implement, and the task that watches either.

use super::contents::{Change, Contents, Write};
use super::error::StoreError;
use crate::model::logouts::{Batch, Logouts};
use std::sync::Arc;
use std::time::Duration;
use tokio::sync::mpsc;

/// Capacity of the watch's event channel. When it is full, the watch waits.
const MAX_EVENTS: usize = 64;

pub enum WatchEvent {
    /// The full contents. Always the first event, unless the watch fails at once.
    Whole(Contents),
    /// New writes, in order.
    Written(Vec<Write>),
    /// The watch has failed. Always the last event.
    Lost(StoreError),
}

#[async_trait::async_trait]
pub trait ObjectStore: Send + Sync {
    /// Reads the contents without changing anything, even if a server would refuse them.
    async fn read(&self) -> Result<Contents, StoreError>;

    /// The revision of the last write. `None` for a store that no other node can write.
    async fn latest(&self, known: &Contents) -> Result<Option<u64>, StoreError>;

    /// Commits the changes atomically and durably. Fails if there has been a write since `known`.
    async fn commit(&self, known: &Contents, changes: &[Change]) -> Result<Write, StoreError>;

    /// Atomically replaces all objects. Running nodes then trust the store again, whatever it had
    /// lost.
    async fn replace(&self, contents: &Contents) -> Result<(), StoreError>;

    /// Sends the contents, then every write, until it fails. Creates the store on first use, and
    /// refuses one that has lost writes since `known`.
    async fn watch(&self, known: &Contents, events: &mpsc::Sender<WatchEvent>) -> StoreError;

    /// Merges the stored logouts into `logouts`, which queues for saving any that the store lacks.
    async fn read_logouts(&self, logouts: &Logouts) -> Result<(), StoreError>;

    /// Saves a batch of logouts durably. Idempotent.
    async fn add_logouts(&self, batch: &Batch) -> Result<(), StoreError>;

    /// Merges the logouts that other nodes have saved, and keeps doing so until it fails.
    async fn watch_logouts(&self, logouts: &Logouts) -> StoreError;
}

/// Spawns a watch that starts after `pause`, and runs until it fails or the receiver is dropped.
pub fn follow(
    store: Arc<dyn ObjectStore>,
    known: Contents,
    pause: Duration,
) -> mpsc::Receiver<WatchEvent> {
    let (events, received) = mpsc::channel(MAX_EVENTS);
    tokio::spawn(async move {
        let watching = async {
            tokio::time::sleep(pause).await;
            events.send(WatchEvent::Lost(store.watch(&known, &events).await)).await
        };
        tokio::select! {
            _ = watching => {}
            () = events.closed() => {}
        }
    });
    received
}
