//! What becomes of spans when the collector fails, as the OTLP specification has it.

use super::*;
use crate::support::process::free_port;
use crate::support::recorder::Recorder;
use axum::response::IntoResponse;
use envoy_types::pb::google::{protobuf::Any, rpc};
use opentelemetry_proto::tonic::collector::trace::v1::trace_service_server::{
    TraceService, TraceServiceServer,
};
use opentelemetry_proto::tonic::collector::trace::v1::{
    ExportTracePartialSuccess, ExportTraceServiceRequest, ExportTraceServiceResponse,
};
use prost::Message;
use std::sync::{Arc, Mutex};
use std::time::{Duration, Instant};
use tonic::Code;

const DROPPED: &str = r#"dropped_total{queue="traces"}"#;
const REJECTED: &str = r#"dropped_total{queue="rejected_spans"}"#;
/// Longer than the backoff of the first retries.
const PAUSE: Duration = Duration::from_secs(3);

async fn traced(endpoint: &str, protocol: &str) -> Node {
    let tracing = format!("{{endpoint: '{endpoint}', protocol: {protocol}, sample_ratio: 1}}");
    Node::start(&format!("routes: []\ntracing: {tracing}"), "").await
}

fn partial() -> ExportTraceServiceResponse {
    let partial =
        ExportTracePartialSuccess { rejected_spans: 1, error_message: "hidden-words".into() };
    ExportTraceServiceResponse { partial_success: Some(partial) }
}

/// The requests so far, and when each came.
#[derive(Clone, Default)]
struct Calls(Arc<Mutex<Vec<(Instant, ExportTraceServiceRequest)>>>);

impl Calls {
    /// How many came before it.
    fn add(&self, request: ExportTraceServiceRequest) -> usize {
        let mut calls = self.0.lock().unwrap();
        calls.push((Instant::now(), request));
        calls.len() - 1
    }

    /// For a collector that fails, asks for a pause, takes a part, and then refuses for good.
    async fn assert_heeded_by(&self, node: &Node) {
        node.comes_to(REJECTED, |count| count == 1).await;
        node.status("/second", &[]).await;
        node.comes_to(DROPPED, |count| count == 1).await;
        let calls = self.0.lock().unwrap();
        let [(_, first), (asked, second), (heeded, third), (_, fourth)] = &calls[..] else {
            panic!("{} calls", calls.len())
        };
        assert!(first == second && first == third && first != fourth);
        assert!(*heeded - *asked >= PAUSE);
        assert!(!node.process.output().contains("hidden-"));
    }
}

#[tonic::async_trait]
impl TraceService for Calls {
    async fn export(
        &self,
        request: tonic::Request<ExportTraceServiceRequest>,
    ) -> tonic::Result<tonic::Response<ExportTraceServiceResponse>> {
        // `retry_delay` is field 1, and so is its `seconds`.
        let value = vec![0x0a, 2, 0x08, PAUSE.as_secs().try_into().unwrap()];
        let details =
            vec![Any { type_url: "type.googleapis.com/google.rpc.RetryInfo".into(), value }];
        let details =
            rpc::Status { code: Code::ResourceExhausted.into(), details, ..<_>::default() };
        match self.add(request.into_inner()) {
            0 => Err(tonic::Status::unavailable("hidden-words")),
            1 => Err(tonic::Status::with_details(
                Code::ResourceExhausted,
                "",
                details.encode_to_vec().into(),
            )),
            2 => Ok(partial().into()),
            _ => Err(tonic::Status::resource_exhausted("")),
        }
    }
}

#[tokio::test]
async fn grpc_export_retries_what_may_pass_and_counts_the_rest() {
    let (calls, address) = (Calls::default(), format!("127.0.0.1:{}", free_port()));
    let node = traced(&format!("http://{address}"), "grpc").await;
    node.status("/first", &[]).await;
    node.process.nth_logged("cannot send traces", 1).await;
    let service = TraceServiceServer::new(calls.clone());
    tokio::spawn(tonic::transport::Server::builder().serve(address.parse().unwrap(), service));
    calls.assert_heeded_by(&node).await;
}

#[tokio::test]
async fn http_export_retries_what_may_pass_and_counts_the_rest() {
    let calls = Calls::default();
    let noted = calls.clone();
    let collector = Recorder::start(move |seen| {
        let pause = [("retry-after", PAUSE.as_secs().to_string())];
        std::future::ready(match noted.add(ExportTraceServiceRequest::decode(seen.body).unwrap()) {
            0 => http::StatusCode::BAD_GATEWAY.into_response(),
            1 => (http::StatusCode::TOO_MANY_REQUESTS, pause).into_response(),
            2 => partial().encode_to_vec().into_response(),
            _ => http::StatusCode::INTERNAL_SERVER_ERROR.into_response(),
        })
    })
    .await;
    let node = traced(&collector.url, "http").await;
    node.status("/first", &[]).await;
    calls.assert_heeded_by(&node).await;
}

#[tokio::test]
async fn a_shutdown_makes_a_last_attempt_unless_the_collector_has_asked_for_a_pause() {
    for (pause, is_tried_again) in [("0", true), ("200", false)] {
        let busy = (http::StatusCode::SERVICE_UNAVAILABLE, [("retry-after", pause)]);
        let collector = Recorder::start(move |_| std::future::ready(busy.into_response())).await;
        let mut node = traced(&collector.url, "http").await;
        node.status("/", &[]).await;
        node.process.nth_logged("cannot send traces", 1).await;
        node.process.signal("TERM");
        assert!(node.0.process.exit().await.success());
        assert_eq!(collector.seen().len() > 1, is_tried_again);
    }
}
