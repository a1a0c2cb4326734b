//! A queue to a dedicated thread, bounded in bytes. When it is full, new items are dropped and
//! counted.

use crate::base::telemetry::metrics;
use prometheus_client::metrics::counter::Counter;
use std::sync::Arc;
use std::time::Duration;
use tokio::sync::{OwnedSemaphorePermit, Semaphore, mpsc};

const MAX_BYTES: u32 = 32 << 20;
const MAX_BATCH: usize = 512;

/// A queued value, which counts against the queue's byte limit until it is dropped.
pub struct Item<T> {
    pub value: T,
    _share: OwnedSemaphorePermit,
}

pub struct Queue<T> {
    items: mpsc::UnboundedSender<Item<T>>,
    room: Arc<Semaphore>,
    dropped: Counter,
}

pub struct Batches<T> {
    items: mpsc::UnboundedReceiver<Item<T>>,
    pub dropped: Counter,
}

impl<T: Send + 'static> Queue<T> {
    /// Spawns the thread that runs `work`. `work` may block, since nothing else runs there.
    pub fn start<F: Future<Output = ()>>(
        name: &'static str,
        work: impl FnOnce(Batches<T>) -> F + Send + 'static,
    ) -> Self {
        let ((items, received), dropped) =
            (mpsc::unbounded_channel(), metrics::all().dropped(name));
        let batches = Batches { items: received, dropped: dropped.clone() };
        let (runtime, stack) = (tokio::runtime::Handle::current(), crate::rego::STACK_SIZE);
        let thread = std::thread::Builder::new().name(name.to_owned()).stack_size(stack);
        if let Err(error) = thread.spawn(move || runtime.block_on(work(batches))) {
            tracing::error!(queue = name, %error, "cannot start a thread, so this output is off");
        }
        Self { items, room: Arc::new(Semaphore::new(MAX_BYTES as usize)), dropped }
    }

    pub fn push(&self, value: T, bytes: usize) {
        let share = u32::try_from(bytes)
            .ok()
            .and_then(|bytes| self.room.clone().try_acquire_many_owned(bytes).ok());
        if share.is_none_or(|share| self.items.send(Item { value, _share: share }).is_err()) {
            self.dropped.inc();
        }
    }

    pub fn count_as_dropped(&self) {
        self.dropped.inc();
    }

    pub async fn emptied(&self) {
        let _ = self.room.acquire_many(MAX_BYTES).await;
    }
}

impl<T> Batches<T> {
    /// Waits for an item, then for `linger` to collect a batch, so that requests rarely have to
    /// wake the thread.
    pub async fn next(&mut self, linger: Duration) -> Option<Vec<Item<T>>> {
        let mut batch = vec![self.items.recv().await?];
        if self.items.len() < MAX_BATCH {
            // Unlike a Tokio timer, this still works while the runtime shuts down.
            std::thread::sleep(linger);
        }
        batch.extend(std::iter::from_fn(|| self.items.try_recv().ok()).take(MAX_BATCH - 1));
        Some(batch)
    }
}

/// Logs an error only when it differs from the previous one, and not for every batch.
#[derive(Default)]
pub struct LogOnce(Option<String>);

impl LogOnce {
    pub fn note(&mut self, outcome: Result<(), String>, message: &str) {
        if let Some(error) = outcome.as_ref().err().filter(|error| self.0.as_ref() != Some(error)) {
            tracing::warn!(error, "{message}");
        }
        self.0 = outcome.err();
    }
}
