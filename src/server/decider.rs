//! Where the protocol adapters get decisions: sheds load, catches panics, and reports to the audit.

use crate::audit::decision_log::input::RecordedRequest;
use crate::audit::{Audit, Observation, Parent};
use crate::config::Snapshot;
use crate::model::decision::{Decision, Outcome};
use crate::model::refusal::{Reason, Refusal};
use crate::model::request::{Incoming, ProxyKind, RequestId, VariablesCall, memory};
use futures_util::FutureExt;
use std::panic::AssertUnwindSafe;
use std::pin::pin;
use std::sync::Arc;
use tokio::sync::{Semaphore, watch};

/// A Check whose parsed parts take less than this is covered by each request's fixed memory charge.
const ORDINARY_PARTS_BYTES: usize = 8 << 10;

/// Limits on concurrent decisions. They are separate, so that public Variables calls cannot starve
/// the proxy's Checks.
static CHECKS: Semaphore = Semaphore::const_new(8192);

static VARIABLES_CALLS: Semaphore = Semaphore::const_new(8192);

/// What every protocol adapter uses to get a decision. Logs each decision, and turns a panic into a
/// refusal.
#[derive(Clone)]
pub struct Decider {
    pub snapshots: watch::Receiver<Arc<Snapshot>>,
    pub audit: Arc<Audit>,
}

pub async fn catch_panic(deciding: impl Future<Output = Decision>) -> Decision {
    let decision = AssertUnwindSafe(deciding).catch_unwind().await;
    decision.unwrap_or_else(|_| Refusal::internal("a panic").into())
}

/// Sheds load when `permits` has no permit, so that requests waiting on a slow service cannot pile
/// up.
async fn shed_load(permits: &Semaphore, deciding: impl Future<Output = Decision>) -> Decision {
    let Ok(_permit) = permits.try_acquire() else {
        let detail =
            "8,192 such requests are being decided; look for a slow provider, or add nodes";
        return Reason::Busy.because("the server is busy").detail(detail).into();
    };
    deciding.await
}

/// Decides a Check. `is_grpc` says that the proxy's client speaks gRPC.
pub async fn check(
    observation: &Observation,
    id: &RequestId,
    incoming: Box<Incoming>,
    is_grpc: bool,
) -> Decision {
    let platform = observation.platform(|| RecordedRequest::Check(incoming.clone()));
    let deciding = async {
        let parts = incoming.bytes_of_parts();
        if parts > ORDINARY_PARTS_BYTES
            && let Err(refusal) = memory::hold(parts)
        {
            return refusal.into();
        }
        let has_streams = incoming.proxy_kind == ProxyKind::HttpFilter;
        let mut decision = observation.snapshot.router.check(id.clone(), incoming, platform).await;
        match &mut decision.outcome {
            Outcome::Refuse(refusal) if refusal.is_custom() => refusal.identify(id.as_str()),
            Outcome::Allow(upstream) if has_streams && !upstream.slot_requests.is_empty() => {
                let route = decision.record.route.as_deref().unwrap_or_default();
                let streams = &observation.snapshot.platform.resources.limiter.streams;
                if let Err(refusal) = Box::pin(streams.expect(route, &upstream.slot_requests)).await
                {
                    decision.overrule(refusal);
                }
            }
            _ => {}
        }
        decision
    };
    let mut decision = shed_load(&CHECKS, pin!(deciding)).await;
    if let Outcome::Refuse(refusal) = &decision.outcome
        && is_grpc
        && refusal.reason != Reason::Answered
    {
        decision.record.reply_headers.extend(super::grpc_caller::headers(id, refusal));
    }
    decision
}

/// Reserves memory for the returned variables, since a caller may never read them, or refuses the
/// call. Values count twice, because encoding copies them.
fn hold_variables(decision: &mut Decision) {
    let Outcome::Variables(released) = &decision.outcome else { return };
    let bytes: usize = released.iter().map(|one| one.name.len() + one.value.expose().len()).sum();
    if let Err(refusal) = memory::hold(2 * bytes) {
        decision.overrule(refusal);
    }
}

impl Decider {
    pub fn start(&self, api: &'static str, parent: impl FnOnce() -> Option<Parent>) -> Observation {
        Observation::start(api, self.snapshots.borrow().clone(), parent)
    }

    pub async fn variables(
        &self,
        api: &'static str,
        id: &RequestId,
        call: VariablesCall,
        headers: &http::HeaderMap,
    ) -> Decision {
        let observation = self.start(api, || Parent::of_headers(headers));
        let platform = observation.platform(|| RecordedRequest::Variables(call.clone()));
        let router = &observation.snapshot.router;
        let deciding = Box::pin(catch_panic(router.variables(id.clone(), call, platform)));
        let mut decision = shed_load(&VARIABLES_CALLS, deciding).await;
        hold_variables(&mut decision);
        self.audit.finish(observation, id, &decision);
        decision
    }

    /// Logs the refusal of a request that was not read, and returns the id that it gave the request.
    pub fn report_unread(&self, api: &'static str, refusal: &Refusal) -> RequestId {
        let id = RequestId::generate();
        self.report(api, &id, &refusal.clone().into());
        id
    }

    /// Logs a decision made without the router.
    pub fn report(&self, api: &'static str, id: &RequestId, decision: &Decision) {
        self.audit.finish(self.start(api, || None), id, decision);
    }
}
