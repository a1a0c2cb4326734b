//! The HTTP routes and gRPC services of each listener, including health, reflection and metrics.

use super::decider::Decider;
use super::envoy::ads::{Ads, Status};
use super::envoy::child::ChildEnvoy;
use super::envoy::{ext_authz, ext_proc};
use super::reply::Reply;
use super::transport::batching::Unanswered;
use super::transport::memory_budget::{Budget, ConnectionMemory};
use super::variables::{grpc, rest};
use super::{admin, forward_auth};
use crate::base::telemetry::metrics;
use crate::config::Role;
use crate::control::proposal::Proposals;
use crate::control::writer::Writer;
use crate::model::refusal::Refusal;
use crate::model::request::RequestId;
use axum::Router;
use axum::extract::{Request, State};
use axum::response::{IntoResponse, Response};
use axum::routing::get;
use futures_util::FutureExt;
use http::StatusCode;
use std::convert::Infallible;
use std::net::SocketAddr;
use std::sync::Arc;
use tokio::sync::watch;
use tokio_util::sync::CancellationToken;
use tonic::server::NamedService;
use tonic_health::ServingStatus;
use tonic_health::pb::health_server::HealthServer;
use tonic_health::server::{HealthReporter, HealthService};
use tonic_reflection::server::Builder;
use tower::ServiceExt;

/// A gRPC service's name, and its encoded file descriptors for reflection.
type Described = (&'static str, &'static [u8]);

const VARIABLES: Described = (grpc::SERVICE, grpc::DESCRIPTORS);
const AUTHORIZATION: Described = (ext_authz::SERVICE, ext_authz::DESCRIPTORS);
const PROCESSOR: Described = (ext_proc::SERVICE, ext_authz::DESCRIPTORS);
const HEALTH: Described =
    (tonic_health::pb::health_server::SERVICE_NAME, tonic_health::pb::FILE_DESCRIPTOR_SET);
const REFLECTION: [Described; 2] = [
    ("grpc.reflection.v1.ServerReflection", tonic_reflection::pb::v1::FILE_DESCRIPTOR_SET),
    (
        "grpc.reflection.v1alpha.ServerReflection",
        tonic_reflection::pb::v1alpha::FILE_DESCRIPTOR_SET,
    ),
];

/// The limit on a health or reflection request, which holds only a name. By default, tonic would
/// buffer 4 MiB for each stream.
const MAX_NAME_REQUEST_BYTES: usize = 4 << 10;

pub struct Services {
    pub(super) decider: Decider,
    writer: Writer,
    public: Grpc,
    authz: Grpc,
    budgets: [Arc<Budget>; 3],
    pub(super) ads: Ads,
    readiness: Readiness,
    /// Ends the streams that would otherwise stay open.
    draining: CancellationToken,
}

/// What `/readyz` reports.
#[derive(Clone)]
struct Readiness {
    /// Cancelled as soon as the server is asked to stop.
    stopping: CancellationToken,
    envoy_status: watch::Receiver<Status>,
    child: Option<Arc<ChildEnvoy>>,
}

/// One listener's services.
pub struct Routes {
    role: Role,
    /// Checks reach tonic without axum's router, to save its allocations on the busiest path.
    decider: Arc<Decider>,
    others: Router,
}

/// The error when even a refusal does not fit the memory budget. It resets the request's stream, or
/// closes its connection.
#[derive(Debug, thiserror::Error)]
#[error("there is no memory for an answer")]
pub struct NoRoom;

impl Routes {
    /// Admits and dispatches a request. A Check holds `unanswered` until it has its response, so
    /// that writes are batched.
    pub fn answer(
        &self,
        mut request: Request<hyper::body::Incoming>,
        peer: Option<SocketAddr>,
        memory: &Arc<ConnectionMemory>,
        unanswered: Unanswered,
    ) -> impl Future<Output = Result<Response, NoRoom>> + Send + use<> {
        let version = request.version();
        let share = match memory.admit(&request) {
            Ok(share) => share,
            Err(refusal) => {
                let answer = || memory.send(self.refuse(&request, refusal), version, None);
                let answer = memory.has_room_for_refusal().then(answer).ok_or(NoRoom);
                return std::future::ready(answer).left_future();
            }
        };
        if self.is_check(&request) {
            let decider = self.decider.clone();
            let answer =
                async move { (Ok(ext_authz::answer(decider, request).await), unanswered).0 };
            return Box::pin(share.scope(answer)).left_future().right_future();
        }
        peer.map(|peer| request.extensions_mut().insert(peer));
        let (answer, memory) =
            (share.scope_and_keep(self.others.clone().oneshot(request)), memory.clone());
        let answer =
            answer.map(move |(Ok(response), share)| Ok(memory.send(response, version, share)));
        Box::pin(answer).right_future().right_future()
    }

