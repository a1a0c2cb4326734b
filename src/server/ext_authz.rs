//! Envoy's `Authorization/Check`.
//!
//! Envoy allows on an empty response, and can be set to allow on a gRPC error. So every call,
//! even one that cannot be decoded, gets a response that allows or denies in so many words.

use super::attributes::incoming;
use super::reply::{Reply, grpc_code};
use super::{Decider, ext_proc, unless_it_panics};
use crate::decision::{self, Decision, Outcome, Reason, Refusal, Upstream};
use crate::observe::{Observation, Parent};
use crate::request::{RequestId, pairs};
use axum::extract::{Request, State};
use axum::response::{IntoResponse, Response};
use envoy_types::pb::envoy::config::core::v3::header_value_option::HeaderAppendAction;
use envoy_types::pb::envoy::config::core::v3::{HeaderValue, HeaderValueOption, QueryParameter};
use envoy_types::pb::envoy::service::auth::v3::authorization_server::SERVICE_NAME;
use envoy_types::pb::envoy::service::auth::v3::check_response::HttpResponse;
use envoy_types::pb::envoy::service::auth::v3::{
    CheckRequest, CheckResponse, DeniedHttpResponse, OkHttpResponse,
};
use envoy_types::pb::envoy::r#type::v3::HttpStatus;
use envoy_types::pb::google::protobuf;
use envoy_types::pb::google::rpc::Status;
use prost::Message;
use std::convert::Infallible;
use std::future::ready;
use tonic::server::Grpc;
use tonic_prost::ProstCodec;

/// Envoy's protos and their imports, for reflection. `tests/descriptors.rs` keeps it current.
pub const DESCRIPTORS: &[u8] = include_bytes!("../../proto/envoy_ext_authz.binpb");
pub const SERVICE: &str = SERVICE_NAME;

const API: &str = "check";
/// Room for the largest `params`, and the headers beside them.
const MAX_MESSAGE_BYTES: usize = 16 << 20;

pub fn routes(decider: Decider) -> axum::Router {
    axum::Router::new()
        .route(&format!("/{SERVICE}/Check"), axum::routing::post(handle))
        .with_state(decider)
}

async fn handle(State(decider): State<Decider>, request: Request) -> Response {
    let deciding = tower::service_fn(|request: tonic::Request<CheckRequest>| {
        let decider = &decider;
        async move { Ok(tonic::Response::new(Box::pin(check(decider, request)).await)) }
    });
    let response = Grpc::new(ProstCodec::default())
        .max_decoding_message_size(MAX_MESSAGE_BYTES)
        .unary(deciding, request)
        .await;
    // Only a failed call has its status among the headers.
    let Some(failure) = tonic::Status::from_header_map(response.headers()) else {
        return response.into_response();
    };
    let refusal = match failure.code() {
        tonic::Code::OutOfRange => Reason::TooLarge
            .because("the request is too large")
            .detail("a Check may be 16 MiB at most"),
        code => Reason::BadRequest
            .because("the request cannot be read")
            .detail(format!("the Check cannot be decoded: {code:?}")),
    };
    let denial = unread(&decider, &refusal);
    let denying =
        tower::service_fn(|_: tonic::Request<()>| ready(Ok(tonic::Response::new(denial.clone()))));
    let empty_message =
        http_body_util::StreamBody::new(futures_util::stream::iter([Ok::<_, Infallible>(
            hyper::body::Frame::data(&[0_u8; 5][..]),
        )]));
    Grpc::new(ProstCodec::default())
        .unary(denying, http::Request::new(empty_message))
        .await
        .into_response()
}

fn unread(decider: &Decider, refusal: &Refusal) -> CheckResponse {
    let (id, observation) = (RequestId::generate(), decider.start(API, || None));
    respond(decider, observation, &id, refusal.clone().into())
}

async fn check(decider: &Decider, request: tonic::Request<CheckRequest>) -> CheckResponse {
    let (metadata, _, request) = request.into_parts();
    let Some((id, incoming)) = request.attributes.and_then(incoming) else {
        return unread(decider, &Reason::BadRequest.because("the Check describes no HTTP request"));
    };
    // Envoy's own span for the Check, if it traces. Else the client's.
    let observation = decider.start(API, || {
        let of_client = || Parent::read(|name| incoming.headers.get(name).map(String::as_str));
        Parent::of_headers(metadata.as_ref()).or_else(of_client)
    });
    let decision = unless_it_panics(super::check(&observation, &id, incoming)).await;
    respond(decider, observation, &id, decision)
}

