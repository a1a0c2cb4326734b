//! Envoy's Aggregated Discovery Service, which gives a managed Envoy its configuration.
//!
//! The `distributor` keeps one `Catalog` of resources current. Each Envoy's `stream` sends what that
//! Envoy lacks, and reports its answers in `status`.

mod catalog;
mod certificates;
mod distributor;
mod protocols;
mod status;
mod stream;

pub use status::{ConnectedEnvoy, Status, safe_reason};

use crate::config::Snapshot;
use crate::control::proposal::Proposals;
use catalog::Catalog;
use envoy_types::pb::envoy::service::discovery::v3::aggregated_discovery_service_server::{
    AggregatedDiscoveryService, AggregatedDiscoveryServiceServer, SERVICE_NAME,
};
use envoy_types::pb::envoy::service::discovery::v3::{
    DeltaDiscoveryRequest, DeltaDiscoveryResponse, DiscoveryRequest, DiscoveryResponse,
};
use futures_util::StreamExt;
use futures_util::stream::BoxStream;
use protocols::Protocol;
use std::sync::Arc;
use tokio::sync::{Semaphore, mpsc, watch};
use tokio_util::sync::CancellationToken;
use tonic::Streaming;

const MAX_STREAMS: usize = 1024;
/// An Envoy that connects again names every resource that it has.
const MAX_REQUEST_BYTES: usize = 32 << 20;

#[derive(Clone)]
pub struct Ads {
    catalogs: watch::Receiver<Arc<Catalog>>,
    pub status: watch::Sender<Status>,
    snapshots: watch::Receiver<Arc<Snapshot>>,
    streams: Arc<Semaphore>,
    draining: CancellationToken,
}

impl Ads {
    pub fn start(
        snapshots: watch::Receiver<Arc<Snapshot>>,
        proposals: Proposals,
        draining: CancellationToken,
    ) -> Self {
        let status = watch::Sender::new(Status::default());
        let catalogs = distributor::start(snapshots.clone(), proposals, status.clone());
        Self {
            catalogs,
            status,
            snapshots,
            streams: Arc::new(Semaphore::new(MAX_STREAMS)),
            draining,
        }
    }

    pub fn routes(&self) -> axum::Router {
        let server = AggregatedDiscoveryServiceServer::new(self.clone());
        let server = server.max_decoding_message_size(MAX_REQUEST_BYTES);
        axum::Router::new().route_service(&format!("/{SERVICE_NAME}/{{method}}"), server)
    }

    fn open<P: Protocol>(
        &self,
        requests: Streaming<P>,
    ) -> tonic::Result<tonic::Response<Responses<P::Response>>> {
        let Some(access) = self.snapshots.borrow().envoy.as_deref().map(catalog::Access::of) else {
            return Err(tonic::Status::unimplemented(
                "this ezauthz has no `envoy` key, so it serves no ADS",
            ));
        };
        let permit = self.streams.clone().try_acquire_owned();
        let permit =
            permit.map_err(|_| tonic::Status::resource_exhausted("1,024 Envoys are connected"))?;
        let (responses, mut outbox) = mpsc::channel(1);
        let stream = stream::Stream::new(self.catalogs.clone(), self.status.clone(), access);
        let serving =
            self.draining.clone().run_until_cancelled_owned(stream.serve(requests, responses));
        tokio::spawn(async move { (serving.await, permit) });
        let responses = futures_util::stream::poll_fn(move |context| outbox.poll_recv(context));
        Ok(tonic::Response::new(responses.map(Ok).boxed()))
    }
}

type Responses<R> = BoxStream<'static, tonic::Result<R>>;

#[tonic::async_trait]
impl AggregatedDiscoveryService for Ads {
    type StreamAggregatedResourcesStream = Responses<DiscoveryResponse>;
    type DeltaAggregatedResourcesStream = Responses<DeltaDiscoveryResponse>;

    async fn stream_aggregated_resources(
        &self,
        request: tonic::Request<Streaming<DiscoveryRequest>>,
    ) -> tonic::Result<tonic::Response<Self::StreamAggregatedResourcesStream>> {
        self.open(request.into_inner())
    }

    async fn delta_aggregated_resources(
        &self,
        request: tonic::Request<Streaming<DeltaDiscoveryRequest>>,
    ) -> tonic::Result<tonic::Response<Self::DeltaAggregatedResourcesStream>> {
        self.open(request.into_inner())
    }
}
