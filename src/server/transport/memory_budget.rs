//! Memory accounting for a connection: its buffers, its requests' headers, and its unsent
//! responses.

use crate::base::telemetry::metrics;
use crate::config::Role;
use crate::model::refusal::Refusal;
use crate::model::request::HEADER_BYTES;
use crate::model::request::memory::{self, Account, Pool, Reservation};
use axum::body::Body;
use axum::response::Response;
use bytes::Bytes;
use hyper::body::{Frame, SizeHint};
use prometheus_client::metrics::counter::Counter;
use std::io;
use std::pin::Pin;
use std::sync::atomic::AtomicUsize;
use std::sync::atomic::Ordering::Relaxed;
use std::sync::{Arc, OnceLock};
use std::task::{Context, Poll, ready};
use tokio::io::{AsyncRead, AsyncWrite, ReadBuf};
use tokio::sync::Notify;

/// The fixed cost of a request: its task and stream.
const REQUEST_BYTES: usize = 8 << 10;
/// The fixed cost of a stream that has only its response left to send.
const RESPONSE_BYTES: usize = 2 << 10;
/// A connection's buffers grow only if it sends more than this for one request.
const PLAIN_BUFFER_BYTES: usize = 16 << 10;
/// The largest size of a connection's buffers. They double until they hold the largest headers, and
/// never shrink.
const GROWN_BUFFER_BYTES: usize = 192 << 10;
/// The most that a connection reads per poll. HTTP/2 decodes all the requests that it can read
/// before it hands over the first to be counted.
const READ_BYTES_PER_POLL: usize = 64 << 10;

/// The memory budget of one listener.
pub struct Budget {
    role: Role,
    name: &'static str,
    requests: &'static Pool,
    /// The bytes in all the connections' grown buffers. `max_buffers` is the limit.
    buffers: AtomicUsize,
    max_buffers: usize,
    shed: Counter,
}

impl Budget {
    pub fn new(role: Role) -> Arc<Self> {
        let (name, requests, max_buffers) = match role {
            Role::Public => ("listen", &memory::PUBLIC, 32 << 20),
            Role::Authz => ("authz.listen", &memory::PROXY, 64 << 20),
            Role::Admin => ("admin.listen", &memory::ADMIN, 16 << 20),
        };
        let shed = metrics::all().shed(name);
        Arc::new(Self { role, name, requests, buffers: AtomicUsize::new(0), max_buffers, shed })
    }

    /// Updates the memory gauge on a scrape. Doing so at each change would slow every request.
    pub fn publish(&self) {
        let used = self.requests.used().try_into().unwrap_or(i64::MAX);
        metrics::all().request_memory(self.name).set(used);
    }
}

/// One connection's part of its listener's [`Budget`].
pub struct ConnectionMemory {
    budget: Arc<Budget>,
    account: Arc<Account>,
    /// The bytes read since the last request began. `this_poll` has those of the current poll.
    since_request: AtomicUsize,
    this_poll: AtomicUsize,
    /// This connection's part of [`Budget::buffers`].
    buffers: AtomicUsize,
    /// The HTTP version of a connection to `authz.listen`, set by its first request. From then on
    /// the connection is never closed for its buffers, since each Check must get a response.
    proxy_version: OnceLock<http::Version>,
    /// Notified when an HTTP/2 connection should end, to make room for the buffers of others.
    pub retired: Notify,
}

impl ConnectionMemory {
    pub fn new(budget: Arc<Budget>) -> Arc<Self> {
        let account = Account::new(budget.requests);
        let [since_request, this_poll, buffers] = [0; 3].map(AtomicUsize::new);
        let (proxy_version, retired) = Default::default();
        Arc::new(Self {
            budget,
            account,
            since_request,
            this_poll,
            buffers,
            proxy_version,
            retired,
        })
    }

    pub fn meter<S>(self: &Arc<Self>, stream: S) -> Metered<S> {
        Metered { stream, memory: self.clone() }
    }

