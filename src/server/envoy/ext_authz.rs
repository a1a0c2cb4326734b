//! The adapter for Envoy's `ext_authz` gRPC method, `Authorization/Check`.
//!
//! Envoy allows on an empty response, and can be set to allow on a gRPC error. So every call, even
//! one that tonic cannot decode, gets an explicit allow or denial.

use super::attributes::incoming;
use super::ext_proc;
use super::headers::{header, replacing};
use super::{egress, forwarding, names, scrubber};
use crate::audit::{Observation, Parent};
use crate::base::format::aws_signature::AwsSignature;
use crate::base::telemetry::logs::clip;
use crate::model::decision::{Decision, Outcome, RequestEdits};
use crate::model::refusal::{Reason, Refusal};
use crate::model::request::{Incoming, RequestId, pairs};
use crate::server::decider::{Decider, catch_panic, check};
use crate::server::grpc_caller;
use crate::server::reply::{Reply, grpc_code};
use crate::server::transport::{body, unary};
use axum::response::Response;
use envoy_types::pb::envoy::config::core::v3::HeaderValueOption;
use envoy_types::pb::envoy::config::core::v3::QueryParameter;
use envoy_types::pb::envoy::service::auth::v3::authorization_server::{
    Authorization, AuthorizationServer, SERVICE_NAME,
};
use envoy_types::pb::envoy::service::auth::v3::check_response::HttpResponse;
use envoy_types::pb::envoy::service::auth::v3::{
    CheckRequest, CheckResponse, DeniedHttpResponse, OkHttpResponse,
};
use envoy_types::pb::envoy::r#type::v3::HttpStatus;
use envoy_types::pb::google::protobuf;
use envoy_types::pb::google::rpc::Status;
use http::Request;
use http_body_util::Full;
use prost::Message;
use std::panic::{AssertUnwindSafe, catch_unwind};
use std::sync::Arc;

/// Envoy's protos and their imports, for reflection. `tests/it/descriptors.rs` keeps it current.
pub const DESCRIPTORS: &[u8] = include_bytes!("../../../proto/envoy_ext_authz.binpb");
pub const SERVICE: &str = SERVICE_NAME;

const API: &str = "check";
/// Room for the largest `params` and the headers beside them, and for gRPC's prefix of five bytes.
const MAX_BODY_BYTES: usize = (16 << 20) + 5;

/// Whether this is a Check, by gRPC's exact method and path. The match is strict because a gRPC
/// denial has HTTP status 200, which a forward-auth proxy would take for an allow.
pub fn is_check<B>(request: &Request<B>) -> bool {
    let method = request.uri().path().strip_prefix('/').and_then(|path| path.strip_prefix(SERVICE));
    method == Some("/Check") && request.method() == http::Method::POST
}

/// Lets tonic serve the call, and turns each way in which that can fail into a denial.
pub async fn answer(decider: Arc<Decider>, request: Request<hyper::body::Incoming>) -> Response {
    let serving = async {
        let (head, body) = request.into_parts();
        // tonic bounds a message's size, but not its read time or the memory of all messages.
        let message = body::read_whole(body, MAX_BODY_BYTES, too_large).await?;
        let server = AuthorizationServer::from_arc(decider.clone())
            .max_decoding_message_size(MAX_BODY_BYTES);
        unary::call(server, Request::from_parts(head, Full::new(message))).await.map_err(refusal_of)
    };
    serving.await.unwrap_or_else(|refusal| refuse(&decider, refusal))
}

pub fn refuse(decider: &Decider, refusal: Refusal) -> Response {
    // If reporting caused the panic that led here, it may panic again.
    let denial = catch_unwind(AssertUnwindSafe(|| deny_unread(decider, refusal)));
    unary::response(denial.unwrap_or_else(|_| {
        deny(Reply::standard(&RequestId::generate(), &Refusal::internal("a panic")))
    }))
}

fn too_large() -> Refusal {
    Reason::TooLarge.because("the request is too large").detail("a Check may be 16 MiB at most")
}

