//! The platform: the clock and all I/O that a decision depends on, and its live implementation.

mod offline;

pub use offline::{Offline, StubReply};

use crate::base::secret::Secret;
use crate::clients;
use crate::clients::http::{FetchError, HttpCall, HttpReply};
use crate::clients::service::ServiceError;
use crate::limits::{CountRequest, CounterStore, Lease, StoreError, Verdict};
use crate::model::recording::Recording;
use crate::model::refusal::Refusal;
use crate::model::slot::SlotRequest;
use crate::policy::variables::{LoadError, Source, Variable};
use crate::rego::HostCalls;
use crate::secrets::mint::MintRequest;
use crate::token::{Discovered, Identity, Provider, Rejection, Verifier};
use std::net::IpAddr;
use std::sync::Arc;
use std::time::{Duration, SystemTime};

const LOOKUP_LIMIT: Duration = Duration::from_secs(3);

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
    fn live(&self) -> Option<&'static dyn Platform> {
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

pub struct Live;

#[async_trait::async_trait]
impl Platform for Live {
    fn now(&self) -> SystemTime {
        SystemTime::now()
    }

    async fn identify(&self, verifier: &Verifier, token: &str) -> Result<Arc<Identity>, Rejection> {
        verifier.verify(token, self.now()).await
    }

    fn live(&self) -> Option<&'static dyn Platform> {
        Some(&Self)
    }

    async fn discover(&self, provider: &Provider) -> Result<Arc<Discovered>, String> {
        provider.discovered().await
    }

    async fn load(&self, variables: &[(&Variable, &Source)]) -> Vec<Result<Secret, LoadError>> {
        crate::policy::variables::load(variables).await
    }

    async fn count(
        &self,
        store: &CounterStore,
        request: &CountRequest,
    ) -> Result<Vec<Verdict>, StoreError> {
        let verdicts = store.count(request).await;
        let admits = verdicts.as_ref().ok().map(|all| all.iter().all(|verdict| verdict.admits));
        crate::base::telemetry::metrics::all()
            .limit(matches!(store, CounterStore::Redis(_)), admits);
        verdicts
    }

    async fn take_slots(&self, slot_request: &SlotRequest) -> Result<Lease, Refusal> {
        slot_request.take().await
    }

    async fn wait(&self, delay: Duration) {
        tokio::time::sleep(delay).await;
    }
}

#[async_trait::async_trait]
impl HostCalls for Live {
    async fn send(&self, call: &HttpCall) -> Result<HttpReply, FetchError> {
        clients::http::send(call).await
    }

    async fn mint(&self, order: MintRequest) -> Result<Arc<serde_json::Value>, ServiceError> {
        order.execute().await
    }

    async fn look_up(&self, host: &str) -> Result<Vec<IpAddr>, FetchError> {
        let found = tokio::time::timeout(LOOKUP_LIMIT, crate::clients::dns::look_up(host)).await;
        found.map_err(|_| FetchError::Transport("timed out".to_owned()))?
    }

    fn environment(&self) -> Vec<(String, String)> {
        std::env::vars_os()
            .filter_map(|(name, value)| name.into_string().ok().zip(value.into_string().ok()))
            .collect()
    }
}