    fn is_check<B>(&self, request: &Request<B>) -> bool {
        self.role == Role::Authz && ext_authz::is_check(request)
    }

    /// Refuses a request that was not admitted, in the error format of the API that it called.
    fn refuse<B>(&self, request: &Request<B>, refusal: Refusal) -> Response {
        if self.is_check(request) {
            ext_authz::refuse(&self.decider, refusal)
        } else if self.role == Role::Authz && request.uri().path().starts_with(forward_auth::PATH) {
            forward_auth::refuse(&self.decider, request.uri(), &refusal)
        } else if self.role == Role::Admin {
            Reply::standard(&RequestId::generate(), &refusal).into_response()
        } else if has_grpc_type(request) {
            grpc::refuse(&self.decider, &refusal)
        } else {
            rest::refuse(&self.decider, &refusal).into_response()
        }
    }
}

/// The health and reflection of one listener's gRPC services.
struct Grpc {
    services: &'static [Described],
    health: HealthReporter,
}

impl Services {
    pub async fn new(
        decider: Decider,
        writer: Writer,
        proposals: Proposals,
        child: Option<Arc<ChildEnvoy>>,
    ) -> Self {
        let public = Grpc::new(&[VARIABLES]).await;
        let authz = Grpc::new(&[AUTHORIZATION, PROCESSOR, VARIABLES]).await;
        let budgets = Role::ALL.map(Budget::new);
        let (stopping, draining) = (CancellationToken::new(), CancellationToken::new());
        let ads = Ads::start(decider.snapshots.clone(), proposals, draining.clone());
        let readiness = Readiness { stopping, envoy_status: ads.status.subscribe(), child };
        Self { decider, writer, public, authz, budgets, ads, readiness, draining }
    }

    pub fn budget(&self, role: Role) -> &Arc<Budget> {
        let [public, authz, admin] = &self.budgets;
        match role {
            Role::Public => public,
            Role::Authz => authz,
            Role::Admin => admin,
        }
    }

    pub fn routes(&self, role: Role) -> Routes {
        let variables = || grpc::routes(self.decider.clone());
        let routes = match role {
            Role::Public => self
                .public
                .routes()
                .merge(variables())
                .merge(rest::routes(self.decider.clone(), self.readiness.child.clone())),
            Role::Authz => self
                .authz
                .routes()
                .merge(variables())
                .merge(forward_auth::routes(self.decider.clone()))
                .merge(self.ads.routes())
                .merge(ext_proc::routes(self.decider.clone(), self.draining.clone())),
            Role::Admin => Router::new()
                .route("/healthz", get(async || "ok\n"))
                .route("/readyz", get(ready))
                .route(
                    "/metrics",
                    get(metrics).with_state((self.budgets.clone(), self.ads.status.subscribe())),
                )
                .with_state(self.readiness.clone())
                .merge(admin::routes(
                    self.decider.clone(),
                    self.writer.clone(),
                    self.ads.status.subscribe(),
                )),
        };
        let routes = routes.fallback(async move |request: Request| not_found(role, &request));
        Routes { role, decider: Arc::new(self.decider.clone()), others: routes.with_state(()) }
    }

    /// Makes `/readyz` fail, while everything still works.
    pub fn set_stopping(&self) {
        self.readiness.stopping.cancel();
    }

    pub async fn set_draining(&mut self) {
        self.draining.cancel();
        for grpc in [&mut self.public, &mut self.authz] {
            for name in grpc.services.iter().map(|(name, _)| *name).chain([""]) {
                grpc.health.set_service_status(name, ServingStatus::NotServing).await;
                // This ends the `Watch` streams, which would hold up the drain.
                grpc.health.clear_service_status(name).await;
                grpc.health.set_service_status(name, ServingStatus::NotServing).await;
            }
        }
    }
}