    /// Polls `work`, which reads from [`Self::meter`], and lets it read [`READ_BYTES_PER_POLL`] per poll.
    pub async fn with_read_quota<F: Future>(&self, mut work: Pin<&mut F>) -> F::Output {
        let poll = std::future::poll_fn(|context| {
            self.this_poll.store(0, Relaxed);
            work.as_mut().poll(context)
        });
        poll.await
    }

    /// Reserves memory for a new request, or refuses it. Headers count twice, since the adapters
    /// copy them.
    pub fn admit<B>(&self, request: &http::Request<B>) -> Result<Reservation, Refusal> {
        self.since_request.store(0, Relaxed);
        if self.budget.role == Role::Authz && self.proxy_version.get().is_none() {
            let _ = self.proxy_version.set(request.version());
            if self.carries_checks() {
                self.budget.buffers.fetch_sub(self.buffers.swap(0, Relaxed), Relaxed);
            }
        }
        let (uri, headers) = (request.uri(), request.headers());
        let text = headers.iter().map(|(name, value)| name.as_str().len() + value.len());
        let text = text.sum::<usize>()
            + request.method().as_str().len()
            + uri.authority().map_or(0, |authority| authority.as_str().len())
            + uri.path_and_query().map_or(0, |target| target.as_str().len());
        let share = self.account.share(REQUEST_BYTES + HEADER_BYTES * headers.len() + 2 * text);
        if share.is_err() {
            self.budget.shed.inc();
        }
        share
    }

    /// Whether this is the proxy's HTTP/2 connection, whose buffers are not charged. It lasts for
    /// days, and its large input is bodies, which are charged to their requests.
    fn carries_checks(&self) -> bool {
        self.proxy_version.get() == Some(&http::Version::HTTP_2)
    }

    /// Whether a refusal can be sent, since that takes memory too until it is read. Always true for
    /// the proxy, which could take a stream reset for our failure, and be set to fail open.
    pub fn has_room_for_refusal(&self) -> bool {
        self.budget.role == Role::Authz || self.account.share(RESPONSE_BYTES).is_ok()
    }

    /// Charges `response` to the budget until it is written. `request` is the request's
    /// reservation, which includes room for a large response.
    pub fn send(
        &self,
        mut response: Response,
        version: http::Version,
        request: Option<Reservation>,
    ) -> Response {
        let Budget { role, buffers, max_buffers, .. } = &*self.budget;
        // Past half the buffer budget, close grown connections, so that idle ones cannot hog it.
        if self.buffers.load(Relaxed) > 0 && buffers.load(Relaxed) > max_buffers / 2 {
            if version < http::Version::HTTP_2 {
                let close = http::HeaderValue::from_static("close");
                response.headers_mut().insert(http::header::CONNECTION, close);
            } else {
                self.retired.notify_one();
            }
        }
        // The proxy is exempt: it reads its responses, and keeps an ext_proc stream per WebSocket.
        if *role == Role::Authz {
            return response;
        }
        let account = self.account.clone();
        response.map(|body| {
            // A streaming response, such as a health watch, keeps running, so it costs more.
            let is_stream = hyper::body::Body::size_hint(&body).exact().is_none();
            let share =
                account.share_anyway(if is_stream { 2 * REQUEST_BYTES } else { RESPONSE_BYTES });
            Body::new(Unsent { body, account, _shares: (share, request) })
        })
    }

    fn note_read(&self, count: usize) -> io::Result<()> {
        self.this_poll.fetch_add(count, Relaxed);
        let read = self.since_request.fetch_add(count, Relaxed) + count;
        if read <= PLAIN_BUFFER_BYTES || self.carries_checks() {
            return Ok(());
        }
        let needed = read.saturating_mul(2).min(GROWN_BUFFER_BYTES);
        let more = needed.saturating_sub(self.buffers.fetch_max(needed, Relaxed));
        let all = self.budget.buffers.fetch_add(more, Relaxed) + more;
        if more == 0 || all <= self.budget.max_buffers || self.proxy_version.get().is_some() {
            return Ok(());
        }
        self.budget.shed.inc();
        Err(io::ErrorKind::OutOfMemory.into())
    }
}

