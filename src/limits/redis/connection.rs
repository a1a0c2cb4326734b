//! Reaching Redis: one server, a cluster, or the master that Sentinel names.

use super::StoreError;
use crate::secret::{Mask, Secret};
use futures_util::FutureExt;
use futures_util::future::{BoxFuture, Shared, select_ok};
use redis::aio::MultiplexedConnection;
use redis::cluster::ClusterClient;
use redis::cluster_async::ClusterConnection;
use redis::io::tcp::{TcpSettings, socket2};
use redis::{
    AsyncConnectionConfig, Cmd, ConnectionAddr, ConnectionInfo, FromRedisValue, IntoConnectionInfo,
    RedisConnectionInfo, RedisError, RedisResult,
};
use std::sync::atomic::{AtomicU64, Ordering};
use std::sync::{Arc, Mutex, MutexGuard, PoisonError};
use std::time::Duration;
use tokio::time::{Instant, timeout_at};
use tokio_util::sync::CancellationToken;

/// A connection may outlast the request that began it, and then serves the next.
const SHORTEST_CONNECT_LIMIT: Duration = Duration::from_secs(2);
/// The least that each of a cluster's servers gets to take a connection.
const SHORTEST_NODE_LIMIT: Duration = Duration::from_millis(300);
/// While a shard is down, requests keep failing, and each would connect to every server again.
const RENEWAL_PAUSE: Duration = Duration::from_millis(250);
/// Enough to follow a cluster's redirections.
const CLUSTER_RETRIES: u32 = 3;
/// A busy node sends only this many commands for each round of all its tasks. The client's 50 makes
/// a burst time out while Redis is idle.
const QUEUED_COMMANDS: usize = 16_384;
const LONGEST_PROBE: Duration = Duration::from_secs(1);
const SILENCE_REMEDY: &str = "see that it can be reached, or raise `redis_timeout`";

pub type Address = (String, u16);

/// Without blanks, or the brackets of an IPv6 address.
pub fn bare_host(host: &str) -> &str {
    host.trim().trim_matches(['[', ']'])
}

/// Whether a bare host is there, and has no scheme or port.
pub fn is_host(host: &str) -> bool {
    !host.is_empty() && !host.contains('/') && host.matches(':').count() != 1
}

#[derive(Clone, Debug, PartialEq, Eq, Hash)]
pub struct RedisSettings {
    pub topology: Topology,
    pub username: Option<String>,
    pub password: Option<Secret>,
    pub database: i64,
    /// `None` without TLS. Else whether the certificate is verified.
    pub tls: Option<bool>,
    pub timeout: Duration,
}

#[derive(Clone, Debug, PartialEq, Eq, Hash)]
pub enum Topology {
    Single(Address),
    Cluster(Vec<Address>),
    Sentinel {
        sentinels: Vec<Address>,
        master: String,
        username: Option<String>,
        password: Option<Secret>,
    },
}

#[derive(Clone)]
pub enum Connection {
    Single(MultiplexedConnection),
    Cluster(ClusterConnection),
}

impl Connection {
    pub async fn query<T: FromRedisValue>(&mut self, command: &Cmd) -> RedisResult<T> {
        match self {
            Self::Single(connection) => command.query_async(connection).await,
            Self::Cluster(connection) => command.query_async(connection).await,
        }
    }
}

type Connecting = Shared<BoxFuture<'static, Result<Connection, StoreError>>>;

/// One connection that all requests share. It is made when one needs it, and again after a fault.
pub struct Link {
    pub settings: RedisSettings,
    kept: Mutex<Kept>,
    /// How many there have been. It tells a Redis that hangs from one that is behind.
    replies: AtomicU64,
}

#[derive(Default)]
struct Kept {
    current: Option<Arc<Connecting>>,
    /// For a cluster: it replaces `current` once it is made.
    next: Option<Arc<Connecting>>,
    probe: Option<Probe>,
}

/// A question to a Redis that has answered nobody for a whole timeout. While it is open, requests
/// fail at once, so that one which meets several limits does not wait for each.
#[derive(Clone)]
struct Probe {
    ended: CancellationToken,
    /// Until then requests wait for it, since only the old connection may be at fault.
    patience: Instant,
}

/// Whether it succeeded, if it has ended.
fn outcome(connecting: &Connecting) -> Option<bool> {
    connecting.clone().now_or_never().map(|outcome| outcome.is_ok())
}