impl Grpc {
    async fn new(services: &'static [Described]) -> Self {
        let health = HealthReporter::new();
        for (name, _) in services {
            health.set_service_status(name, ServingStatus::Serving).await;
        }
        Self { services, health }
    }

    fn routes(&self) -> Router {
        let reflection = || {
            let all = self.services.iter().chain([&HEALTH]).chain(&REFLECTION);
            let builder = Builder::configure().include_reflection_service(false);
            all.fold(builder, |builder, (name, descriptors)| {
                builder.register_encoded_file_descriptor_set(descriptors).with_service_name(*name)
            })
        };
        let routes = with_service(
            Router::new(),
            HealthServer::new(HealthService::from_health_reporter(self.health.clone()))
                .max_decoding_message_size(MAX_NAME_REQUEST_BYTES),
        );
        match (reflection().build_v1(), reflection().build_v1alpha()) {
            (Ok(current), Ok(older)) => {
                let routes =
                    with_service(routes, current.max_decoding_message_size(MAX_NAME_REQUEST_BYTES));
                with_service(routes, older.max_decoding_message_size(MAX_NAME_REQUEST_BYTES))
            }
            _ => {
                tracing::error!(
                    "gRPC reflection is off, because the built-in descriptors are broken"
                );
                routes
            }
        }
    }
}

fn with_service<S>(routes: Router, service: S) -> Router
where
    S: NamedService + tower::Service<Request, Error = Infallible> + Clone + Send + Sync + 'static,
    S::Response: IntoResponse,
    S::Future: Send,
{
    routes.route_service(&format!("/{}/{{method}}", S::NAME), service)
}

/// A rejected resource is named, but does not fail the probe: the earlier configuration serves on.
async fn ready(State(readiness): State<Readiness>) -> (StatusCode, String) {
    let (status, state) = if readiness.stopping.is_cancelled() {
        (StatusCode::SERVICE_UNAVAILABLE, "draining")
    } else if readiness.child.is_some_and(|child| !child.is_ready()) {
        (StatusCode::SERVICE_UNAVAILABLE, "Envoy is starting")
    } else {
        (StatusCode::OK, "ok")
    };
    (status, format!("{state}\n{}", readiness.envoy_status.borrow().describe()))
}

async fn metrics(
    State((budgets, envoy_status)): State<([Arc<Budget>; 3], watch::Receiver<Status>)>,
) -> impl IntoResponse {
    envoy_status.borrow().publish();
    budgets.iter().for_each(|budget| budget.publish());
    let text = tokio::task::spawn_blocking(|| metrics::all().text()).await;
    let kind = "application/openmetrics-text; version=1.0.0; charset=utf-8";
    ([(http::header::CONTENT_TYPE, kind)], text.unwrap_or_default())
}

fn has_grpc_type<B>(request: &Request<B>) -> bool {
    let kind = request.headers().get(http::header::CONTENT_TYPE);
    kind.is_some_and(|kind| kind.as_bytes().starts_with(b"application/grpc"))
}

/// A 404 that says what this listener serves, since the usual cause is calling the wrong port.
fn not_found(role: Role, request: &Request) -> Response {
    let serves = match role {
        Role::Public => "/ezoidc/1.0/variables and gRPC GetVariables",
        Role::Authz => "the proxy's gRPC Check and /forward-auth/PROXY",
        Role::Admin => {
            "/healthz, /readyz, /metrics, /ezauthz/v1, /apisix/admin, /v1/policies and /v1/data"
        }
    };
    let message = format!("not found: this is the `{}` address, for {serves}", role.key());
    // A gRPC error has HTTP status 200, which a forward-auth proxy with a wrong URL would take for
    // an allow. Such a proxy passes on its client's content type, so check more than that.
    let is_grpc = has_grpc_type(request)
        && request.version() == http::Version::HTTP_2
        && request.method() == http::Method::POST
        && !request.uri().path().starts_with(forward_auth::PATH);
    if is_grpc {
        return tonic::Status::unimplemented(message).into_http();
    }
    (StatusCode::NOT_FOUND, message + "\n").into_response()
}