fn refusal_of(failure: unary::Failure) -> Refusal {
    match failure {
        unary::Failure::Panic => Refusal::internal("a panic"),
        unary::Failure::Status(status) if status.code() == tonic::Code::OutOfRange => too_large(),
        unary::Failure::Status(status) => Reason::BadRequest
            .because("the request cannot be read")
            .detail(format!("the Check cannot be decoded: {}", clip(status.message(), 200))),
    }
}

/// Reports and denies a Check that has no request to decide on.
fn deny_unread(decider: &Decider, refusal: Refusal) -> CheckResponse {
    respond(
        decider,
        decider.start(API, || None),
        &RequestId::generate(),
        refusal.into(),
        Client::default(),
    )
}

#[tonic::async_trait]
impl Authorization for Decider {
    async fn check(
        &self,
        request: tonic::Request<CheckRequest>,
    ) -> tonic::Result<tonic::Response<CheckResponse>> {
        let (metadata, _, CheckRequest { attributes }) = request.into_parts();
        let Some((id, mut incoming)) = attributes.and_then(incoming) else {
            let refusal =
                Reason::BadRequest.because("the Check describes no request or connection");
            return Ok(deny_unread(self, refusal).into());
        };
        // The parent span is Envoy's span for the Check if it traces, or else the client's.
        let observation = self.start(API, || {
            let of_client = || Parent::read(|name| incoming.headers.get(name).map(String::as_str));
            Parent::of_headers(metadata.as_ref()).or_else(of_client)
        });
        let is_grpc = grpc_caller::is_grpc_request(&incoming);
        let hop = incoming.egress_hop();
        hop.inspect(|hop| egress::prepare(&mut incoming, *hop, &observation.snapshot));
        let refusals = hop.map_or(Refusals::Plain, |_| Refusals::for_program(&incoming));
        let client = Client { is_grpc, is_managed: incoming.is_managed(), refusals };
        let decision =
            catch_panic(std::pin::pin!(check(&observation, &id, incoming, is_grpc))).await;
        // This is no decision yet, so it is neither logged nor counted.
        if matches!(decision.outcome.cause(), Some((Reason::BodyNeeded, _))) {
            return Ok(forwarding::ask_for_body().into());
        }
        Ok(respond(self, observation, &id, decision, client).into())
    }
}

#[derive(Clone, Copy, Default)]
struct Client {
    /// Whether Envoy's client speaks gRPC.
    is_grpc: bool,
    /// Whether ezauthz configures this Envoy.
    is_managed: bool,
    refusals: Refusals,
}

/// The form of a refusal. On the egress proxy, the client is a program that does not know of us.
#[derive(Clone, Copy, Default)]
enum Refusals {
    #[default]
    Plain,
    Identified,
    AwsXml {
        is_s3: bool,
    },
}

impl Refusals {
    fn for_program(incoming: &Incoming) -> Self {
        let header = |name: &str| incoming.headers.get(name).map_or("", String::as_str);
        let is_form = header("content-type").starts_with("application/x-www-form-urlencoded");
        match AwsSignature::parse(header("authorization")).map(|signature| signature.is_for_s3()) {
            Some(is_s3) if is_s3 || is_form => Self::AwsXml { is_s3 },
            _ => Self::Identified,
        }
    }
}

