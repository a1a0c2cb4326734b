//! The Admin API's handle for reading the configuration and queueing writes to the reloader.

use crate::base::diagnostic::Diagnostics;
use crate::config::CompiledConfig;
use crate::model::refusal::Refusal;
use crate::store::{Change, Contents, StoreError};
use http::StatusCode;
use std::sync::Arc;
use tokio::sync::{mpsc, oneshot, watch};
use tokio::time::Instant;

/// Capacity of the write queue. When it is full, writes are refused at once.
const MAX_WAITING: usize = 1024;

#[derive(Clone)]
pub struct View {
    /// The compiled configuration that is being served.
    pub compiled: CompiledConfig,
    pub stored: Contents,
}

#[derive(Debug, thiserror::Error)]
pub enum AdminError {
    /// Refused with this status and message, as by the `Plan` itself.
    #[error("{1}")]
    Because(StatusCode, String),
    #[error("{}", .0.in_one_line())]
    Invalid(Diagnostics),
    #[error("{0}")]
    Store(StoreError),
}

/// Computes a request's changes from the current state. It is retried if another node writes first.
pub type Plan = Arc<dyn Fn(&View) -> Result<Vec<Change>, AdminError> + Send + Sync>;

/// The result of a write that is committed and already being served.
pub struct WriteResult {
    pub changes: Vec<Change>,
    pub before: Contents,
    pub after: Contents,
    pub warnings: Diagnostics,
}

pub(super) struct Job {
    pub plan: Plan,
    pub asked: Instant,
    pub reply: oneshot::Sender<Result<WriteResult, AdminError>>,
}

#[derive(Clone)]
pub struct Editor {
    views: watch::Receiver<Option<View>>,
    jobs: mpsc::Sender<Job>,
}

impl Editor {
    pub(super) fn new(views: watch::Receiver<Option<View>>) -> (Self, mpsc::Receiver<Job>) {
        let (jobs, queue) = mpsc::channel(MAX_WAITING);
        (Self { views, jobs }, queue)
    }

    /// `None` without a store.
    pub fn view(&self) -> Option<View> {
        self.views.borrow().clone()
    }

    pub async fn write(
        &self,
        plan: impl Fn(&View) -> Result<Vec<Change>, AdminError> + Send + Sync + 'static,
    ) -> Result<WriteResult, AdminError> {
        let (reply, replied) = oneshot::channel();
        let job = Job { plan: Arc::new(plan), asked: Instant::now(), reply };
        self.jobs.try_send(job).map_err(|_| AdminError::busy())?;
        replied.await.map_err(|_| AdminError::busy())?
    }
}

impl AdminError {
    pub fn bad(message: impl Into<String>) -> Self {
        Self::Because(StatusCode::BAD_REQUEST, message.into())
    }

    pub(super) fn busy() -> Self {
        let message = "too many writes are waiting, and this one was not made; send it again";
        Self::Because(StatusCode::SERVICE_UNAVAILABLE, message.to_owned())
    }

    pub fn status(&self) -> StatusCode {
        match self {
            Self::Because(status, _) => *status,
            Self::Invalid(_) => StatusCode::BAD_REQUEST,
            Self::Store(StoreError::TooLarge(_)) => StatusCode::PAYLOAD_TOO_LARGE,
            Self::Store(_) => StatusCode::SERVICE_UNAVAILABLE,
        }
    }
}

impl From<Refusal> for AdminError {
    fn from(refusal: Refusal) -> Self {
        Self::Because(refusal.reason.status(), refusal.summary().to_owned())
    }
}
