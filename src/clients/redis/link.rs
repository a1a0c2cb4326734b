//! The shared connection to Redis: reconnects, retries, timeouts and failing fast in an outage.

use super::connection::{Connection, Target};
use super::fault::{Fault, Kind};
use super::settings::{RedisSettings, Topology};
use crate::base::cache::lock;
use crate::clients::service::ServiceError;
use futures_util::FutureExt;
use futures_util::future::{BoxFuture, Shared};
use std::sync::atomic::{AtomicU64, Ordering};
use std::sync::{Arc, Mutex, MutexGuard};
use std::time::Duration;
use tokio::time::{Instant, timeout_at};
use tokio_util::sync::CancellationToken;

/// The lower bound of the connect timeout. An attempt may outlast its request, and serve the next.
const SHORTEST_CONNECT_LIMIT: Duration = Duration::from_secs(2);
/// The delay before reconnecting to a cluster. While a shard is down, each failing request would
/// otherwise reconnect to every node.
const RENEWAL_PAUSE: Duration = Duration::from_millis(250);
/// The retry backoff doubles from `FIRST_PAUSE` up to `LONGEST_PAUSE`.
const FIRST_PAUSE: Duration = Duration::from_millis(5);
const LONGEST_PAUSE: Duration = Duration::from_millis(100);
const LONGEST_PROBE: Duration = Duration::from_secs(1);
const SILENCE_REMEDY: &str = "see that it can be reached, or raise `redis_timeout`";

/// Whether a command is idempotent, and so may be retried when it might already have run.
#[derive(Clone, Copy, PartialEq, Eq)]
pub enum Idempotence {
    Idempotent,
    NotIdempotent,
}

type Connecting = Shared<BoxFuture<'static, Result<Connection, Fault>>>;

/// One connection that all requests share. It is opened on first use, and reopened after a failure.
pub struct ConnectionManager {
    pub settings: Arc<RedisSettings>,
    target: Target,
    kept: Mutex<Kept>,
    /// The number of replies so far, which distinguishes a hung Redis from a slow one.
    replies: AtomicU64,
}

#[derive(Default)]
struct Kept {
    current: Option<Arc<Connecting>>,
    /// For a cluster, a connection being opened to replace `current`.
    next: Option<Arc<Connecting>>,
    probe: Option<Probe>,
    /// When a request last gave up retrying a Redis that kept saying "try again", and `replies`
    /// then.
    given_up: Option<(Instant, u64)>,
}

/// A health check, sent when Redis has answered no request for a whole timeout. While it is
/// pending, requests fail fast, so that one with several limits does not time out on each.
#[derive(Clone)]
struct Probe {
    ended: CancellationToken,
    /// Until this time requests wait for the probe, since only the old connection may be at fault.
    patience: Instant,
}

/// Whether the connection attempt succeeded. `None` while it is in progress.
fn outcome(connecting: &Connecting) -> Option<bool> {
    connecting.clone().now_or_never().map(|outcome| outcome.is_ok())
}

impl ConnectionManager {
    pub fn new(settings: RedisSettings) -> Self {
        let settings = Arc::new(settings);
        Self {
            target: Target::of(&settings),
            settings,
            kept: Mutex::default(),
            replies: AtomicU64::new(0),
        }
    }