fn respond(
    decider: &Decider,
    observation: Observation,
    id: &RequestId,
    decision: Decision,
    Client { is_grpc, is_managed, refusals }: Client,
) -> CheckResponse {
    let subject = decision.record.subject.as_deref().or(decision.record.consumer.as_deref());
    let described = [
        ("decision_id", Some(String::from(observation.id))),
        ("subject", subject.map(str::to_owned)),
        ("reason", Some(decision.outcome.reason_code().to_owned())),
    ];
    let can_revoke = observation.snapshot.server_settings.store.is_some();
    decider.audit.finish(observation, id, &decision);
    let Decision { outcome, mut record } = decision;
    record.metadata.retain(|key, _| !names::is_own_metadata(key));
    if is_managed {
        forwarding::describe(id, &mut record);
    }
    let mut always = std::mem::take(&mut record.reply_headers);
    let edited = |mut reply: Reply| {
        record
            .response_edits
            .iter()
            .for_each(|edits| edits.apply(reply.status, &mut reply.headers));
        reply
    };
    let response = match outcome {
        Outcome::Allow(mut upstream) => {
            let owners =
                if can_revoke { std::mem::take(&mut upstream.stream_owners) } else { Vec::new() };
            if !upstream.slot_requests.is_empty() || !owners.is_empty() {
                let route = record.route.as_deref().unwrap_or_default();
                let slot_requests = std::mem::take(&mut upstream.slot_requests);
                let ticket = ext_proc::ticket(id, route, slot_requests, owners, is_grpc);
                record.metadata.insert(names::TICKET.to_owned(), ticket);
            }
            if !upstream.injected.is_empty() {
                let injected = std::mem::take(&mut upstream.injected);
                let ticket = scrubber::ticket(id, record.route.clone(), injected);
                record.metadata.insert(names::SCRUBBING.to_owned(), ticket.into());
            }
            // Envoy adds these headers after it has made the edits, which must have the last word.
            for edits in record.response_edits.iter().filter(|edits| edits.statuses.is_none()) {
                always.retain(|(name, _)| !edits.replace(name));
            }
            let own =
                upstream.forwarding.take().map(|to| forwarding::cluster_header(&to, &mut record));
            allow(upstream, own, always)
        }
        Outcome::Variables(released) => {
            deny(edited(Reply::variables(id, &released, &[], None).with(always)))
        }
        Outcome::Refuse(refusal) => {
            // A denial's `X-Request-Id` is the log's, whatever `request-id` would return.
            always.retain(|(name, _)| name != "x-request-id");
            let reply = match refusals {
                Refusals::Plain => Reply::refusal(id, refusal),
                Refusals::Identified => Reply::identified(id, refusal),
                Refusals::AwsXml { is_s3 } => Reply::identified_for_aws(id, refusal, is_s3),
            };
            deny(edited(reply.with(always)))
        }
    };
    let mut metadata = to_struct(record.metadata);
    for (key, text) in described.into_iter().filter_map(|(key, text)| Some((key, text?))) {
        // Keep the policy's value if it set the same key.
        let kind = Some(protobuf::value::Kind::StringValue(text));
        metadata.fields.entry(key.to_owned()).or_insert(protobuf::Value { kind });
    }
    CheckResponse { dynamic_metadata: Some(metadata), ..response }
}

fn to_struct(fields: serde_json::Map<String, serde_json::Value>) -> protobuf::Struct {
    let convert = |(key, value)| {
        let kind = match value {
            serde_json::Value::String(text) => Some(protobuf::value::Kind::StringValue(text)),
            // Envoy's crate has a `Value` type of its own, with the same encoding.
            other => {
                protobuf::Value::decode(super::structs::from_json(other).encode_to_vec().as_slice())
                    .ok()?
                    .kind
            }
        };
        Some((key, protobuf::Value { kind }))
    };
    protobuf::Struct { fields: fields.into_iter().filter_map(convert).collect() }
}

fn allow(
    upstream: RequestEdits,
    own_headers: Option<HeaderValueOption>,
    reply_headers: Vec<(String, String)>,
) -> CheckResponse {
    let headers =
        upstream.set.iter().map(|(name, value)| header(name, String::from(&**value.expose())));
    // Set `:path`, since Envoy's own parameter removal sorts and re-encodes the other parameters.
    let headers = headers.chain(upstream.target.map(|target| header(":path", target)));
    // Envoy does not escape the query parameters that it sets.
    let parameter = |(name, text): &(String, String)| {
        let (key, value) = pairs::escaped_parameter(name, text);
        QueryParameter { key, value }
    };
    let added = upstream.response_headers.into_iter().map(|(name, value)| header(&name, value));
    let own = reply_headers.into_iter().map(|(name, value)| {
        let option = header(&name, value);
        if name == "set-cookie" || name == "vary" { option } else { replacing(option) }
    });
    let changes = OkHttpResponse {
        headers: headers.chain(own_headers).collect(),
        headers_to_remove: upstream.remove,
        response_headers_to_add: added.chain(own).collect(),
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

/// Sends `reply` to the client. Envoy decides by the gRPC `status.code` alone, so that is never OK,
/// even for a reply with HTTP status 200.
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
