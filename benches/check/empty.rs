//! The least that tonic can do: decode a Check and allow, and hand back what ext_proc sends.

use envoy_types::pb::envoy::config::core::v3::{HeaderValue, HeaderValueOption};
use envoy_types::pb::envoy::service::auth::v3::authorization_server::{
    Authorization, AuthorizationServer,
};
use envoy_types::pb::envoy::service::auth::v3::check_response::HttpResponse;
use envoy_types::pb::envoy::service::auth::v3::{CheckRequest, CheckResponse, OkHttpResponse};
use envoy_types::pb::envoy::service::ext_proc::v3::external_processor_server::{
    ExternalProcessor, ExternalProcessorServer,
};
use envoy_types::pb::envoy::service::ext_proc::v3::processing_request::Request as Event;
use envoy_types::pb::envoy::service::ext_proc::v3::processing_response::Response as Answer;
use envoy_types::pb::envoy::service::ext_proc::v3::{
    BodyMutation, BodyResponse, CommonResponse, HttpBody, ProcessingRequest, ProcessingResponse,
    StreamedBodyResponse, body_mutation::Mutation,
};
use envoy_types::pb::google::protobuf::{Struct, Value, value::Kind};
use futures_util::stream::{BoxStream, StreamExt, TryStreamExt};
use tonic::{Request, Response, Streaming};

/// With an address there, the benchmark's own program is this server.
pub const ADDRESS_VARIABLE: &str = "EMPTY_SERVER_ADDRESS";
/// With the name of the egress proxy's cluster there, it sends each request on with [`KEY`].
pub const CLUSTER_VARIABLE: &str = "EMPTY_SERVER_CLUSTER";
pub const KEY: &str = "sk-proj-4eC39HqLyjWDarjtT1zdp7dc4eC39HqLyjWDarjt";
/// About the size of a sealed GitHub token, which each request in a tunnel carries.
const TICKET_BYTES: usize = 2000;

struct Empty {
    connect: CheckResponse,
    request: CheckResponse,
}

fn allow(headers: &[(&str, &str)], metadata: &[(&str, &str)]) -> CheckResponse {
    let header = |(key, value): &(&str, &str)| HeaderValueOption {
        header: Some(HeaderValue { key: (*key).into(), value: (*value).into(), ..<_>::default() }),
        ..<_>::default()
    };
    let field = |(key, text): &(&str, &str)| {
        ((*key).to_owned(), Value { kind: Some(Kind::StringValue((*text).into())) })
    };
    let headers_to_remove =
        metadata.first().map(|_| "x-ezauthz-tunnel".to_owned()).into_iter().collect();
    let changes = OkHttpResponse {
        headers: headers.iter().map(header).collect(),
        headers_to_remove,
        ..<_>::default()
    };
    CheckResponse {
        http_response: Some(HttpResponse::OkResponse(changes)),
        dynamic_metadata: metadata
            .first()
            .map(|_| Struct { fields: metadata.iter().map(field).collect() }),
        ..<_>::default()
    }
}

impl Empty {
    fn new() -> Self {
        let Ok(cluster) = std::env::var(CLUSTER_VARIABLE) else {
            return Self { connect: allow(&[], &[]), request: allow(&[], &[]) };
        };
        let (ticket, bearer) = ("t".repeat(TICKET_BYTES), format!("Bearer {KEY}"));
        Self {
            connect: allow(
                &[("x-ezauthz-cluster", "ezauthz_tunnels_1800s")],
                &[("ezauthz_delivery", "egress-connect"), ("ezauthz_tunnel", &ticket)],
            ),
            request: allow(
                &[("x-ezauthz-cluster", &cluster), ("authorization", &bearer)],
                &[("ezauthz_delivery", "egress-request"), ("ezauthz_scrub", "on")],
            ),
        }
    }
}

#[tonic::async_trait]
impl Authorization for Empty {
    async fn check(&self, call: Request<CheckRequest>) -> tonic::Result<Response<CheckResponse>> {
        let http = call.into_inner().attributes.and_then(|all| all.request?.http);
        let is_connect = http.is_some_and(|http| http.method == "CONNECT");
        Ok(Response::new(if is_connect { &self.connect } else { &self.request }.clone()))
    }
}

#[tonic::async_trait]
impl ExternalProcessor for Empty {
    type ProcessStream = BoxStream<'static, tonic::Result<ProcessingResponse>>;

    async fn process(
        &self,
        call: Request<Streaming<ProcessingRequest>>,
    ) -> tonic::Result<Response<Self::ProcessStream>> {
        let answer = |event: ProcessingRequest| match event.request {
            Some(Event::RequestHeaders(_)) => Answer::RequestHeaders(<_>::default()),
            Some(Event::ResponseHeaders(_)) => Answer::ResponseHeaders(<_>::default()),
            Some(Event::ResponseBody(HttpBody { body, end_of_stream, .. })) => {
                let streamed = StreamedBodyResponse { body, end_of_stream, ..<_>::default() };
                let body_mutation =
                    Some(BodyMutation { mutation: Some(Mutation::StreamedResponse(streamed)) });
                Answer::ResponseBody(BodyResponse {
                    response: Some(CommonResponse { body_mutation, ..<_>::default() }),
                })
            }
            _ => Answer::ResponseTrailers(<_>::default()),
        };
        let reply =
            move |event| ProcessingResponse { response: Some(answer(event)), ..<_>::default() };
        Ok(Response::new(call.into_inner().map_ok(reply).boxed()))
    }
}

#[tokio::main]
pub async fn serve(address: &str) {
    let server = tonic::transport::Server::builder()
        .add_service(AuthorizationServer::new(Empty::new()))
        .add_service(ExternalProcessorServer::new(Empty::new()));
    server.serve(address.parse().unwrap()).await.unwrap();
}
