//! The recording platform: wraps the live one, records its answers for replay, and times them for
//! traces.

use crate::audit::decision_log::input::{Asked, Input};
use crate::audit::traces::Span;
use crate::base::secret::Secret;
use crate::clients::http::{FetchError, HttpCall, HttpReply};
use crate::clients::service::ServiceError;
use crate::gateway::platform::{Live, World};
use crate::limits::{Counted, Lease, Store, StoreError, Verdict};
use crate::model::decision::Record;
use crate::model::recording::Witness;
use crate::model::refusal::Response;
use crate::model::slot::Claim;
use crate::policy::variables::{LoadError, Source, Variable};
use crate::rego::Outside;
use crate::secrets::mint::Order;
use crate::token::{Discovered, Identity, Provider, Rejection, Verifier};
use std::net::IpAddr;
use std::sync::{Arc, Mutex, OnceLock, PoisonError};
use std::time::{Duration, SystemTime};

const MAX_REPLIES: usize = 16;

pub struct Watching {
    now: SystemTime,
    span: Option<Mutex<Span>>,
    witness: Option<Mutex<Witness>>,
    asked: OnceLock<Asked>,
    keeps_replies: bool,
}

impl Watching {
    pub fn new(span: Option<Span>, is_witnessed: bool, keeps_replies: bool) -> Self {
        let (span, witness) = (span.map(Mutex::new), is_witnessed.then(Mutex::default));
        Self { now: SystemTime::now(), span, witness, asked: OnceLock::new(), keeps_replies }
    }

    pub fn keep(&self, asked: impl FnOnce() -> Asked) {
        if self.witness.is_some() {
            self.asked.get_or_init(asked);
        }
    }

    pub fn finish(self, record: &Record) -> (SystemTime, Option<Span>, Option<Input>) {
        let input = self.asked.into_inner().zip(self.witness).map(|(asked, witness)| Input {
            asked,
            is_body_omitted: false,
            witness: witness.into_inner().unwrap_or_else(PoisonError::into_inner),
            offered: record.offered.clone(),
        });
        let span = self.span.map(|span| span.into_inner().unwrap_or_else(PoisonError::into_inner));
        (self.now, span, input)
    }

    async fn timed<T>(
        &self,
        name: &'static str,
        work: impl Future<Output = T>,
        is_ok: impl Fn(&T) -> bool,
    ) -> T {
        let Some(span) = &self.span else { return work.await };
        let (started, outcome) = (SystemTime::now(), work.await);
        span.lock().unwrap_or_else(PoisonError::into_inner).add_child(
            name,
            started,
            is_ok(&outcome),
        );
        outcome
    }
}

#[async_trait::async_trait]
impl World for Watching {
    fn now(&self) -> SystemTime {
        self.now
    }

    fn live(&self) -> Option<&'static dyn World> {
        Live.live()
    }

    fn note(&self, write: &mut dyn FnMut(&mut Witness)) {
        self.witness
            .iter()
            .for_each(|witness| write(&mut witness.lock().unwrap_or_else(PoisonError::into_inner)));
    }

    async fn identify(&self, verifier: &Verifier, token: &str) -> Result<Arc<Identity>, Rejection> {
        let outcome =
            self.timed("verify token", Live.identify(verifier, token), Result::is_ok).await;
        self.note(&mut |witness| {
            witness.token.get_or_insert_with(|| crate::token::witnessed(verifier, token, &outcome));
        });
        outcome
    }

    async fn discover(&self, provider: &Provider) -> Result<Arc<Discovered>, String> {
        Live.discover(provider).await
    }

    async fn load(&self, variables: &[(&Variable, &Source)]) -> Vec<Result<Secret, LoadError>> {
        self.note(&mut |witness| witness.is_attaching = true);
        self.timed("load variables", Live.load(variables), |all| all.iter().all(Result::is_ok))
            .await
    }

    async fn count(&self, store: &Store, request: &Counted) -> Result<Vec<Verdict>, StoreError> {
        let outcome = self.timed("count", Live.count(store, request), Result::is_ok).await;
        let admits = || outcome.as_ref().ok().map(|all| all.iter().map(|one| one.admits).collect());
        self.note(&mut |witness| witness.limits.push((request.terms(), admits())));
        outcome
    }

    async fn take_slots(&self, claim: &Claim) -> Result<Lease, Response> {
        let outcome = Live.take_slots(claim).await;
        self.note(&mut |witness| witness.limits.push((claim.terms(), Some(vec![outcome.is_ok()]))));
        outcome
    }

    async fn wait(&self, delay: Duration) {
        self.timed("delay", Live.wait(delay), |()| true).await;
    }
}

#[async_trait::async_trait]
impl Outside for Watching {
    async fn send(&self, call: &HttpCall) -> Result<HttpReply, FetchError> {
        let reply = self.timed("http", Live.send(call), Result::is_ok).await;
        self.note(&mut |witness| {
            if self.keeps_replies && !witness.is_attaching && witness.replies.len() < MAX_REPLIES {
                witness.replies.push((call.key(), reply.clone()));
            }
        });
        reply
    }

    async fn look_up(&self, host: &str) -> Result<Vec<IpAddr>, FetchError> {
        self.timed("look up", Live.look_up(host), Result::is_ok).await
    }

    async fn mint(&self, order: Order) -> Result<Arc<serde_json::Value>, ServiceError> {
        self.timed(order.function.name, Live.mint(order), Result::is_ok).await
    }

    fn environment(&self) -> Vec<(String, String)> {
        Live.environment()
    }
}
