//! The live platform: the real clock and services, behind the caches in [`Resources`].

use super::{Platform, Resources};
use crate::base::secret::Secret;
use crate::base::telemetry::metrics;
use crate::clients::dns;
use crate::clients::http::{FetchError, HttpCall, HttpReply, Retry, RetryState, failed};
use crate::clients::service::ServiceError;
use crate::limits::{CountRequest, CounterStore, Lease, StoreError, Verdict};
use crate::model::logouts::{Logout, Logouts};
use crate::model::refusal::Refusal;
use crate::model::slot::SlotRequest;
use crate::policy::host::HostCalls;
use crate::policy::variables::{Listing, LoadError, Source, Variable};
use crate::secrets::mint::MintRequest;
use crate::secrets::mint::totp::Guesses;
use crate::token::{Discovered, Identity, Provider, Rejection, Verifier};
use std::net::IpAddr;
use std::sync::Arc;
use std::time::{Duration, SystemTime};
use url::Url;

const LOOKUP_LIMIT: Duration = Duration::from_secs(3);

#[derive(Clone, Default)]
pub struct Live {
    pub resources: Arc<Resources>,
}

#[async_trait::async_trait]
impl Platform for Live {
    fn now(&self) -> SystemTime {
        SystemTime::now()
    }

    async fn identify(&self, verifier: &Verifier, token: &str) -> Result<Arc<Identity>, Rejection> {
        verifier.verify(token, self.now()).await
    }

    fn resources(&self) -> Arc<Resources> {
        self.resources.clone()
    }

    fn tries(&self, retry: Retry, url: &Url, timeout: Duration) -> RetryState {
        RetryState::new(retry, url, timeout)
    }

    fn open_sessions(&self) -> Result<Arc<dyn Platform>, &'static str> {
        Ok(Arc::new(self.clone()))
    }

    async fn end_session(&self, logouts: &Logouts, logout: Logout) {
        logouts.end(logout).await;
    }

    fn on_unavailable(&self, variable: &Arc<str>) {
        metrics::all().unavailable(variable);
    }

    async fn discover(&self, provider: &Provider) -> Result<Arc<Discovered>, String> {
        self.resources.verifiers.discovery.get(provider).await
    }

    async fn load(&self, variables: &[(&Variable, &Source)]) -> Vec<Result<Secret, LoadError>> {
        self.resources.variables.load(variables).await
    }

    async fn list(&self, listing: &Listing<'_>) -> Result<Vec<String>, LoadError> {
        self.resources.variables.list(listing).await
    }

    async fn count(
        &self,
        store: &CounterStore,
        request: &CountRequest,
    ) -> Result<Vec<Verdict>, StoreError> {
        self.resources.limiter.count(store, request).await
    }

    async fn take_slots(&self, slot_request: &SlotRequest) -> Result<Lease, Refusal> {
        self.resources.limiter.slots.take(slot_request).await
    }

    async fn wait(&self, delay: Duration) {
        tokio::time::sleep(delay).await;
    }
}

#[async_trait::async_trait]
impl HostCalls for Live {
    async fn send(&self, call: &HttpCall) -> Result<HttpReply, FetchError> {
        self.resources.clients.http.send(call).await
    }

    async fn mint(&self, request: MintRequest) -> Result<Arc<serde_json::Value>, ServiceError> {
        self.resources.minter.mint(request).await
    }

    async fn look_up(&self, host: &str) -> Result<Vec<IpAddr>, FetchError> {
        let found = tokio::time::timeout(LOOKUP_LIMIT, dns::look_up(host)).await;
        found.map_err(|_| failed("timed out"))?.map_err(failed)
    }

    fn environment(&self) -> Vec<(String, String)> {
        std::env::vars_os()
            .filter_map(|(name, value)| name.into_string().ok().zip(value.into_string().ok()))
            .collect()
    }

    fn guesses(&self) -> &Guesses {
        &self.resources.guesses
    }
}
