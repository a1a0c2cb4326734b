//! Sends an [`HttpCall`], with retries and response caching.

use super::connection_key::{ConnectionKey, Redirects};
use super::error::{FetchError, failed, invalid, timed_out};
use super::tls::Tls;
use super::{Caching, HttpCall, HttpReply, Lane, Request, Retry, RetryState, TIMEOUT, exchange};
use crate::base::cache::{Entry, Expiring, detached};
use crate::base::expiry;
use crate::base::telemetry::metrics;
use crate::clients::dns::look_up;
use futures_util::future::BoxFuture;
use http::header::HOST;
use http::{HeaderMap, HeaderName, HeaderValue};
use std::sync::{Arc, LazyLock};
use std::time::{Duration, SystemTime};
use tokio::time::{Instant, timeout_at};

const MAX_REPLY_BYTES: usize = 8 << 20;
const CACHE_BYTES: u64 = 32 << 20;
const CACHEABLE: [u16; 11] = [200, 203, 204, 206, 300, 301, 404, 405, 410, 414, 501];

/// Cached replies to policies' calls.
pub struct ResponseCache(LazyLock<Expiring<HttpReply, FetchError>>);

impl Default for ResponseCache {
    fn default() -> Self {
        Self(LazyLock::new(|| Expiring::new(CACHE_BYTES).counted_as("http")))
    }
}

impl ResponseCache {
    pub fn clear(&self) {
        self.0.clear();
    }

    /// Like [`send`], but caches the reply as `call.caching` says.
    pub async fn send(self: &Arc<Self>, call: &HttpCall) -> Result<HttpReply, FetchError> {
        if call.caching == Caching::Off {
            return send(call).await;
        }
        let mut keyed = call.clone();
        keyed
            .headers
            .retain(|name, _| !call.cache_ignored_headers.contains(&name.to_ascii_lowercase()));
        let key = keyed.key();
        if let Some(reply) = self.0.get(key) {
            return Ok(reply);
        }
        // The other modes start their TTL at the reply, so they can join a load in flight of any age.
        let ttl = if let Caching::Successes(ttl) = call.caching { ttl } else { Duration::MAX };
        let (this, call) = (self.clone(), call.clone());
        let load = async move {
            let asked = Instant::now();
            let reply = send(&call).await?;
            let bytes = reply.body.len() + 128 * reply.headers.len();
            Ok(Entry { expires: expiry(call.caching, asked, &reply), value: reply, bytes })
        };
        let load = Box::pin(load);
        detached(async move { this.0.get_or_load_within(key, ttl, load).await }).await
    }
}

/// Makes the call, with its retries and without a cache.
pub async fn send(call: &HttpCall) -> Result<HttpReply, FetchError> {
    let mut tries = RetryState::new(call.retry, &call.url, call.timeout);
    loop {
        // Type-erased, since the future's type would nest too deeply in its callers'.
        let attempt: BoxFuture<_> = Box::pin(attempt(call, tries.time_left()));
        let outcome = metrics::all().call("http", attempt).await;
        if !tries.wait_to_retry(&outcome).await {
            return outcome;
        }
    }
}

/// Fetches a key set or discovery document: the body of a 200 reply to a GET.
pub async fn get(url: &url::Url, max_bytes: usize) -> Result<Vec<u8>, FetchError> {
    let mut tries = RetryState::new(Retry::IfTransient, url, TIMEOUT);
    let reply = loop {
        let accept = (http::header::ACCEPT, HeaderValue::from_static("application/json, */*"));
        let (headers, body) = (HeaderMap::from_iter([accept]), bytes::Bytes::new());
        let request = Request { method: http::Method::GET, url: url.clone(), headers, body };
        let key = ConnectionKey { redirects: Redirects::NoDowngrade, ..ConnectionKey::to(url) };
        let deadline = Instant::now() + tries.time_left();
        let outcome = exchange(Lane::Keys, key, request, deadline, max_bytes).await;
        if !tries.wait_to_retry(&outcome).await {
            break outcome?;
        }
    };
    if reply.status != http::StatusCode::OK {
        return Err(FetchError::Status(reply.status.as_u16()));
    }
    Ok(reply.body.into())
}

fn expiry(caching: Caching, asked: Instant, reply: &HttpReply) -> Option<Instant> {
    let lifetime = match caching {
        Caching::Off => None,
        Caching::ByReply => freshness(&reply.headers),
        Caching::For(lifetime) => Some(lifetime),
        Caching::Successes(ttl) => {
            let body = serde_json::from_slice(&reply.body).unwrap_or_default();
            let left = expiry::time_left(&body, SystemTime::now());
            return reply.status.is_success().then(|| expiry::renewal(asked, ttl, left));
        }
    };
    Instant::now().checked_add(lifetime.filter(|_| CACHEABLE.contains(&reply.status.as_u16()))?)
}

fn freshness(headers: &HeaderMap) -> Option<Duration> {
    let header = |name| headers.get(name).and_then(|value| value.to_str().ok());
    let control = header("cache-control").unwrap_or_default().to_ascii_lowercase();
    if control.contains("no-store") || control.contains("no-cache") {
        return None;
    }
    let date = |name| chrono::DateTime::parse_from_rfc2822(header(name)?).ok();
    match control.split(',').find_map(|directive| directive.trim().strip_prefix("max-age=")) {
        Some(seconds) => seconds.parse().ok().map(Duration::from_secs),
        None => (date("expires")? - date("date")?).to_std().ok(),
    }
}

async fn attempt(call: &HttpCall, timeout: Duration) -> Result<HttpReply, FetchError> {
    let deadline = Instant::now() + timeout;
    let (key, request) = timeout_at(deadline, prepare(call)).await.map_err(|_| timed_out())??;
    exchange(Lane::Calls, key, request, deadline, MAX_REPLY_BYTES).await
}

async fn prepare(call: &HttpCall) -> Result<(ConnectionKey, Request), FetchError> {
    let (mut url, mut headers, mut key) =
        (call.url.clone(), HeaderMap::new(), ConnectionKey::to(&call.url));
    for (name, value) in &call.headers {
        let name = name.parse::<HeaderName>().map_err(failed)?;
        headers.append(name, HeaderValue::from_bytes(value.as_bytes()).map_err(failed)?);
    }
    let name = call.transport.tls_server_name.as_deref().filter(|name| !name.is_empty());
    let name = name.or_else(|| headers.get(HOST)?.to_str().ok());
    if let Some(name) = name.filter(|_| url.scheme() == "https") {
        url.set_host(Some(name)).map_err(invalid)?;
    }
    // TLS checks the URL's host, so the URL now has the TLS name. Resolve that to the original
    // host.
    if url.host() != call.url.host() {
        // An IP address would bypass the resolver, and the call would go to that address instead.
        let name = url.domain().ok_or_else(|| invalid("the TLS server name is another address"))?;
        let host = call.url.host_str().unwrap_or_default().trim_matches(['[', ']']);
        key.alias = Some((name.to_owned(), look_up(host).await.map_err(failed)?));
        let authority = call.url.authority().rsplit('@').next().unwrap_or_default();
        headers.entry(HOST).or_insert(authority.parse().map_err(invalid)?);
    }
    key.tls = Tls::of(&call.transport).await?;
    if call.transport.enable_redirect {
        key.redirects = Redirects::To(call.transport.allowed_hosts.clone());
    }
    Ok((key, Request { method: call.method.clone(), url, headers, body: call.body.clone() }))
}
