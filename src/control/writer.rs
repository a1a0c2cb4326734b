//! The Admin API's handle for reading the configuration and queueing writes to the reloader.

use crate::base::diagnostic::Diagnostics;
use crate::base::format::time::Timestamp;
use crate::config::{CompiledConfig, KeyRole};
use crate::model::refusal::Refusal;
use crate::store::{Change, Contents, StoreError};
use serde::{Deserialize, Serialize};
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
    pub reloads: Reloads,
    /// Why the store cannot be followed, if it cannot. It changes without a new view.
    pub store_fault: watch::Receiver<Option<StoreError>>,
}

/// How the loads of the files have gone.
#[derive(Clone, Deserialize, Serialize)]
pub struct Reloads {
    /// When the files in use were loaded.
    pub loaded: Timestamp,
    /// When the latest files were refused, and why. `None` if they are in use.
    pub failed: Option<Timestamp>,
    pub error: Option<String>,
    /// Whether the files have changes that could not be read.
    pub files_behind: bool,
}

/// Why a call of the Admin API fails. A `Plan` returns these too.
#[derive(Debug, thiserror::Error)]
pub enum AdminError {
    #[error("{0}")]
    BadRequest(String),
    #[error("{}", .0.in_one_line())]
    Invalid(Diagnostics),
    #[error("{0}")]
    Unauthorized(&'static str),
    #[error("the {} key cannot {}", .0.name(), .1)]
    WrongRole(KeyRole, &'static str),
    #[error("without a key, a request must have no `Origin`, and a loopback `Host`")]
    NotLocal,
    #[error("Key not found")]
    NoSuchObject,
    #[error("{0}")]
    NotFound(String),
    #[error("{0}")]
    WrongMethod(String),
    /// The write was only to create the document, and it exists.
    #[error("the document exists")]
    Exists,
    /// The body is too large, too slow or beyond the memory budget.
    #[error("{}", .0.summary())]
    Unread(Refusal),
    #[error("too many writes are waiting, and this one was not made; send it again")]
    Busy,
    #[error("{0}")]
    Unavailable(&'static str),
    #[error(
        "a stored module or document does not fit this node, whose log names it; correct or delete that, or ask another node"
    )]
    BrokenPolicies,
    #[error("{0}")]
    Store(StoreError),
    #[error("{}", .0.cause())]
    Evaluation(Refusal),
    #[error("internal error")]
    Crashed,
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
pub struct Writer {
    views: watch::Receiver<Option<View>>,
    jobs: mpsc::Sender<Job>,
}

impl Writer {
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
        self.jobs.try_send(job).map_err(|_| AdminError::Busy)?;
        replied.await.map_err(|_| AdminError::Busy)?
    }
}

impl AdminError {
    pub fn bad(message: impl Into<String>) -> Self {
        Self::BadRequest(message.into())
    }
}
