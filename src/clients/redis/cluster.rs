//! Redis Cluster. The `redis` crate routes each key to its node, and connects through our
//! [`Socket`].

use super::settings::RedisSettings;
use super::socket::Socket;
use crate::base::cache::lock;
use redis::aio::ConnectionLike;
use redis::cluster::ClusterClient;
use redis::cluster_async::{ClusterConnection, Connect};
use redis::{
    Arg, AsyncConnectionConfig, Cmd, ConnectionAddr, IntoConnectionInfo, Pipeline, RedisFuture,
    RedisResult, Value,
};
use std::collections::BTreeMap;
use std::io;
use std::sync::{Arc, Mutex, MutexGuard, Weak};
use std::time::Duration;

/// The lower bound of the timeout for connecting to one node.
const SHORTEST_NODE_LIMIT: Duration = Duration::from_millis(300);
/// Enough to follow redirections.
const RETRIES: u32 = 3;

pub type Cluster = ClusterConnection<Node>;

/// The settings of each cluster in use. The `redis` crate passes [`Connect`] only an address and a
/// login, so we pass it this table's key as the user name.
fn clusters() -> MutexGuard<'static, BTreeMap<String, Weak<RedisSettings>>> {
    static ALL: Mutex<BTreeMap<String, Weak<RedisSettings>>> = Mutex::new(BTreeMap::new());
    lock(&ALL)
}

pub async fn connect(settings: &Arc<RedisSettings>) -> RedisResult<Cluster> {
    let key = format!("{:p}", Arc::as_ptr(settings));
    clusters().retain(|_, settings| settings.strong_count() > 0);
    clusters().insert(key.clone(), Arc::downgrade(settings));
    let client = ClusterClient::builder(settings.topology.addresses().to_vec())
        .username(key)
        .retries(RETRIES)
        .min_retry_wait(10)
        .max_retry_wait(100)
        .build()?;
    client.get_async_generic_connection().await
}

/// A connection to one cluster node. The `redis` crate clones it for each command.
#[derive(Clone)]
pub struct Node {
    socket: Socket,
    /// Whether to send `ASKING` together with the next command. It applies to the connection's next
    /// command, which could be another request's if it were sent alone.
    owes_asking: bool,
}

impl Connect for Node {
    fn connect_with_config<'a, T>(server: T, _: AsyncConnectionConfig) -> RedisFuture<'a, Self>
    where
        T: IntoConnectionInfo + Send + 'a,
    {
        Box::pin(async move {
            let server = server.into_connection_info()?;
            let key = server.redis_settings().username();
            let settings = key.and_then(|key| clusters().get(key)?.upgrade());
            let (Some(settings), ConnectionAddr::Tcp(host, port)) = (settings, server.addr())
            else {
                return Err(io::Error::other("the cluster is no longer in use").into());
            };
            let opening = async {
                let mut socket = Socket::open(&settings, &(host.clone(), *port)).await?;
                socket.req_packed_command(&redis::cmd("PING")).await?;
                RedisResult::Ok(Self { socket, owes_asking: false })
            };
            // Keep this short: the crate stalls all requests while it tries an unresponsive node.
            let limit = (settings.timeout / 3).max(SHORTEST_NODE_LIMIT);
            let opened = tokio::time::timeout(limit, opening).await.map_err(io::Error::from)?;
            // Report any failure as "not sent": only the handshake ran, never a request's command.
            opened.map_err(|error| io::Error::other(error.to_string()).into())
        })
    }
}

impl ConnectionLike for Node {
    fn req_packed_command<'a>(&'a mut self, command: &'a Cmd) -> RedisFuture<'a, Value> {
        Box::pin(async move {
            if matches!(command.args_iter().next(), Some(Arg::Simple(b"ASKING"))) {
                self.owes_asking = true;
                Ok(Value::Okay)
            } else if std::mem::take(&mut self.owes_asking) {
                Ok(self.socket.pair(&redis::cmd("ASKING"), command).await?.1)
            } else {
                self.socket.req_packed_command(command).await
            }
        })
    }

    fn req_packed_commands<'a>(
        &'a mut self,
        commands: &'a Pipeline,
        offset: usize,
        count: usize,
    ) -> RedisFuture<'a, Vec<Value>> {
        self.socket.req_packed_commands(commands, offset, count)
    }

    fn get_db(&self) -> i64 {
        0
    }
}