fn respond(
    decider: &Decider,
    observation: Observation,
    id: &RequestId,
    decision: Decision,
) -> CheckResponse {
    let described = [
        ("decision_id", Some(observation.id.to_string())),
        (
            "subject",
            decision
                .record
                .subject
                .as_ref()
                .or(decision.record.consumer.as_ref())
                .map(ToString::to_string),
        ),
        ("reason", Some(decision.outcome.reason_code().to_owned())),
    ];
    decider.observers.finish(observation, id, &decision);
    let Decision { outcome, mut record } = decision;
    let always = std::mem::take(&mut record.reply_headers);
    let response = match outcome {
        Outcome::Allow(mut upstream) => {
            if !upstream.claims.is_empty() {
                let ticket = ext_proc::ticket(
                    id,
                    record.route.as_deref().unwrap_or_default(),
                    std::mem::take(&mut upstream.claims),
                );
                record.metadata.insert(ext_proc::METADATA_KEY.to_owned(), ticket);
            }
            allow(upstream, always)
        }
        Outcome::Variables(released) => deny(Reply::variables(id, &released).with(always)),
        Outcome::Refuse(refusal) => deny(Reply::refusal(id, &refusal).with(always)),
        Outcome::Respond(decision::Response { status, headers, body, .. }) => {
            deny(Reply { status, headers, body }.with(always))
        }
    };
    // Envoy's crate has a `Struct` type of its own, with the same encoding.
    let own = super::structs::from_object(record.metadata).encode_to_vec();
    let mut metadata = protobuf::Struct::decode(own.as_slice()).unwrap_or_default();
    for (key, text) in described.into_iter().filter_map(|(key, text)| Some((key, text?))) {
        // A policy's own value for one of these stays.
        let kind = Some(protobuf::value::Kind::StringValue(text));
        metadata.fields.entry(key.to_owned()).or_insert(protobuf::Value { kind });
    }
    CheckResponse { dynamic_metadata: Some(metadata), ..response }
}

/// With `append` unset, Envoy replaces every copy of the header.
pub fn header(name: &str, value: String) -> HeaderValueOption {
    HeaderValueOption {
        header: Some(HeaderValue { key: name.to_owned(), value, ..HeaderValue::default() }),
        ..HeaderValueOption::default()
    }
}

/// For a header of a response, where Envoy would otherwise keep the upstream's beside ours.
pub fn replacing(option: HeaderValueOption) -> HeaderValueOption {
    HeaderValueOption { append_action: HeaderAppendAction::OverwriteIfExistsOrAdd.into(), ..option }
}

fn allow(upstream: Upstream, reply_headers: Vec<(String, String)>) -> CheckResponse {
    let headers = upstream.set.iter().map(|(name, value)| header(name, value.expose().to_string()));
    // Envoy's own way of removing a parameter sorts and respells the others.
    let headers = headers.chain(upstream.target.map(|target| header(":path", target))).collect();
    // Envoy writes a query parameter as it gets it.
    let parameter = |(name, text): &(String, String)| {
        let (key, value) = pairs::escaped_parameter(name, text);
        QueryParameter { key, value }
    };
    let changes = OkHttpResponse {
        headers,
        headers_to_remove: upstream.remove,
        response_headers_to_add: upstream
            .response_headers
            .into_iter()
            .map(|(name, value)| header(&name, value))
            .chain(reply_headers.into_iter().map(|(name, value)| {
                if name == "set-cookie" {
                    header(&name, value)
                } else {
                    replacing(header(&name, value))
                }
            }))
            .collect(),
        query_parameters_to_set: upstream.query_set.iter().map(parameter).collect(),
        query_parameters_to_remove: upstream.query_remove,
        ..OkHttpResponse::default()
    };
    CheckResponse {
        status: Some(Status::default()),
        dynamic_metadata: None,
        http_response: Some(HttpResponse::OkResponse(changes)),
    }
}

/// Only `status.code` decides, so a reply with HTTP status 200 also has a code that is not OK.
fn deny(reply: Reply) -> CheckResponse {
    let denial = DeniedHttpResponse {
        status: Some(HttpStatus { code: reply.status.as_u16().into() }),
        headers: reply.headers.into_iter().map(|(name, value)| header(&name, value)).collect(),
        body: reply.body,
    };
    let status = Status { code: grpc_code(reply.status).into(), ..Status::default() };
    CheckResponse {
        status: Some(status),
        dynamic_metadata: None,
        http_response: Some(HttpResponse::DeniedResponse(denial)),
    }
}