impl Drop for ConnectionMemory {
    fn drop(&mut self) {
        self.budget.buffers.fetch_sub(*self.buffers.get_mut(), Relaxed);
    }
}

/// A socket whose reads are counted. A read fails once the buffers would exceed the budget.
pub struct Metered<S> {
    stream: S,
    memory: Arc<ConnectionMemory>,
}

impl<S: AsyncRead + Unpin> AsyncRead for Metered<S> {
    fn poll_read(
        mut self: Pin<&mut Self>,
        context: &mut Context<'_>,
        buffer: &mut ReadBuf<'_>,
    ) -> Poll<io::Result<()>> {
        if self.memory.this_poll.load(Relaxed) >= READ_BYTES_PER_POLL {
            context.waker().wake_by_ref();
            return Poll::Pending;
        }
        let before = buffer.filled().len();
        ready!(Pin::new(&mut self.stream).poll_read(context, buffer))?;
        let noted = self.memory.note_read(buffer.filled().len() - before);
        Poll::Ready(noted.inspect_err(|_| buffer.set_filled(before)))
    }
}

impl<S: AsyncWrite + Unpin> AsyncWrite for Metered<S> {
    fn poll_write(
        mut self: Pin<&mut Self>,
        context: &mut Context<'_>,
        bytes: &[u8],
    ) -> Poll<io::Result<usize>> {
        Pin::new(&mut self.stream).poll_write(context, bytes)
    }

    fn poll_write_vectored(
        mut self: Pin<&mut Self>,
        context: &mut Context<'_>,
        parts: &[io::IoSlice<'_>],
    ) -> Poll<io::Result<usize>> {
        Pin::new(&mut self.stream).poll_write_vectored(context, parts)
    }

    /// With vectored writes, h2 flushes after each message of over 256 bytes, and without them after
    /// each of over 1,024. Most answers to the proxy are in between, and should share a write.
    fn is_write_vectored(&self) -> bool {
        self.memory.budget.role != Role::Authz && self.stream.is_write_vectored()
    }

    fn poll_flush(mut self: Pin<&mut Self>, context: &mut Context<'_>) -> Poll<io::Result<()>> {
        Pin::new(&mut self.stream).poll_flush(context)
    }

    fn poll_shutdown(mut self: Pin<&mut Self>, context: &mut Context<'_>) -> Poll<io::Result<()>> {
        Pin::new(&mut self.stream).poll_shutdown(context)
    }
}

/// A response body that stays charged until it is written, which a slow client can delay.
struct Unsent {
    body: Body,
    account: Arc<Account>,
    _shares: (Reservation, Option<Reservation>),
}

struct Counted {
    data: Bytes,
    _share: Reservation,
}

impl AsRef<[u8]> for Counted {
    fn as_ref(&self) -> &[u8] {
        &self.data
    }
}

impl hyper::body::Body for Unsent {
    type Data = Bytes;
    type Error = axum::Error;

    fn poll_frame(
        mut self: Pin<&mut Self>,
        context: &mut Context<'_>,
    ) -> Poll<Option<Result<Frame<Bytes>, Self::Error>>> {
        Pin::new(&mut self.body).poll_frame(context).map_ok(|frame| {
            frame.map_data(|data| {
                let share = self.account.share_anyway(RESPONSE_BYTES + data.len());
                Bytes::from_owner(Counted { data, _share: share })
            })
        })
    }

    fn is_end_stream(&self) -> bool {
        self.body.is_end_stream()
    }

    fn size_hint(&self) -> SizeHint {
        self.body.size_hint()
    }
}
