//! Outbound HTTP calls: the connection pool, retries, TLS and the response cache. A slow service
//! delays only the requests that need it.

mod call;
mod connection_key;
mod connections;
mod error;
mod retry;
mod send;
mod tls;
mod trust;

pub use call::{AllowedHosts, Caching, HttpCall, HttpReply, Retry, TIMEOUT, Transport, allowed};
pub use connection_key::{ConnectionKey, builder_for, is_loopback};
pub use connections::{Lane, Request, exchange, most_calls_to_one_service};
pub use error::{FetchError, failed};
pub use retry::{RetryState, is_throttled, retry_after};
pub use send::{ResponseCache, get, send};
pub use tls::SystemRoots;
pub use trust::ServerVerifier;
