//! The platform: the clock and all I/O that a decision depends on.

mod live;
mod offline;
mod resources;

pub use live::Live;
pub use offline::{Offline, StubReply};
pub use resources::Resources;

use crate::base::secret::Secret;
use crate::limits::{CountRequest, CounterStore, Lease, StoreError, Verdict};
use crate::model::recording::Recording;
use crate::model::refusal::Refusal;
use crate::model::slot::SlotRequest;
use crate::policy::host::HostCalls;
use crate::policy::variables::{LoadError, Source, Variable};
use crate::token::{Discovered, Identity, Provider, Rejection, Verifier};
use std::sync::Arc;
use std::time::{Duration, SystemTime};

/// The plugin chain's only access to the clock and I/O, so that tests and replays can replace them.
#[async_trait::async_trait]
pub trait Platform: HostCalls + Send {
    fn now(&self) -> SystemTime;

    async fn identify(&self, verifier: &Verifier, token: &str) -> Result<Arc<Identity>, Rejection>;

    /// For a simulated caller: the token to use, wherever a route looks for one.
    fn assumed_token(&self) -> Option<&str> {
        None
    }

    /// For a simulated caller: the consumer to assume, whichever credential a route asks for.
    fn assumed_consumer(&self) -> Option<&str> {
        None
    }

    /// For a simulated caller: the claims to assume, whichever login provider a route uses.
    fn assumed_claims(&self) -> Option<&serde_json::Map<String, serde_json::Value>> {
        None
    }

    /// Calls `write` on the recording, if this request is being recorded for replay.
    fn note(&self, _write: &mut dyn FnMut(&mut Recording)) {}

    /// In a replay, the recording of what the live decision verified. Nothing is verified again.
    fn recalled(&self) -> Option<&Recording> {
        None
    }

    /// The live platform, for work that fills a cache, reaches a store or outlives its request.
    /// `None` offline and in a replay, which do no such work.
    fn live(&self) -> Option<Arc<dyn Platform>> {
        None
    }

    async fn discover(&self, provider: &Provider) -> Result<Arc<Discovered>, String> {
        let reply = self.send(&provider.call(http::Method::GET, provider.discovery.clone())).await;
        reply
            .map_or_else(|_| Ok(provider.stand_in()), |reply| provider.read(&reply.body))
            .map(Arc::new)
    }

    /// Loads the variables' values. Returns one result for each, in order.
    async fn load(&self, variables: &[(&Variable, &Source)]) -> Vec<Result<Secret, LoadError>>;

    async fn count(
        &self,
        store: &CounterStore,
        request: &CountRequest,
    ) -> Result<Vec<Verdict>, StoreError>;

    async fn take_slots(&self, _: &SlotRequest) -> Result<Lease, Refusal> {
        Ok(Lease::default())
    }

    /// Waits out a delay that a limit imposes.
    async fn wait(&self, _: Duration) {}
}
