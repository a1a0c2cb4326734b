//! Serves one connection: the TLS handshake, then HTTP/1.1 or HTTP/2, then a graceful shutdown.

use super::routes::Routes;
use super::transport::batching::{self, Unanswered};
use super::transport::memory_budget::{Budget, ConnectionMemory};
use crate::config::{Role, Snapshot, Tls};
use futures_util::StreamExt;
use futures_util::stream::FuturesUnordered;
use hyper_util::rt::{TokioExecutor, TokioIo, TokioTimer};
use hyper_util::server::conn::auto::Builder;
use std::net::SocketAddr;
use std::pin::pin;
use std::sync::Arc;
use std::sync::atomic::{AtomicBool, Ordering};
use std::time::Duration;
use tokio::io::{AsyncRead, AsyncWrite};
use tokio::net::UnixStream;
use tokio::sync::watch;
use tokio::time::{sleep, timeout};
use tokio_rustls::TlsAcceptor;
use tokio_util::sync::CancellationToken;
use tokio_util::task::TaskTracker;

const PING_INTERVAL: Duration = Duration::from_secs(10);
const HANDSHAKE_LIMIT: Duration = Duration::from_secs(10);
/// Above the largest token allowed, so that an oversized token gets a refusal and not a reset.
const MAX_HEADER_BYTES: u32 = 96 << 10;
/// The HTTP/2 connection window, which bounds unread request bodies. The proxy's listener keeps the
/// default of 1 MiB.
const UNREAD_BYTES: u32 = 128 << 10;

/// Says whether the process at the other end of a socket may use it.
pub type PeerTest = Arc<dyn Fn(&UnixStream) -> bool + Send + Sync>;

/// What the connections of one listener have in common.
pub struct Shared {
    pub role: Role,
    pub budget: Arc<Budget>,
    pub routes: Routes,
    pub snapshots: watch::Receiver<Arc<Snapshot>>,
    pub group: Group,
    /// Set on the private socket of `--with-envoy`, which has no TLS, and only this peer.
    pub only_peer: Option<PeerTest>,
}

impl Shared {
    pub fn tls(&self, snapshot: &Snapshot) -> Option<Arc<Tls>> {
        snapshot
            .server_settings
            .listeners
            .get(self.role)
            .tls
            .clone()
            .filter(|_| self.only_peer.is_none())
    }

    /// The idle timeout and the most concurrent streams. Both are high for the proxy, which keeps a
    /// few connections busy, and low on the listeners that anyone can connect to.
    fn limits(&self) -> (Duration, u32) {
        match self.role {
            Role::Authz => (Duration::from_secs(3600), 4096),
            Role::Public | Role::Admin => (Duration::from_secs(60), 128),
        }
    }
}

pub async fn serve(
    stream: impl AsyncRead + AsyncWrite + Unpin + Send + 'static,
    peer: Option<SocketAddr>,
    shared: Arc<Shared>,
) {
    let memory = ConnectionMemory::new(shared.budget.clone());
    memory.with_read_quota(pin!(serve_tls(memory.meter(stream), peer, &shared, &memory))).await;
}

async fn serve_tls(
    stream: impl AsyncRead + AsyncWrite + Unpin + Send + 'static,
    peer: Option<SocketAddr>,
    shared: &Shared,
    memory: &Arc<ConnectionMemory>,
) {
    let tls = shared.tls(&shared.snapshots.borrow());
    let Some(tls) = tls else { return serve_http(stream, peer, shared, memory, None).await };
    let handshake = timeout(HANDSHAKE_LIMIT, TlsAcceptor::from(tls.config.clone()).accept(stream));
    match shared.group.stop.run_until_cancelled(handshake).await {
        Some(Ok(Ok(stream))) if tls.allows(stream.get_ref().1.peer_certificates()) => {
            serve_http(stream, peer, shared, memory, Some(tls)).await
        }
        Some(Ok(Ok(_))) => tracing::warn!(
            listener = shared.role.key(),
            "refused a client whose certificate has no SAN in `allowed_clients`"
        ),
        // Log only protocol errors, not port probes that connect and leave.
        Some(Ok(Err(error))) if error.kind() == std::io::ErrorKind::InvalidData => {
            let remedy = handshake_remedy(&error);
            tracing::warn!(listener = shared.role.key(), %error, remedy, "the TLS handshake failed");
        }
        _ => {}
    }
}

