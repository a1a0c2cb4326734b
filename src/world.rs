//! Everything outside the request and the configuration that a decision depends on.

use crate::secret::Secret;
use crate::token::{Identity, Rejection, Verifier};
use crate::variables::{LoadError, Source};
use std::sync::Arc;
use std::time::SystemTime;

/// The chain reaches the outside only through this, so it can also run against stand-ins.
#[async_trait::async_trait]
pub trait World: Send + Sync {
    fn now(&self) -> SystemTime;

    async fn identify(&self, verifier: &Verifier, token: &str) -> Result<Arc<Identity>, Rejection>;

    /// One result for each source, in order.
    async fn load(&self, sources: &[&Source]) -> Vec<Result<Secret, LoadError>>;
}

pub struct Live;

#[async_trait::async_trait]
impl World for Live {
    fn now(&self) -> SystemTime {
        SystemTime::now()
    }

    async fn identify(&self, verifier: &Verifier, token: &str) -> Result<Arc<Identity>, Rejection> {
        verifier.verify(token, self.now()).await
    }

    async fn load(&self, sources: &[&Source]) -> Vec<Result<Secret, LoadError>> {
        crate::variables::load(sources).await
    }
}