impl Link {
    pub fn new(settings: RedisSettings) -> Self {
        Self { settings, kept: Mutex::default(), replies: AtomicU64::new(0) }
    }

    fn kept(&self) -> MutexGuard<'_, Kept> {
        self.kept.lock().unwrap_or_else(PoisonError::into_inner)
    }

    fn start(&self, pause: Option<Duration>) -> Arc<Connecting> {
        let (settings, limit) =
            (self.settings.clone(), self.settings.timeout.max(SHORTEST_CONNECT_LIMIT));
        let task = tokio::spawn(async move {
            if let Some(pause) = pause {
                tokio::time::sleep(pause).await;
            }
            tokio::time::timeout(limit, Box::pin(settings.connect())).await
        });
        let outcome = task.map(|outcome| {
            outcome
                .ok()
                .and_then(Result::ok)
                .unwrap_or_else(|| Err(StoreError("it takes no connection in time".to_owned())))
        });
        Arc::new(outcome.boxed().shared())
    }

    fn connecting(&self) -> Arc<Connecting> {
        let Kept { current, next, .. } = &mut *self.kept();
        let ended = next.take_if(|next| outcome(next).is_some());
        if let Some(made) = ended.filter(|ended| outcome(ended) == Some(true)) {
            *current = Some(made);
        }
        // A failure that nobody waited for says nothing of how Redis is now.
        current.take_if(|current| outcome(current) == Some(false));
        current.get_or_insert_with(|| self.start(None)).clone()
    }

    fn replace(&self, used: &Arc<Connecting>) {
        let Kept { current, next, .. } = &mut *self.kept();
        if !current.as_ref().is_some_and(|current| Arc::ptr_eq(current, used)) {
            return;
        }
        // A cluster's connection goes on serving the shards that are well.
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
        // The silence of a cluster may be that of one shard.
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

    /// Answers within the timeout, whatever Redis does.
    pub async fn run<T, F>(&self, exchange: impl Fn(Connection) -> F) -> Result<T, StoreError>
    where
        F: Future<Output = RedisResult<T>>,
    {
        let deadline = Instant::now() + self.settings.timeout;
        if let Some(Probe { ended, patience }) = self.open_probe()
            && timeout_at(patience, ended.cancelled()).await.is_err()
        {
            return Err(StoreError(format!("it has stopped answering; {SILENCE_REMEDY}")));
        }
        let replies = self.replies.load(Ordering::Relaxed);
        let outcome = self.run_until(deadline, exchange).await;
        if outcome.is_ok() {
            self.replies.fetch_add(1, Ordering::Relaxed);
        } else if Instant::now() >= deadline && self.replies.load(Ordering::Relaxed) == replies {
            self.probe();
        }
        outcome.map_err(|StoreError(cause)| StoreError(self.settings.mask().apply(&cause)))
    }

    async fn run_until<T, F>(
        &self,
        deadline: Instant,
        exchange: impl Fn(Connection) -> F,
    ) -> Result<T, StoreError>
    where
        F: Future<Output = RedisResult<T>>,
    {
        let timeout = self.settings.timeout;
        let late = || StoreError(format!("it gave no answer in {timeout:?}; {SILENCE_REMEDY}"));
        let mut may_retry = true;
        loop {
            let connecting = self.connecting();
            let connection =
                timeout_at(deadline, (*connecting).clone()).await.map_err(|_| late())??;
            let error = match timeout_at(deadline, exchange(connection)).await {
                Ok(Ok(reply)) => return Ok(reply),
                Ok(Err(error)) if !is_of_the_connection(&error) => return Err(error.into()),
                Ok(Err(error)) => error.into(),
                Err(_) => late(),
            };
            self.replace(&connecting);
            // After a restart or a failover, the old connection fails and a new one works. If the
            // first try did arrive, the request counts twice, which admits nobody.
            if !std::mem::take(&mut may_retry) || Instant::now() >= deadline {
                return Err(error);
            }
        }
    }
}

/// A request must not wait for the answer to another, nor a firewall forget an idle connection.
fn tcp_settings() -> TcpSettings {
    let keepalive = socket2::TcpKeepalive::new().with_time(Duration::from_secs(60));
    TcpSettings::default().set_nodelay(true).set_keepalive(keepalive)
}