fn handshake_remedy(error: &std::io::Error) -> &'static str {
    match error.get_ref().and_then(|inner| inner.downcast_ref()) {
        Some(rustls::Error::InvalidMessage(_)) => {
            "the client may be sending plain text; turn on its TLS"
        }
        Some(rustls::Error::NoCertificatesPresented | rustls::Error::InvalidCertificate(_)) => {
            "the client needs an unexpired X.509 version 3 certificate from `client_ca`"
        }
        _ => "check that the client trusts `cert`, and speaks TLS 1.2 or 1.3",
    }
}

async fn serve_http(
    stream: impl AsyncRead + AsyncWrite + Unpin + Send + 'static,
    peer: Option<SocketAddr>,
    shared: &Shared,
    memory: &Arc<ConnectionMemory>,
    tls: Option<Arc<Tls>>,
) {
    let (idle_limit, max_streams) = shared.limits();
    let (used, unanswered) = (AtomicBool::new(false), Unanswered::default());
    let service = hyper::service::service_fn(|request: http::Request<hyper::body::Incoming>| {
        used.store(true, Ordering::Relaxed);
        shared.routes.answer(request, peer, memory, unanswered.clone())
    });
    let mut builder = Builder::new(TokioExecutor::new());
    builder
        .http1()
        .timer(TokioTimer::new())
        .header_read_timeout(idle_limit)
        .max_buf_size(MAX_HEADER_BYTES as usize);
    builder
        .http2()
        .timer(TokioTimer::new())
        // The proxy has no use for a date on each of our answers.
        .auto_date_header(shared.role != Role::Authz)
        // Pings detect a dead proxy, so that its `limit-conn` slots are released.
        .keep_alive_interval((shared.role == Role::Authz).then_some(PING_INTERVAL))
        .keep_alive_timeout(PING_INTERVAL)
        .max_concurrent_streams(max_streams)
        .max_header_list_size(MAX_HEADER_BYTES);
    if shared.role != Role::Authz {
        builder.http2().initial_connection_window_size(UNREAD_BYTES);
    }
    let mut connection = pin!(builder.serve_connection(TokioIo::new(stream), service));

    let idle = async {
        sleep(idle_limit).await;
        // The proxy's ext_proc streams can be silent for as long as a WebSocket is open.
        while used.swap(false, Ordering::Relaxed) || shared.role == Role::Authz {
            sleep(idle_limit).await;
        }
    };
    // Close when the TLS settings change, so that the client's certificate is checked again.
    let mut snapshots = shared.snapshots.clone();
    let tls_changed = async {
        let differs = |new: &Arc<Snapshot>| shared.tls(new) != tls;
        if snapshots.wait_for(differs).await.is_err() {
            std::future::pending::<()>().await;
        }
    };
    // `FuturesUnordered` polls these only when one of them wakes, not on every request.
    let reasons = async {
        tokio::select! {
            () = shared.group.stop.cancelled() => {}
            () = tls_changed => {}
            () = idle => {}
            () = memory.retired.notified() => {}
        }
    };
    let mut reasons = FuturesUnordered::from_iter([reasons]);
    tokio::select! {
        biased;
        _ = batching::drive(connection.as_mut(), &unanswered) => return,
        _ = reasons.next() => {}
    }
    connection.as_mut().graceful_shutdown();
    let _ = timeout(DRAIN_LIMIT, connection).await;
}

/// Shorter than the 30 seconds that Kubernetes waits by default.
pub const DRAIN_LIMIT: Duration = Duration::from_secs(20);

/// Listeners that stop together.
#[derive(Clone, Default)]
pub struct Group {
    pub stop: CancellationToken,
    pub tasks: TaskTracker,
}
