//! A multiplexed connection to one Redis server, shared by many requests.

use super::fault::unanswered;
use super::settings::{Address, Login, RedisSettings};
use crate::base::secret::Secret;
use futures_util::FutureExt;
use futures_util::future::select_ok;
use redis::aio::{ConnectionLike, MultiplexedConnection};
use redis::io::tcp::socket2::{SockRef, TcpKeepalive};
use redis::{
    AsyncConnectionConfig, Cmd, ErrorKind, Pipeline, RedisConnectionInfo, RedisFuture, RedisResult,
    Value,
};
use std::io;
use std::sync::Arc;
use std::time::Duration;
use tokio::io::{AsyncRead, AsyncWrite};
use tokio::net::TcpStream;
use tokio_util::task::AbortOnDropHandle;

/// The command queue's size. A busy process sends at most this many commands per round of its
/// tasks, so the crate's default of 50 makes a burst time out while Redis is idle.
const QUEUED_COMMANDS: usize = 16_384;
const KEEPALIVE: Duration = Duration::from_secs(60);

/// A connection with no timeouts of its own. Its errors distinguish a command that was not sent
/// from one that may have run.
#[derive(Clone)]
pub struct Socket {
    connection: MultiplexedConnection,
    /// The I/O task. It also reads while the connection is idle, and ends when the server hangs up.
    driver: Arc<AbortOnDropHandle<()>>,
}

async fn dial((host, port): &Address) -> io::Result<TcpStream> {
    let found = tokio::net::lookup_host((host.as_str(), *port)).await?;
    let tries: Vec<_> = found.map(|address| TcpStream::connect(address).boxed()).collect();
    if tries.is_empty() {
        return Err(io::Error::other("its host has no address"));
    }
    let (stream, _) = select_ok(tries).await?;
    // No Nagle delay behind another request's reply; keepalive stops firewalls dropping idle
    // connections.
    stream.set_nodelay(true)?;
    SockRef::from(&stream).set_tcp_keepalive(&TcpKeepalive::new().with_time(KEEPALIVE))?;
    Ok(stream)
}

impl Socket {
    /// Connects to a data server (not a sentinel), and selects the database.
    pub async fn open(settings: &RedisSettings, address: &Address) -> RedisResult<Self> {
        let mut socket = Self::open_as(&settings.login, settings, address).await?;
        if settings.database != 0 {
            redis::cmd("SELECT").arg(settings.database).exec_async(&mut socket).await?;
        }
        Ok(socket)
    }

    pub async fn open_as(
        login: &Login,
        settings: &RedisSettings,
        address: &Address,
    ) -> RedisResult<Self> {
        let stream = dial(address).await?;
        let Some(tls) = &settings.tls else { return Self::sign_in(stream, login).await };
        let offer = tls.offer();
        let opened = async {
            let hosts = (address.0.as_str(), settings.topology.addresses());
            let stream = tls.connect(stream, hosts, offer.clone()).await?;
            let mut socket = Self::sign_in(stream, login).await?;
            if login.password.is_none() && offer.rejection_hint().is_some() {
                // Any reply shows that the server has accepted the TLS handshake.
                socket.connection.send_packed_command(&redis::cmd("PING")).await?;
            }
            RedisResult::Ok(socket)
        };
        Box::pin(opened).await.map_err(|error| match offer.rejection_hint() {
            Some(hint) if error.is_io_error() => (ErrorKind::Io, hint, error.to_string()).into(),
            _ => error,
        })
    }

    async fn sign_in(
        stream: impl AsyncRead + AsyncWrite + Send + Unpin + 'static,
        Login { username, password }: &Login,
    ) -> RedisResult<Self> {
        let info = RedisConnectionInfo::default().set_skip_set_lib_name();
        let info = username.iter().fold(info, RedisConnectionInfo::set_username);
        let info =
            password.iter().map(Secret::expose).fold(info, RedisConnectionInfo::set_password);
        let config = AsyncConnectionConfig::new()
            .set_response_timeout(None)
            .set_pipeline_buffer_size(QUEUED_COMMANDS);
        let (connection, driver) =
            MultiplexedConnection::new_with_config(&info, stream, config).await?;
        Ok(Self { connection, driver: Arc::new(AbortOnDropHandle::new(tokio::spawn(driver))) })
    }

    pub fn is_open(&self) -> bool {
        !self.driver.is_finished()
    }

    fn if_open(&mut self) -> io::Result<&mut MultiplexedConnection> {
        let closed = || io::Error::new(io::ErrorKind::NotConnected, "it has closed the connection");
        self.is_open().then_some(&mut self.connection).ok_or_else(closed)
    }

    /// Pipelines two commands, with no other between them. Either reply may be an error.
    pub async fn pair(&mut self, first: &Cmd, second: &Cmd) -> RedisResult<(Value, Value)> {
        let mut both = Pipeline::with_capacity(2);
        both.add_command(first.clone()).add_command(second.clone());
        let mut replies = self.req_packed_commands(&both, 0, 2).await?.into_iter();
        let short = || (ErrorKind::Client, "a reply is missing").into();
        replies.next().zip(replies.next()).ok_or_else(short)
    }
}

impl ConnectionLike for Socket {
    fn req_packed_command<'a>(&'a mut self, command: &'a Cmd) -> RedisFuture<'a, Value> {
        Box::pin(async move {
            self.if_open()?.send_packed_command(command).await.map_err(|error| unanswered(&error))
        })
    }

    fn req_packed_commands<'a>(
        &'a mut self,
        commands: &'a Pipeline,
        offset: usize,
        count: usize,
    ) -> RedisFuture<'a, Vec<Value>> {
        Box::pin(async move {
            let replies = self.if_open()?.send_packed_commands(commands, offset, count).await;
            replies.map_err(|error| unanswered(&error))
        })
    }

    fn get_db(&self) -> i64 {
        self.connection.get_db()
    }
}