fn is_of_the_connection(error: &RedisError) -> bool {
    error.is_io_error()
        || error.is_unrecoverable_error()
        || error.is_cluster_error()
        || error.code() == Some("READONLY")
}

impl From<RedisError> for StoreError {
    fn from(error: RedisError) -> Self {
        // Of a command that it does not know, Redis quotes the start of each argument.
        let text = error.to_string();
        Self(text.split(", with args").next().unwrap_or_default().to_owned())
    }
}

impl RedisSettings {
    fn mask(&self) -> Mask {
        let of_sentinels = match &self.topology {
            Topology::Sentinel { password, .. } => password.as_ref(),
            Topology::Single(_) | Topology::Cluster(_) => None,
        };
        Mask::of(self.password.iter().chain(of_sentinels))
    }

    fn describe(
        &self,
        (host, port): &Address,
        login: (Option<&String>, Option<&Secret>),
        database: i64,
    ) -> RedisResult<ConnectionInfo> {
        let address = match self.tls {
            None => ConnectionAddr::Tcp(host.clone(), *port),
            Some(verifies) => ConnectionAddr::TcpTls {
                host: host.clone(),
                port: *port,
                insecure: !verifies,
                tls_params: None,
            },
        };
        let mut redis = RedisConnectionInfo::default().set_db(database).set_skip_set_lib_name();
        redis = login.0.into_iter().fold(redis, RedisConnectionInfo::set_username);
        redis =
            login.1.map(Secret::expose).into_iter().fold(redis, RedisConnectionInfo::set_password);
        Ok(address
            .into_connection_info()?
            .set_redis_settings(redis)
            .set_tcp_settings(tcp_settings()))
    }

    fn server(&self, address: &Address) -> RedisResult<ConnectionInfo> {
        self.describe(address, (self.username.as_ref(), self.password.as_ref()), self.database)
    }

    async fn connect(&self) -> Result<Connection, StoreError> {
        match &self.topology {
            Topology::Single(address) => Ok(Connection::Single(open(self.server(address)?).await?)),
            Topology::Cluster(nodes) => {
                let nodes =
                    nodes.iter().map(|node| self.server(node)).collect::<RedisResult<Vec<_>>>()?;
                // The client holds up all requests while it tries a server that gives no answer.
                let client = ClusterClient::builder(nodes)
                    .connection_timeout((self.timeout / 3).max(SHORTEST_NODE_LIMIT))
                    .tcp_settings(tcp_settings())
                    .retries(CLUSTER_RETRIES)
                    .min_retry_wait(10)
                    .max_retry_wait(100)
                    .build()?;
                Ok(Connection::Cluster(client.get_async_connection().await?))
            }
            Topology::Sentinel { sentinels, master, username, password } => {
                let through = |sentinel| {
                    Box::pin(self.master(
                        self.describe(sentinel, (username.as_ref(), password.as_ref()), 0),
                        master,
                    ))
                };
                Ok(Connection::Single(select_ok(sentinels.iter().map(through)).await?.0))
            }
        }
    }

    /// A sentinel may be out of date, so the server that it names must call itself the master.
    async fn master(
        &self,
        sentinel: RedisResult<ConnectionInfo>,
        name: &str,
    ) -> Result<MultiplexedConnection, StoreError> {
        let question = redis::cmd("SENTINEL").arg("get-master-addr-by-name").arg(name).take();
        let address: Option<Address> = question.query_async(&mut open(sentinel?).await?).await?;
        let address =
            address.ok_or_else(|| StoreError(format!("Sentinel knows no master `{name}`")))?;
        let mut connection = open(self.server(&address)?).await?;
        let role: Vec<redis::Value> = redis::cmd("ROLE").query_async(&mut connection).await?;
        let is_master = role.first().is_some_and(|role| {
            String::from_redis_value_ref(role).is_ok_and(|role| role == "master")
        });
        is_master.then_some(connection).ok_or_else(|| {
            StoreError("the server that Sentinel names is not the master".to_owned())
        })
    }
}

/// Without limits of its own: [`Link`] has them.
async fn open(server: ConnectionInfo) -> RedisResult<MultiplexedConnection> {
    let config = AsyncConnectionConfig::new()
        .set_connection_timeout(None)
        .set_response_timeout(None)
        .set_pipeline_buffer_size(QUEUED_COMMANDS);
    redis::Client::open(server)?.get_multiplexed_async_connection_with_config(&config).await
}