    fn kept(&self) -> MutexGuard<'_, Kept> {
        lock(&self.kept)
    }

    fn start(&self, pause: Option<Duration>) -> Arc<Connecting> {
        let (target, limit) =
            (self.target.clone(), self.settings.timeout.max(SHORTEST_CONNECT_LIMIT));
        let task = tokio::spawn(async move {
            if let Some(pause) = pause {
                tokio::time::sleep(pause).await;
            }
            tokio::time::timeout(limit, Box::pin(target.connect())).await
        });
        let outcome = task.map(|outcome| {
            outcome
                .ok()
                .and_then(Result::ok)
                .unwrap_or_else(|| Err(Kind::Unsent.because("it takes no connection in time")))
        });
        Arc::new(outcome.boxed().shared())
    }

    fn connecting(&self) -> Arc<Connecting> {
        let Kept { current, next, .. } = &mut *self.kept();
        let ended = next.take_if(|next| outcome(next).is_some());
        if let Some(made) = ended.filter(|ended| outcome(ended) == Some(true)) {
            *current = Some(made);
        }
        // Discard an attempt that has already failed: Redis may have recovered since.
        current.take_if(|current| outcome(current) == Some(false));
        current.get_or_insert_with(|| self.start(None)).clone()
    }

    fn replace(&self, used: &Arc<Connecting>) {
        let Kept { current, next, .. } = &mut *self.kept();
        if !current.as_ref().is_some_and(|current| Arc::ptr_eq(current, used)) {
            return;
        }
        // Keep a cluster's old connection meanwhile, since it still serves the healthy shards.
        if matches!(self.settings.topology, Topology::Cluster(_)) {
            next.get_or_insert_with(|| self.start(Some(RENEWAL_PAUSE)));
        } else {
            *current = None;
        }
    }

    fn open_probe(&self) -> Option<Probe> {
        let probe = &mut self.kept().probe;
        probe.take_if(|probe| probe.ended.is_cancelled());
        probe.clone()
    }

    fn probe(&self) {
        // Never probe a cluster: only one of its shards may be silent.
        if matches!(self.settings.topology, Topology::Cluster(_)) || self.open_probe().is_some() {
            return;
        }
        let (ended, limit) = (CancellationToken::new(), self.settings.timeout.min(LONGEST_PROBE));
        let (connecting, guard) = ((*self.connecting()).clone(), ended.clone().drop_guard());
        self.kept().probe = Some(Probe { ended, patience: Instant::now() + limit / 20 });
        tokio::spawn(tokio::time::timeout(limit, async move {
            let _guard = guard;
            connecting.await.ok()?.query::<redis::Value>(&redis::cmd("TIME")).await.ok()
        }));
    }

    /// Runs `exchange` with retries. Returns within the timeout, whatever Redis does.
    pub async fn run<T, F>(
        &self,
        idempotence: Idempotence,
        exchange: impl Fn(Connection) -> F,
    ) -> Result<T, ServiceError>
    where
        F: Future<Output = Result<T, Fault>>,
    {
        let deadline = Instant::now() + self.settings.timeout;
        if let Some(Probe { ended, patience }) = self.open_probe()
            && timeout_at(patience, ended.cancelled()).await.is_err()
        {
            return Err(ServiceError(format!("it has stopped answering; {SILENCE_REMEDY}")));
        }
        let replies = self.replies.load(Ordering::Relaxed);
        let fault = match self.run_until(deadline, idempotence, exchange).await {
            Ok(reply) => {
                self.replies.fetch_add(1, Ordering::Relaxed);
                return Ok(reply);
            }
            Err(fault) => fault,
        };
        if matches!(fault.kind, Kind::AskAgain | Kind::AskAnother) {
            self.kept().given_up = Some((Instant::now(), replies));
        } else if Instant::now() >= deadline && self.replies.load(Ordering::Relaxed) == replies {
            self.probe();
        }
        Err(ServiceError(self.settings.mask().apply(&fault.cause)))
    }

    /// False once Redis has only said "try again" for a whole timeout. Requests then skip the
    /// backoff, so that one with several limits does not time out on each.
    fn is_worth_waiting_for(&self) -> bool {
        self.kept().given_up.is_none_or(|(time, replies)| {
            time.elapsed() > self.settings.timeout
                || self.replies.load(Ordering::Relaxed) != replies
        })
    }

    async fn run_until<T, F>(
        &self,
        deadline: Instant,
        idempotence: Idempotence,
        exchange: impl Fn(Connection) -> F,
    ) -> Result<T, Fault>
    where
        F: Future<Output = Result<T, Fault>>,
    {
        let late = || {
            let timeout = self.settings.timeout;
            Kind::Unanswered.because(format!("it gave no answer in {timeout:?}; {SILENCE_REMEDY}"))
        };
        let (mut pause, mut may_reconnect) = (Duration::ZERO, true);
        let may_wait = self.is_worth_waiting_for();
        loop {
            let connecting = self.connecting();
            let fault = match timeout_at(deadline, (*connecting).clone()).await {
                Ok(Ok(connection)) => match timeout_at(deadline, exchange(connection)).await {
                    Ok(Ok(reply)) => return Ok(reply),
                    Ok(Err(fault)) => fault,
                    Err(_) => late(),
                },
                Ok(Err(fault)) if matches!(fault.kind, Kind::AskAgain | Kind::AskAnother) => fault,
                Ok(Err(fault)) => return Err(fault),
                Err(_) => return Err(late()),
            };
            if matches!(fault.kind, Kind::AskAnother | Kind::Unsent | Kind::Unanswered) {
                self.replace(&connecting);
            }
            let may_retry = match fault.kind {
                Kind::AskAgain | Kind::AskAnother => may_wait || pause.is_zero(),
                Kind::Unanswered if idempotence == Idempotence::NotIdempotent => false,
                // After a restart or a failover, the old connection fails and a new one works.
                Kind::Unsent | Kind::Unanswered => std::mem::take(&mut may_reconnect),
                Kind::UnknownScript | Kind::Final => false,
            };
            // Do not retry close to the deadline: a timed-out attempt could count a refused
            // request.
            if !may_retry || Instant::now() + 2 * pause >= deadline {
                return Err(fault);
            }
            tokio::time::sleep(pause).await;
            pause = (2 * pause).clamp(FIRST_PAUSE, LONGEST_PAUSE);
        }
    }
}
