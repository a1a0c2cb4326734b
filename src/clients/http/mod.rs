//! Outbound I/O that a request waits for: HTTP calls, DNS lookups and file reads. A slow service or
//! file delays only the requests that need it.

mod call;
mod connections;
mod retry;
mod route;
mod send;
mod tls;
mod trust;

pub use call::{AllowedHosts, Caching, HttpCall, HttpReply, Transport, allowed};
pub use connections::{Lane, Request, exchange, most_calls_to_one_service};

pub use retry::{Retry, Tries, is_throttled, retry_after};
pub use route::ConnectionKey;
pub use send::{clear_cache, send};

pub use trust::ServerVerifier;

use route::Redirects;
use std::time::Duration;
use tokio::time::Instant;
use url::Host;

pub const TIMEOUT: Duration = Duration::from_secs(10);

#[derive(Clone, Debug, thiserror::Error)]
pub enum FetchError {
    #[error("{0}")]
    Transport(String),
    /// The call is invalid, and was not sent.
    #[error("{0}")]
    Invalid(String),
    /// The call timed out after queueing for a connection, which says nothing about the service's
    /// health.
    #[error(
        "timed out while waiting behind other outbound calls; cache their results, add nodes, or raise the limit on open files"
    )]
    Busy,
    #[error("the reply has status {0}")]
    Status(u16),
    #[error("the reply is larger than {0} bytes")]
    TooLarge(usize),
}

pub fn failed(error: impl std::fmt::Display) -> FetchError {
    FetchError::Transport(error.to_string())
}

fn timed_out() -> FetchError {
    failed("request timed out")
}

fn invalid(error: impl std::fmt::Display) -> FetchError {
    FetchError::Invalid(error.to_string())
}

impl From<reqwest::Error> for FetchError {
    /// Keeps the chain of causes but drops the URL, whose query may hold a secret.
    fn from(error: reqwest::Error) -> Self {
        Self::Transport(format!("{:#}", anyhow::Error::from(error.without_url())))
    }
}

/// A client builder that bypasses proxies if `is_direct`. As in Go, loopback is always direct: a
/// proxy would see the credentials, and could not reach the address.
fn builder(is_direct: bool) -> reqwest::ClientBuilder {
    let builder =
        reqwest::Client::builder().user_agent(concat!("ezauthz/", env!("CARGO_PKG_VERSION")));
    if is_direct { builder.no_proxy() } else { builder }
}

/// A client builder for CLI commands, which make few calls. The server uses [`exchange`] instead.
pub fn builder_for(is_loopback: bool) -> reqwest::ClientBuilder {
    // A minimal container image may have no root certificates, which plain HTTP does not need.
    let (builder, has_roots) = (builder(is_loopback), reqwest::Client::builder().build().is_ok());
    if has_roots { builder } else { builder.tls_certs_only([]) }
}

pub fn is_loopback(url: &url::Url) -> bool {
    match url.host() {
        Some(Host::Ipv4(address)) => address.is_loopback(),
        Some(Host::Ipv6(address)) => address.is_loopback(),
        host => host == Some(Host::Domain("localhost")),
    }
}

/// Fetches a key set or discovery document: the body of a 200 reply to a GET.
pub async fn get(url: &url::Url, max_bytes: usize) -> Result<Vec<u8>, FetchError> {
    let mut tries = Tries::new(Retry::IfTransient, url, TIMEOUT);
    let reply = loop {
        let accept =
            (http::header::ACCEPT, http::HeaderValue::from_static("application/json, */*"));
        let (headers, body) = (http::HeaderMap::from_iter([accept]), bytes::Bytes::new());
        let request = Request { method: http::Method::GET, url: url.clone(), headers, body };
        let route = ConnectionKey { redirects: Redirects::NoDowngrade, ..ConnectionKey::to(url) };
        let deadline = Instant::now() + tries.time_left();
        let outcome = exchange(Lane::Keys, route, request, deadline, max_bytes).await;
        if !tries.go_on_after(&outcome).await {
            break outcome?;
        }
    };
    if reply.status != http::StatusCode::OK {
        return Err(FetchError::Status(reply.status.as_u16()));
    }
    Ok(reply.body.into())
}
