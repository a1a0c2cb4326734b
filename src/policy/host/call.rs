//! What a host function is given: its argument, its caller, and the I/O that it may use.

use crate::clients::http::{AllowedHosts, FetchError, HttpCall, HttpReply};
use crate::clients::service::ServiceError;
use crate::rego::Value;
use crate::secrets::mint::MintRequest;
use crate::secrets::mint::totp::Guesses;
use std::net::IpAddr;
use std::sync::Arc;
use std::time::SystemTime;

#[derive(Clone, Copy)]
pub struct Call<'a> {
    pub name: &'a str,
    /// Undefined for a function that takes none.
    pub argument: &'a Value,
    pub now: SystemTime,
    pub caller: &'a Caller,
    pub hosts: &'a AllowedHosts,
    pub host_calls: &'a dyn HostCalls,
}

/// The caller's identity, by which wrong one-time codes are counted.
#[derive(Clone, Default)]
pub struct Caller {
    pub issuer: Option<Arc<str>>,
    pub subject: Option<Value>,
    pub consumer: Option<Arc<str>>,
}

/// The I/O that host functions use. Offline runs and replays replace it. The defaults reach
/// nothing.
#[async_trait::async_trait]
pub trait HostCalls: Sync {
    async fn send(&self, call: &HttpCall) -> Result<HttpReply, FetchError>;

    async fn look_up(&self, _host: &str) -> Result<Vec<IpAddr>, FetchError> {
        Err(FetchError::Transport("offline".to_owned()))
    }

    async fn mint(&self, _: MintRequest) -> Result<Arc<serde_json::Value>, ServiceError> {
        Err("offline".into())
    }

    fn environment(&self) -> Vec<(String, String)> {
        Vec::new()
    }

    /// The counters of wrong one-time codes.
    fn guesses(&self) -> &Guesses;
}
