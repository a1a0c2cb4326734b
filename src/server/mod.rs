//! The listeners, and the adapters between each protocol and the router.
//!
//! May use: `base`, `clients`, `secrets`, `rego`, `model`, `limits`, `token`, `policy`, `gateway`,
//! `store`, `config`, `control`, `audit`.

mod admin;
mod envoy;
mod forward_auth;
mod routes;
mod transport;
mod variables;

pub mod client;

pub use variables::reply::REASON_HEADER;

use crate::audit::decision_log::input::RecordedRequest;
use crate::audit::{Audit, Observation, Parent};
use crate::config::{Address, Role, Snapshot};
use crate::control::writer::Editor;
use crate::model::decision::{Decision, Outcome};
use crate::model::refusal::{Reason, Refusal};
use crate::model::request::{Incoming, ProxyKind, RequestId, VariablesCall};
use futures_util::FutureExt;
use routes::Services;
use std::panic::AssertUnwindSafe;
use std::pin::pin;
use std::sync::Arc;
use std::time::Duration;
use tokio::sync::{Semaphore, watch};
use tokio_util::sync::CancellationToken;
use tokio_util::task::TaskTracker;
use transport::listener::Listener;

/// Shorter than the 30 seconds that Kubernetes waits by default.
const DRAIN_LIMIT: Duration = Duration::from_secs(20);

/// A Check whose parsed parts take less than this is covered by each request's fixed memory charge.
const ORDINARY_PARTS_BYTES: usize = 8 << 10;

/// Limits on concurrent decisions. They are separate, so that public Variables calls cannot starve
/// the proxy's Checks.
static CHECKS: Semaphore = Semaphore::const_new(8192);
static VARIABLES_CALLS: Semaphore = Semaphore::const_new(8192);

#[derive(Debug, thiserror::Error)]
#[error("cannot listen on {address} for `{key}`: {cause}; {}", remedy(.cause))]
pub struct BindError {
    key: String,
    address: Address,
    cause: std::io::Error,
}

fn remedy(cause: &std::io::Error) -> &'static str {
    match cause.kind() {
        std::io::ErrorKind::AddrInUse => "stop what uses the address, or choose another",
        std::io::ErrorKind::NotFound => "make the socket's folder",
        _ => "choose an address of this machine that this user may use",
    }
}

/// What every protocol adapter uses to get a decision. Logs each decision, and turns a panic into a
/// refusal.
#[derive(Clone)]
struct Decider {
    snapshots: watch::Receiver<Arc<Snapshot>>,
    observers: Arc<Audit>,
}

async fn unless_it_panics(deciding: impl Future<Output = Decision>) -> Decision {
    let decision = AssertUnwindSafe(deciding).catch_unwind().await;
    decision.unwrap_or_else(|_| Refusal::internal("a panic").into())
}

/// Sheds load when `turns` has no permit, so that requests waiting on a slow service cannot pile
/// up.
async fn unless_overloaded(
    turns: &Semaphore,
    deciding: impl Future<Output = Decision>,
) -> Decision {
    let Ok(_turn) = turns.try_acquire() else {
        let detail =
            "8,192 such requests are being decided; look for a slow provider, or add nodes";
        return Reason::Busy.because("the server is busy").detail(detail).into();
    };
    deciding.await
}

