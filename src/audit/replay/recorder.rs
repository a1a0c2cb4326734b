//! The recording platform: wraps the live one, records its answers for replay, and times them for
//! traces.

use super::callers;
use crate::audit::decision_log::input::{Input, RecordedRequest};
use crate::audit::traces::Span;
use crate::base::cache::lock;
use crate::base::digest::Digest;
use crate::base::secret::Secret;
use crate::clients::http::{FetchError, HttpCall, HttpReply, Retry, RetryState};
use crate::clients::service::ServiceError;
use crate::gateway::platform::{
    AuthFailure, Authenticated, CredentialCheck, Live, LoginCheck, LoginOutcome, Platform,
    Resources, Userinfo,
};
use crate::limits::{CountRequest, CounterStore, Lease, StoreError, Verdict};
use crate::model::decision::{Decision, Outcome, Record};
use crate::model::logouts::{Logout, Logouts};
use crate::model::recording::Recording;
use crate::model::refusal::Refusal;
use crate::model::request::Request;
use crate::model::slot::SlotRequest;
use crate::policy::host::HostCalls;
use crate::policy::variables::{Granted, Listing, LoadError, Source, Variable, VariablePolicy};
use crate::secrets::mint::MintRequest;
use crate::secrets::mint::totp::Guesses;
use crate::token::{Discovered, Identity, Provider, Rejection, TokenCheck, Verifier};
use futures_util::future::BoxFuture;
use std::net::IpAddr;
use std::sync::{Arc, Mutex, OnceLock, PoisonError};
use std::time::{Duration, SystemTime};
use url::Url;

const MAX_REPLIES: usize = 16;

/// How much of a decision's input is recorded. Each includes the earlier ones.
#[derive(Clone, Copy, PartialEq, Eq, PartialOrd, Ord)]
pub enum Depth {
    Nothing,
    /// What a replay against the same configuration needs.
    History,
    /// What a replay against another one needs: the request as it came, and what was offered.
    Log,
    /// Also the replies of other services.
    Shadow,
}

pub struct RecordingPlatform {
    live: Live,
    now: SystemTime,
    span: Option<Box<Mutex<Span>>>,
    depth: Depth,
    recording: Mutex<Recording>,
    token: OnceLock<TokenCheck>,
    request: OnceLock<Box<RecordedRequest>>,
    chain: OnceLock<Arc<Request>>,
}

/// What a [`RecordingPlatform`] has seen.
pub struct Recorded<'a> {
    pub time: SystemTime,
    pub span: Option<&'a Span>,
    /// Without the token.
    pub recording: &'a Recording,
    pub token: Option<&'a TokenCheck>,
    /// The request as the plugins got it, if it got that far.
    pub chain: Option<&'a Request>,
    /// Whether a Check's body was read as `params`.
    pub has_params: bool,
}

impl RecordingPlatform {
    pub fn new(live: Live, span: Option<Span>, depth: Depth) -> Self {
        let (recording, token, request, chain) = Default::default();
        Self {
            live,
            now: SystemTime::now(),
            span: span.map(|span| Box::new(span.into())),
            depth,
            recording,
            token,
            request,
            chain,
        }
    }

    pub fn keep(&self, request: impl FnOnce() -> RecordedRequest) {
        if self.depth >= Depth::Log {
            self.request.get_or_init(|| Box::new(request()));
        }
    }

    pub fn recorded(&mut self, Decision { outcome, record }: &Decision) -> Recorded<'_> {
        let span =
            self.span.as_mut().map(|it| it.get_mut().unwrap_or_else(PoisonError::into_inner));
        Recorded {
            time: self.now,
            span: span.map(|span| &*span),
            recording: self.recording.get_mut().unwrap_or_else(PoisonError::into_inner),
            token: self.token.get(),
            chain: self.chain.get().map(|request| &**request),
            has_params: matches!(outcome, Outcome::Variables(_)) || !record.params.is_empty(),
        }
    }

    /// The input is kept from [`Depth::Log`] on.
    pub fn finish(self, record: &Record) -> (Option<Span>, Option<Input>) {
        let recording = self.recording.into_inner().unwrap_or_else(PoisonError::into_inner);
        let input = self.request.into_inner().map(|request| Input {
            request: *request,
            is_body_omitted: false,
            recording: Recording { token: self.token.get().map(TokenCheck::recorded), ..recording },
            offered: record.offered.clone(),
        });
        let span = self.span.map(|span| span.into_inner().unwrap_or_else(PoisonError::into_inner));
        (span, input)
    }

    /// Calls `write` on the recording, unless the request is only traced.
    fn record(&self, write: impl FnOnce(&mut Recording)) {
        if self.depth > Depth::Nothing {
            write(&mut lock(&self.recording));
        }
    }

    async fn timed<T>(
        &self,
        name: &'static str,
        work: impl Future<Output = T>,
        is_ok: impl Fn(&T) -> bool,
    ) -> T {
        let Some(span) = &self.span else { return work.await };
        let (started, outcome) = (SystemTime::now(), work.await);
        lock(span).add_child(name, started, is_ok(&outcome));
        outcome
    }
}

