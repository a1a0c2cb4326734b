//! What every step of one request's authentication is given.

use super::failure::Failure;
use crate::base::format::time::since_1970;
use crate::gateway::platform::Platform;
use crate::model::request::Http;
use std::sync::Arc;
use std::time::SystemTime;

/// The context of one request: the HTTP request, the platform and the current time.
#[derive(Clone, Copy)]
pub struct LoginContext<'a> {
    pub http: &'a Http,
    pub platform: &'a dyn Platform,
    /// Seconds since 1970.
    pub now: u64,
}

impl LoginContext<'_> {
    pub fn open_sessions(&self) -> Result<Arc<dyn Platform>, Failure> {
        self.platform.open_sessions().map_err(Failure::unavailable)
    }
}

pub fn seconds(time: SystemTime) -> u64 {
    since_1970(time).as_secs()
}
