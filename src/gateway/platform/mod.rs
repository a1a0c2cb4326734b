//! The platform: the clock and all I/O that a decision depends on.

mod credentials;
mod live;
mod logins;
mod offline;
mod resources;

pub use credentials::{
    AuthFailure, Authenticated, ConsumerIndex, CredentialCheck, CredentialId, CredentialOwner,
};
pub use live::Live;
pub use logins::{Claims, LoginCheck, LoginOutcome, Userinfo, VerifiedUser};
pub use offline::{Offline, StubReply};
pub use resources::Resources;

use crate::base::secret::Secret;
use crate::clients::http::{Retry, RetryState};
use crate::limits::{CountRequest, CounterStore, Lease, StoreError, Verdict};
use crate::model::decision::Record;
use crate::model::logouts::{Logout, Logouts};
use crate::model::refusal::Refusal;
use crate::model::request::Request;
use crate::model::slot::SlotRequest;
use crate::policy::host::HostCalls;
use crate::policy::variables::{Granted, Listing, LoadError, Source, Variable, VariablePolicy};
use crate::rego::{Reads, Value};
use crate::token::{Discovered, Identity, Provider, Rejection, Verifier};
use futures_util::future::BoxFuture;
use std::collections::BTreeSet;
use std::sync::Arc;
use std::time::{Duration, SystemTime};
use url::Url;

/// The plugin chain's only access to the clock and I/O, so that tests and replays can replace them.
/// It also has the last word on who the caller is: a plugin hands it each check, and it runs that
/// check or answers from what it already knows.
#[async_trait::async_trait]
pub trait Platform: HostCalls + Send {
    fn now(&self) -> SystemTime;

    async fn identify(&self, verifier: &Verifier, token: &str) -> Result<Arc<Identity>, Rejection>;

    /// Identifies the caller by the token that a plugin has found. `None` if the caller has none.
    fn identify_caller<'a>(
        &'a self,
        verifier: &'a Verifier,
        token: Option<&'a str>,
    ) -> Option<BoxFuture<'a, Result<Arc<Identity>, Rejection>>> {
        Some(self.identify(verifier, token?))
    }

    fn check_credential(&self, check: &CredentialCheck<'_>) -> Result<Authenticated, AuthFailure> {
        (check.verify)().map(Authenticated::ByCredential)
    }

    /// `verify` is the plugin's own check of the request.
    async fn check_login(
        &self,
        _: &LoginCheck<'_>,
        verify: BoxFuture<'_, Result<LoginOutcome, Refusal>>,
    ) -> Result<LoginOutcome, Refusal> {
        verify.await
    }

    /// The logged-in user's userinfo, which `fetch` asks the provider for.
    async fn userinfo(
        &self,
        fetch: BoxFuture<'_, Result<Userinfo, Refusal>>,
    ) -> Result<Userinfo, Refusal> {
        fetch.await
    }

    /// The owner of plugins' caches. By default it is new each time, so nothing is cached.
    fn resources(&self) -> Arc<Resources> {
        Arc::default()
    }

    /// Starts the attempts of a call to `url`. By default there is only one.
    fn tries(&self, _: Retry, url: &Url, timeout: Duration) -> RetryState {
        RetryState::new(Retry::Never, url, timeout)
    }

    /// Gives access to stored sessions, as a platform that may outlive the request, as a refresh
    /// must. The error is for the log.
    fn open_sessions(&self) -> Result<Arc<dyn Platform>, &'static str> {
        Err("offline, a session cannot be fetched or refreshed")
    }

    /// Ends a session that is kept in cookies, so that no copy of them is accepted.
    async fn end_session(&self, _: &Logouts, _: Logout) {}

    async fn discover(&self, provider: &Provider) -> Result<Arc<Discovered>, String> {
        let reply = self.send(&provider.call(http::Method::GET, provider.discovery.clone())).await;
        reply
            .map_or_else(|_| Ok(provider.stand_in()), |reply| provider.read(&reply.body))
            .map(Arc::new)
    }

    /// Loads the variables' values. Returns one result for each, in order.
    async fn load(&self, variables: &[(&Variable, &Source)]) -> Vec<Result<Secret, LoadError>>;

    /// The names of a family's members. By default there are none.
    async fn list(&self, _: &Listing<'_>) -> Result<Vec<String>, LoadError> {
        Ok(Vec::new())
    }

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

    /// Declares that the decision depends on this text of the request, which may hold a credential.
    /// Expressions' variables do so by themselves.
    fn depends_on(&self, _text: &str) {}

    /// Like [`Self::depends_on`], for the parts of its input that a policy reads.
    fn depends_on_input(&self, _: &Value, _: &Reads) {}

    /// In a replay, the names that the live decision granted. Members among them are decided again,
    /// since a definition that runs on placeholders may not get as far as reading them.
    fn recorded_grants(&self) -> BTreeSet<&str> {
        BTreeSet::new()
    }

    /// Called before the plugins run on a request.
    fn on_chain(&self, _: &Arc<Request>) {}

    /// Called once the policy has granted variables, and again if it has added members of families.
    fn on_grant(&self, _: &VariablePolicy, _: &Granted, _: &mut Record) {}

    /// Called before the granted variables are loaded.
    fn on_attach(&self, _: &VariablePolicy) {}

    /// Called for each granted variable that turns out to have no value. A member is counted
    /// under the name of its family.
    fn on_unavailable(&self, _variable: &Arc<str>) {}
}
