//! The outbound connection pool, which bounds active and idle connections together.
//!
//! reqwest's pool only bounds one client's idle connections to one host. So each connection gets a
//! client of its own, and the clients are pooled here.

use super::error::{FetchError, timed_out};
use super::{ConnectionKey, HttpReply};
use crate::base::cache::lock;
use crate::base::telemetry::metrics;
use crate::clients::fair_semaphore::{FairSemaphore, Share, part_of_open_files};
use crate::clients::weak_map::WeakMap;
use futures_util::future::BoxFuture;
use http::Method;
use std::collections::VecDeque;
use std::convert::Infallible;
use std::sync::atomic::{AtomicBool, Ordering};
use std::sync::{Arc, LazyLock, Mutex};
use tokio::time::{Instant, timeout_at};
use url::Position::{AfterQuery, BeforeHost};

static MAX_CONNECTIONS: LazyLock<usize> = LazyLock::new(|| part_of_open_files(8).clamp(8, 2048));
static PERMITS: LazyLock<FairSemaphore> = LazyLock::new(|| FairSemaphore::new(*MAX_CONNECTIONS));
static SERVICES: LazyLock<WeakMap<Service>> = LazyLock::new(WeakMap::default);
/// The idle clients, least recently used first.
static IDLE: Mutex<VecDeque<(ConnectionKey, reqwest::Client)>> = Mutex::new(VecDeque::new());

/// A class of traffic. Each service has a separate share of the connections for each class.
#[derive(Clone, Copy, Debug)]
pub enum Lane {
    Calls,
    /// Key-set fetches, so that they do not queue behind calls to the issuer's token endpoint.
    Keys,
}

pub struct Request {
    pub method: Method,
    pub url: url::Url,
    pub headers: http::HeaderMap,
    pub body: bytes::Bytes,
}

#[derive(Default)]
struct Service {
    share: Arc<Share>,
    /// Whether a call has timed out on the service itself, and none has been answered since.
    is_silent: AtomicBool,
}

pub fn most_calls_to_one_service() -> usize {
    *MAX_CONNECTIONS / 2
}

/// Waits for a connection within the service's share, sends the request, and reads the whole reply.
pub async fn exchange(
    lane: Lane,
    key: ConnectionKey,
    request: Request,
    deadline: Instant,
    max_bytes: usize,
) -> Result<HttpReply, FetchError> {
    let service = SERVICES.get(&format!("{lane:?} {}", key.service));
    let permit = PERMITS.try_take(&service.share);
    let has_waited = permit.is_none();
    let calling: BoxFuture<_> = Box::pin(async {
        let _permit = match permit {
            Some(permit) => permit,
            None => {
                let waiting = async { Ok::<_, Infallible>(PERMITS.take(&service.share).await) };
                let Ok(permit) = metrics::all().call("connection_queue", waiting).await;
                permit
            }
        };
        call(key, request, max_bytes).await
    });
    match timeout_at(deadline, calling).await {
        Ok(outcome) => outcome.inspect(|_| service.is_silent.store(false, Ordering::Relaxed)),
        // Our own backlog must not make a healthy service look down and trigger
        // `allow_degradation`.
        Err(_) if has_waited && !service.is_silent.load(Ordering::Relaxed) => Err(FetchError::Busy),
        Err(_) => {
            service.is_silent.store(true, Ordering::Relaxed);
            Err(timed_out())
        }
    }
}

/// Makes the call; the caller must hold a permit. A failed or cancelled call closes its connection.
async fn call(
    key: ConnectionKey,
    request: Request,
    max_bytes: usize,
) -> Result<HttpReply, FetchError> {
    let client = match take_idle(&key) {
        Some(client) => client,
        None => key.client().await?,
    };
    let Request { method, url, mut headers, body } = request;
    // hyper sends no `Content-Length` without a body, and many servers then answer 411.
    if body.is_empty() && [Method::POST, Method::PUT, Method::PATCH].contains(&method) {
        headers.insert(http::header::CONTENT_LENGTH, 0.into());
    }
    let builder = client.request(method, url.clone()).headers(headers);
    let mut reply = if body.is_empty() { builder } else { builder.body(body) }.send().await?;
    let (status, headers, mut body) = (reply.status(), reply.headers().clone(), Vec::new());
    while let Some(chunk) = reply.chunk().await? {
        if body.len() + chunk.len() > max_bytes {
            return Err(FetchError::TooLarge(max_bytes));
        }
        body.extend(chunk);
    }
    // Do not pool a client that was redirected: it may hold connections to other hosts too.
    let last = reply.url();
    if last.scheme() == url.scheme() && last[BeforeHost..AfterQuery] == url[BeforeHost..AfterQuery]
    {
        lock(&IDLE).push_back((key, client));
    }
    Ok(HttpReply { status, headers, body: body.into() })
}

/// Takes an idle client for `key`. If there is none, closes others to make room for a new one.
fn take_idle(key: &ConnectionKey) -> Option<reqwest::Client> {
    let mut idle = lock(&IDLE);
    let Some(latest) = idle.iter().rposition(|(other, _)| other == key) else {
        let surplus = idle.len().saturating_sub(PERMITS.free());
        idle.drain(..surplus);
        return None;
    };
    idle.remove(latest).map(|(_, client)| client)
}