async fn check(observation: &Observation, id: &RequestId, incoming: Box<Incoming>) -> Decision {
    let platform = observation.platform(|| RecordedRequest::Check(incoming.clone()));
    let is_grpc = envoy::grpc_caller::sent(&incoming);
    let deciding = async {
        let parts = incoming.bytes_of_parts();
        if parts > ORDINARY_PARTS_BYTES
            && let Err(refusal) = crate::model::request::memory::hold(parts)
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
    let mut decision = unless_overloaded(&CHECKS, pin!(deciding)).await;
    if let Outcome::Refuse(refusal) = &decision.outcome
        && is_grpc
        && refusal.reason != Reason::Answered
    {
        decision.record.reply_headers.extend(envoy::grpc_caller::headers(id, refusal));
    }
    decision
}

/// Reserves memory for the returned variables, since a caller may never read them, or refuses the
/// call. Values count twice, because encoding copies them.
fn hold_answer(decision: &mut Decision) {
    let Outcome::Variables(released) = &decision.outcome else { return };
    let bytes: usize = released.iter().map(|one| one.name.len() + one.value.expose().len()).sum();
    if let Err(refusal) = crate::model::request::memory::hold(2 * bytes) {
        decision.overrule(refusal);
    }
}

impl Decider {
    fn start(&self, api: &'static str, parent: impl FnOnce() -> Option<Parent>) -> Observation {
        Observation::start(api, self.snapshots.borrow().clone(), parent)
    }

    async fn variables(
        &self,
        api: &'static str,
        id: &RequestId,
        call: VariablesCall,
        headers: &http::HeaderMap,
    ) -> Decision {
        let observation = self.start(api, || Parent::of_headers(headers));
        let platform = observation.platform(|| RecordedRequest::Variables(call.clone()));
        let mut decision = unless_overloaded(
            &VARIABLES_CALLS,
            Box::pin(unless_it_panics(observation.snapshot.router.variables(
                id.clone(),
                call,
                platform,
            ))),
        )
        .await;
        hold_answer(&mut decision);
        self.observers.finish(observation, id, &decision);
        decision
    }

    /// Logs a decision made without the router, such as the refusal of an unreadable request.
    fn report(&self, api: &'static str, id: &RequestId, decision: &Decision) {
        self.observers.finish(self.start(api, || None), id, decision);
    }
}

/// Listeners that stop together.
#[derive(Clone, Default)]
struct Group {
    stop: CancellationToken,
    tasks: TaskTracker,
}

pub struct Server {
    addresses: Vec<(Role, Address)>,
    services: Services,
    serving: Group,
    /// Stops last, so that `/readyz` can say that we are draining.
    admin: Group,
}

impl Server {
    pub async fn start(
        snapshots: watch::Receiver<Arc<Snapshot>>,
        editor: Editor,
    ) -> Result<Self, BindError> {
        let snapshot = snapshots.borrow().clone();
        let mut listeners = Vec::new();
        for role in Role::ALL {
            let address = &snapshot.server_settings.listeners.get(role).address;
            let bound = Listener::bind(address).await.map_err(|cause| BindError {
                key: role.key(),
                address: address.clone(),
                cause,
            })?;
            listeners.extend(bound.map(|listener| (role, listener)));
        }
        let decider = Decider { snapshots: snapshots.clone(), observers: Arc::default() };
        let services = Services::new(decider, editor).await;
        let mut server = Self {
            addresses: Vec::new(),
            services,
            serving: Group::default(),
            admin: Group::default(),
        };
        for (role, listener) in listeners {
            let tls = snapshot.server_settings.listeners.get(role).tls.is_some();
            tracing::info!(listener = role.key(), address = %listener.address(), tls, "listening");
            server.addresses.push((role, listener.address().clone()));
            let group = if role == Role::Admin { &server.admin } else { &server.serving };
            let shared = transport::connection::Shared {
                role,
                budget: server.services.budget(role).clone(),
                routes: server.services.routes(role),
                snapshots: snapshots.clone(),
                group: group.clone(),
            };
            group.tasks.spawn(listener.accept_all(shared));
        }
        tracing::info!(version = env!("CARGO_PKG_VERSION"), "ready");
        Ok(server)
    }

    /// The address that a listener is bound to, with its real port.
    pub fn address(&self, role: Role) -> &Address {
        self.addresses
            .iter()
            .find(|(known, _)| *known == role)
            .map_or(&Address::Off, |(_, address)| address)
    }

    /// Stops accepting, and waits for the requests under way.
    pub async fn drain(mut self) {
        tracing::info!("draining");
        self.services.set_draining().await;
        let finished = tokio::time::timeout(DRAIN_LIMIT, async {
            for group in [self.serving, self.admin] {
                group.stop.cancel();
                group.tasks.close();
                group.tasks.wait().await;
            }
        });
        let complete = finished.await.is_ok();
        self.services.decider.observers.flush().await;
        tracing::info!(complete, "stopped");
    }
}
