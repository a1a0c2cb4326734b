//! The adapter for the gRPC service `ezoidc.v1.Variables`.

use super::rest;
use crate::model::decision::{Decision, Outcome, Released};
use crate::model::refusal::{Reason, Refusal};
use crate::model::request::{Params, RequestId, VariablesCall, memory};
use crate::server::decider::Decider;
use crate::server::envoy::structs::{decoded_bytes, object};
use crate::server::reply::grpc_code;
use crate::server::transport::body;
use axum::extract::{Request, State};
use axum::middleware::Next;
use axum::response::Response;
use prost::Message;
use proto::variables_server::{Variables, VariablesServer};
use proto::{GetVariablesRequest, GetVariablesResponse, Variable};
use tonic::metadata::{AsciiMetadataKey, MetadataMap};

#[allow(clippy::pedantic, clippy::restriction, reason = "generated")]
pub mod proto {
    tonic::include_proto!("ezoidc.v1");
}

pub const DESCRIPTORS: &[u8] = include_bytes!(concat!(env!("OUT_DIR"), "/variables.binpb"));
pub const SERVICE: &str = proto::variables_server::SERVICE_NAME;

const API: &str = "grpc";
/// Lower than the REST limit, because protobuf is decoded before the caller is authenticated.
const MAX_MESSAGE_BYTES: usize = 1 << 20;

pub fn routes(decider: Decider) -> axum::Router {
    let service = axum::Router::new()
        .route_service(&format!("/{SERVICE}/{{method}}"), VariablesServer::new(decider.clone()));
    service.route_layer(axum::middleware::from_fn_with_state(decider, read_first))
}

/// Middleware that buffers the message under limits on size, time and memory. tonic limits only
/// size.
async fn read_first(State(decider): State<Decider>, request: Request, next: Next) -> Response {
    let (head, body) = request.into_parts();
    let too_large = || Reason::TooLarge.because("the message is larger than 1 MiB");
    let read = body::read_whole(body, MAX_MESSAGE_BYTES, too_large).await;
    match read.and_then(|bytes| memory::hold(decoded_bytes(&bytes)).map(|()| bytes)) {
        Ok(bytes) => next.run(Request::from_parts(head, bytes.into())).await,
        Err(refusal) => refuse(&decider, &refusal),
    }
}

/// Logs and refuses a call without decoding it.
pub fn refuse(decider: &Decider, refusal: &Refusal) -> Response {
    status(&decider.report_unread(API, refusal), refusal).into_http()
}

#[tonic::async_trait]
impl Variables for Decider {
    async fn get_variables(
        &self,
        request: tonic::Request<GetVariablesRequest>,
    ) -> tonic::Result<tonic::Response<GetVariablesResponse>> {
        let id = RequestId::generate();
        let (metadata, extensions, message) = request.into_parts();
        let size = message.encoded_len();
        let params = Params::Object {
            fields: object(message.params.unwrap_or_default()).into(),
            names: message.names.into(),
            size,
        };
        let headers = metadata.into_headers();
        let call = VariablesCall {
            authorization: rest::authorization(&headers),
            params,
            peer: extensions.get().copied(),
        };
        let Decision { outcome, record } = self.variables(API, &id, call, &headers).await;
        let mut reply = match outcome {
            Outcome::Variables(released) => {
                let variables =
                    released.into_iter().map(|Released { name, value, export, redact }| Variable {
                        name: name.to_string(),
                        value: value.expose().to_string(),
                        export: export.as_deref().unwrap_or_default().to_owned(),
                        redact,
                    });
                let message = GetVariablesResponse {
                    variables: variables.collect(),
                    unavailable: record.unavailable.iter().map(ToString::to_string).collect(),
                };
                Ok(tonic::Response::from_parts(identified(&id), message, tonic::Extensions::new()))
            }
            Outcome::Refuse(refusal) => Err(status(&id, &refusal)),
            Outcome::Allow(_) => {
                Err(status(&id, &Refusal::internal("a Variables call gave no variables")))
            }
        };
        let metadata =
            reply.as_mut().map_or_else(tonic::Status::metadata_mut, tonic::Response::metadata_mut);
        for (name, value) in record.reply_headers {
            if let (Ok(name), Ok(value)) = (name.parse::<AsciiMetadataKey>(), value.parse()) {
                metadata.insert(name, value);
            }
        }
        reply
    }
}

fn identified(id: &RequestId) -> MetadataMap {
    let mut metadata = MetadataMap::new();
    if let Ok(id) = id.as_str().parse() {
        metadata.insert("x-request-id", id);
    }
    metadata
}

fn status(id: &RequestId, refusal: &Refusal) -> tonic::Status {
    let reason = refusal.reason.code();
    let mut metadata = identified(id);
    metadata.insert("reason", tonic::metadata::MetadataValue::from_static(reason));
    let message = format!("{reason}: {}", refusal.summary());
    tonic::Status::with_metadata(grpc_code(refusal.reason.status()), message, metadata)
}
