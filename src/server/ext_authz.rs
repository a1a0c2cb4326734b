//! Envoy's `Authorization/Check`.
//!
//! Envoy allows on an empty response, and can be set to allow on a gRPC error. So every call,
//! even one that cannot be decoded, gets a response that allows or denies in so many words.

use super::attributes::incoming;
use super::reply::{Reply, grpc_code};
use super::{Decider, body, ext_proc, unless_it_panics};
use crate::decision::{Decision, Outcome, Upstream};
use crate::observe::{Observation, Parent};
use crate::refusal::{self, Reason, Refusal};
use crate::request::{Incoming, RequestId, pairs};
use axum::response::Response;
use bytes::Bytes;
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
use http::HeaderMap;
use http_body_util::StreamBody;
use hyper::body::Frame;
use prost::Message;
use std::convert::Infallible;

/// Envoy's protos and their imports, for reflection. `tests/descriptors.rs` keeps it current.
pub const DESCRIPTORS: &[u8] = include_bytes!("../../proto/envoy_ext_authz.binpb");
pub const SERVICE: &str = SERVICE_NAME;

const API: &str = "check";
/// Room for the largest `params`, and the headers beside them.
const MAX_MESSAGE_BYTES: usize = 16 << 20;
/// Before a gRPC message: whether it is compressed, and its length.
const FRAME_BYTES: usize = 5;

pub fn is_check<B>(request: &http::Request<B>) -> bool {
    let method = request.uri().path().strip_prefix('/').and_then(|path| path.strip_prefix(SERVICE));
    method == Some("/Check") && request.method() == http::Method::POST
}

/// Frames the one message each way itself: a router and tonic would cost as much as the decision.
pub async fn handle(decider: &Decider, request: http::Request<hyper::body::Incoming>) -> Response {
    let (head, body) = request.into_parts();
    let too_large = || {
        Reason::TooLarge.because("the request is too large").detail("a Check may be 16 MiB at most")
    };
    let read = body::read(body, &body::PROXY, FRAME_BYTES + MAX_MESSAGE_BYTES, too_large).await;
    let answer = match read.and_then(|(frame, share)| Ok((decode(&frame)?, share))) {
        Ok(((id, incoming), _share)) => {
            // Envoy's own span for the Check, if it traces. Else the client's.
            let observation = decider.start(API, || {
                let of_client =
                    || Parent::read(|name| incoming.headers.get(name).map(String::as_str));
                Parent::of_headers(&head.headers).or_else(of_client)
            });
            let decision =
                unless_it_panics(std::pin::pin!(super::check(&observation, &id, incoming))).await;
            respond(decider, observation, &id, decision)
        }
        Err(refusal) => {
            respond(decider, decider.start(API, || None), &RequestId::generate(), refusal.into())
        }
    };
    encode(&answer)
}

fn decode(frame: &[u8]) -> Result<(RequestId, Incoming), Refusal> {
    let unreadable = |why| {
        let detail = format!("the Check cannot be decoded: {why}");
        Reason::BadRequest.because("the request cannot be read").detail(detail)
    };
    let message = match frame.split_first_chunk::<FRAME_BYTES>() {
        Some(([0, length @ ..], rest)) => rest.get(..u32::from_be_bytes(*length) as usize),
        Some(_) => return Err(unreadable("it is compressed, or is not gRPC")),
        None => None,
    };
    let request = CheckRequest::decode(message.ok_or_else(|| unreadable("it is cut short"))?);
    let described = request
        .map_err(|_| unreadable("it is not a `CheckRequest`"))?
        .attributes
        .and_then(incoming);
    described.ok_or_else(|| Reason::BadRequest.because("the Check describes no HTTP request"))
}

fn encode(answer: &CheckResponse) -> Response {
    let mut frame = Vec::with_capacity(512);
    frame.extend([0; FRAME_BYTES]);
    // A `Vec` has room for anything.
    let _ = answer.encode(&mut frame);
    if let Some(([_, length @ ..], message)) = frame.split_first_chunk_mut::<FRAME_BYTES>() {
        *length = u32::try_from(message.len()).unwrap_or(u32::MAX).to_be_bytes();
    }
    let trailers =
        HeaderMap::from_iter([(tonic::Status::GRPC_STATUS, http::HeaderValue::from_static("0"))]);
    let frames =
        [Frame::data(Bytes::from(frame)), Frame::trailers(trailers)].map(Ok::<_, Infallible>);
    let mut response =
        Response::new(axum::body::Body::new(StreamBody::new(futures_util::stream::iter(frames))));
    response.headers_mut().insert(http::header::CONTENT_TYPE, tonic::metadata::GRPC_CONTENT_TYPE);
    response
}

fn respond(
    decider: &Decider,
    observation: Observation,
    id: &RequestId,
    decision: Decision,
) -> CheckResponse {
    let described = [
        ("decision_id", Some(String::from(observation.id))),
        (
            "subject",
            decision
                .record
                .subject
                .as_ref()
                .or(decision.record.consumer.as_ref())
                .map(|name| String::from(&**name)),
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
        Outcome::Respond(refusal::Response { status, headers, body, .. }) => {
            deny(Reply { status, headers, body }.with(always))
        }
    };
    // Envoy's crate has a `Struct` type of its own, with the same encoding.
    let own = Some(record.metadata).filter(|own| !own.is_empty()).map(super::structs::from_object);
    let own = own.and_then(|own| protobuf::Struct::decode(own.encode_to_vec().as_slice()).ok());
    let mut metadata = own.unwrap_or_default();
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
    let headers =
        upstream.set.iter().map(|(name, value)| header(name, String::from(&**value.expose())));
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
