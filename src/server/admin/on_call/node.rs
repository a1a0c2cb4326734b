//! What the on-call calls know of this node.

use crate::audit::Audit;
use crate::base::format::time::Timestamp;
use crate::config::Snapshot;
use crate::control::writer::AdminError;
use crate::server::decider::Decider;
use crate::server::envoy::ads;
use std::sync::Arc;
use std::time::Duration;
use tokio::sync::{OwnedSemaphorePermit, Semaphore, watch};

/// How long a heavy call waits for the one before it.
const TURN_WAIT: Duration = Duration::from_secs(20);

#[derive(Clone)]
pub struct Node {
    decider: Decider,
    pub(super) envoys: watch::Receiver<ads::Status>,
    pub(super) started: Timestamp,
    heavy_calls: Arc<Semaphore>,
}

impl Node {
    pub fn new(decider: Decider, envoys: watch::Receiver<ads::Status>) -> Self {
        Self {
            decider,
            envoys,
            started: Timestamp::now(),
            heavy_calls: Arc::new(Semaphore::new(1)),
        }
    }

    pub fn snapshot(&self) -> Arc<Snapshot> {
        self.decider.snapshots.borrow().clone()
    }

    pub(super) fn audit(&self) -> &Audit {
        &self.decider.audit
    }

    /// Since when the history and the usage are kept.
    pub(super) fn recording_since(&self) -> Timestamp {
        self.audit().recording_since.get().copied().unwrap_or(self.started)
    }

    /// Makes the calls that compile a configuration or copy the usage run one at a time, which
    /// bounds their memory and leaves the other cores to requests.
    pub(super) async fn turn(&self) -> Result<OwnedSemaphorePermit, AdminError> {
        let turn = tokio::time::timeout(TURN_WAIT, self.heavy_calls.clone().acquire_owned()).await;
        let busy = AdminError::Unavailable("too many such calls are waiting; send it again");
        turn.ok().and_then(Result::ok).ok_or(busy)
    }
}