#[async_trait::async_trait]
impl Platform for RecordingPlatform {
    fn now(&self) -> SystemTime {
        self.now
    }

    fn check_credential(&self, check: &CredentialCheck<'_>) -> Result<Authenticated, AuthFailure> {
        let outcome = (check.verify)();
        self.record(|recording| callers::record_credential(recording, check, &outcome));
        outcome.map(Authenticated::ByCredential)
    }

    async fn check_login(
        &self,
        check: &LoginCheck<'_>,
        verify: BoxFuture<'_, Result<LoginOutcome, Refusal>>,
    ) -> Result<LoginOutcome, Refusal> {
        let outcome = verify.await;
        self.record(|recording| callers::record_login(recording, check, &outcome));
        outcome
    }

    async fn userinfo(
        &self,
        fetch: BoxFuture<'_, Result<Userinfo, Refusal>>,
    ) -> Result<Userinfo, Refusal> {
        fetch.await.inspect(|userinfo| {
            self.record(|recording| callers::record_userinfo(recording, userinfo))
        })
    }

    fn resources(&self) -> Arc<Resources> {
        self.live.resources()
    }

    fn tries(&self, retry: Retry, url: &Url, timeout: Duration) -> RetryState {
        self.live.tries(retry, url, timeout)
    }

    fn open_sessions(&self) -> Result<Arc<dyn Platform>, &'static str> {
        self.live.open_sessions()
    }

    async fn end_session(&self, logouts: &Logouts, logout: Logout) {
        self.live.end_session(logouts, logout).await;
    }

    fn on_chain(&self, request: &Arc<Request>) {
        self.chain.get_or_init(|| request.clone());
    }

    fn on_grant(&self, policy: &VariablePolicy, granted: &Granted, record: &mut Record) {
        if self.depth >= Depth::Log {
            record.offered = policy.offered(granted);
        }
    }

    fn on_attach(&self, policy: &VariablePolicy) {
        if self.depth >= Depth::Log {
            lock(&self.recording).definitions.clone_from(&policy.secret_inputs().digest);
        }
    }

    fn on_unavailable(&self, variable: &Arc<str>) {
        self.live.on_unavailable(variable);
    }

    async fn identify(&self, verifier: &Verifier, token: &str) -> Result<Arc<Identity>, Rejection> {
        let outcome =
            self.timed("verify token", self.live.identify(verifier, token), Result::is_ok).await;
        if self.depth > Depth::Nothing {
            self.token.get_or_init(|| TokenCheck::new(verifier, token, &outcome));
        }
        outcome
    }

    async fn discover(&self, provider: &Provider) -> Result<Arc<Discovered>, String> {
        self.live.discover(provider).await
    }

    async fn load(&self, variables: &[(&Variable, &Source)]) -> Vec<Result<Secret, LoadError>> {
        self.record(|recording| recording.is_attaching = true);
        self.timed("load variables", self.live.load(variables), |all| all.iter().all(Result::is_ok))
            .await
    }

    async fn list(&self, listing: &Listing<'_>) -> Result<Vec<String>, LoadError> {
        let found = self.timed("list variables", self.live.list(listing), Result::is_ok).await;
        self.record(|recording| {
            recording.listings.push((Digest::of_texts(&[&listing.key()]), found.clone().ok()))
        });
        found
    }

    async fn count(
        &self,
        store: &CounterStore,
        request: &CountRequest,
    ) -> Result<Vec<Verdict>, StoreError> {
        let outcome = self.timed("count", self.live.count(store, request), Result::is_ok).await;
        let admits = || outcome.as_ref().ok().map(|all| all.iter().map(|one| one.admits).collect());
        self.record(|recording| recording.limits.push((request.fingerprint(), admits())));
        outcome
    }

    async fn take_slots(&self, slot_request: &SlotRequest) -> Result<Lease, Refusal> {
        let outcome = self.live.take_slots(slot_request).await;
        self.record(|recording| {
            recording.limits.push((slot_request.fingerprint(), Some(vec![outcome.is_ok()])))
        });
        outcome
    }

    async fn wait(&self, delay: Duration) {
        self.timed("delay", self.live.wait(delay), |()| true).await;
    }
}

#[async_trait::async_trait]
impl HostCalls for RecordingPlatform {
    async fn send(&self, call: &HttpCall) -> Result<HttpReply, FetchError> {
        let reply = self.timed("http", self.live.send(call), Result::is_ok).await;
        self.record(|recording| {
            if self.depth == Depth::Shadow
                && !recording.is_attaching
                && recording.replies.len() < MAX_REPLIES
            {
                recording.replies.push((call.key(), reply.clone()));
            }
        });
        reply
    }

    async fn look_up(&self, host: &str) -> Result<Vec<IpAddr>, FetchError> {
        self.timed("look up", self.live.look_up(host), Result::is_ok).await
    }

    async fn mint(&self, request: MintRequest) -> Result<Arc<serde_json::Value>, ServiceError> {
        self.timed(request.function.name, self.live.mint(request), Result::is_ok).await
    }

    fn environment(&self) -> Vec<(String, String)> {
        self.live.environment()
    }

    fn guesses(&self) -> &Guesses {
        self.live.guesses()
    }
}
