//! Envoy's `Authorization/Check`.
//!
//! Envoy allows on an empty response, and can be set to allow on a gRPC error. So every call,
//! even one that cannot be decoded, gets a response that allows or denies in so many words.

use super::reply::{Reply, grpc_code};
use super::{Decider, refuse_unread};
use crate::decision::{Outcome, Reason, Refusal, Upstream};
use crate::request::{Body, Incoming, RequestId};
use axum::extract::{Request, State};
use axum::response::{IntoResponse, Response};
use envoy_types::pb::envoy::config::core::v3::{HeaderValue, HeaderValueOption, address::Address};
use envoy_types::pb::envoy::service::auth::v3::attribute_context::HttpRequest;
use envoy_types::pb::envoy::service::auth::v3::authorization_server::SERVICE_NAME;
use envoy_types::pb::envoy::service::auth::v3::check_response::HttpResponse;
use envoy_types::pb::envoy::service::auth::v3::{
    AttributeContext, CheckRequest, CheckResponse, DeniedHttpResponse, OkHttpResponse,
};
use envoy_types::pb::envoy::r#type::v3::HttpStatus;
use envoy_types::pb::google::rpc::Status;
use std::collections::HashMap;
use std::convert::Infallible;
use std::future::ready;
use tonic::server::Grpc;
use tonic_prost::ProstCodec;

/// Envoy's protos and their imports, for reflection. `tests/descriptors.rs` keeps it current.
pub const DESCRIPTORS: &[u8] = include_bytes!("../../proto/envoy_ext_authz.binpb");
pub const SERVICE: &str = SERVICE_NAME;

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
        async move { Ok(tonic::Response::new(check(decider, request.into_inner()).await)) }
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
    let denial = unread(&refusal);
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

fn unread(refusal: &Refusal) -> CheckResponse {
    let id = RequestId::generate();
    refuse_unread("check", &id, refusal);
    deny(Reply::refusal(&id, refusal))
}

async fn check(decider: &Decider, request: CheckRequest) -> CheckResponse {
    let Some((id, incoming)) = request.attributes.and_then(incoming) else {
        return unread(&Reason::BadRequest.because("the Check describes no HTTP request"));
    };
    match decider.check(&id, incoming).await.outcome {
        Outcome::Allow(upstream) => allow(upstream),
        Outcome::Variables(released) => deny(Reply::variables(&id, &released)),
        Outcome::Refuse(refusal) => deny(Reply::refusal(&id, &refusal)),
    }
}

fn incoming(attributes: AttributeContext) -> Option<(RequestId, Incoming)> {
    let HttpRequest {
        id,
        method,
        headers,
        header_map,
        path,
        host,
        scheme,
        body,
        raw_body,
        size,
        ..
    } = attributes.request?.http?;
    let raw = header_map.into_iter().flat_map(|map| map.headers).map(|header| {
        (
            header.key,
            if header.raw_value.is_empty() {
                header.value
            } else {
                String::from_utf8_lossy(&header.raw_value).into_owned()
            },
        )
    });
    let headers = joined(headers, raw);
    let header = |name| headers.get(name).map(String::as_str);
    let id = header("x-request-id")
        .into_iter()
        .chain([id.as_str()])
        .find_map(RequestId::adopt)
        .unwrap_or_else(RequestId::generate);

    let bytes = if raw_body.is_empty() { body.into_bytes() } else { raw_body };
    let announced = size > 0
        || header("transfer-encoding").is_some()
        || header("content-length").is_some_and(|length| length != "0");
    let body = match (header("x-envoy-auth-partial-body"), bytes.is_empty()) {
        (Some("true"), _) => Body::Partial,
        (None, true) if announced => Body::Withheld,
        (_, true) => Body::Empty,
        (_, false) => Body::Whole(bytes.into()),
    };
    let peer = attributes.source.and_then(|source| match source.address?.address? {
        Address::SocketAddress(socket) => socket.address.parse().ok(),
        Address::Pipe(_) | Address::EnvoyInternalAddress(_) => None,
    });
    Some((
        id,
        Incoming {
            method,
            scheme,
            authority: host,
            target: path,
            headers,
            body,
            peer,
            extensions: attributes.context_extensions,
        },
    ))
}

/// Headers by lower-case name. Envoy fills `plain`, or with `encode_raw_headers` sends `raw`.
fn joined(
    mut plain: HashMap<String, String>,
    raw: impl Iterator<Item = (String, String)>,
) -> HashMap<String, String> {
    let mixed_case: Vec<_> =
        plain.extract_if(|name, _| name.bytes().any(|byte| byte.is_ascii_uppercase())).collect();
    for (name, value) in mixed_case.into_iter().chain(raw) {
        let name = name.to_ascii_lowercase();
        let separator = if name == "cookie" { "; " } else { "," };
        plain.entry(name).and_modify(|held| held.extend([separator, &value])).or_insert(value);
    }
    plain
}

/// With `append` unset, Envoy replaces every copy of the header.
fn header(name: &str, value: String) -> HeaderValueOption {
    HeaderValueOption {
        header: Some(HeaderValue { key: name.to_owned(), value, ..HeaderValue::default() }),
        ..HeaderValueOption::default()
    }
}

fn allow(upstream: Upstream) -> CheckResponse {
    let headers =
        upstream.set.iter().map(|(name, value)| header(name, value.expose().to_string())).collect();
    let changes =
        OkHttpResponse { headers, headers_to_remove: upstream.remove, ..OkHttpResponse::default() };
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
        headers: reply.headers.into_iter().map(|(name, value)| header(name, value)).collect(),
        body: reply.body,
    };
    let status = Status { code: grpc_code(reply.status).into(), ..Status::default() };
    CheckResponse {
        status: Some(status),
        dynamic_metadata: None,
        http_response: Some(HttpResponse::DeniedResponse(denial)),
    }
}
