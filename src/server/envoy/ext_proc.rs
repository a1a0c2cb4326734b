//! Envoy's `ExternalProcessor` service. A stream goes to the scrubber if it asks for that. Any other
//! stays open for as long as its request lasts: its end releases `limit-conn`'s slots, and it ends a
//! tunnel or WebSocket whose caller is revoked.

use super::names::{SCRUBBER_STREAM, TICKET};
use super::processing::{immediate, reply, ticket_text};
use super::scrubber;
use crate::gateway::plugins::limit::SHIPPED_TIMEOUT;
use crate::limits::Lease;
use crate::model::decision::{Decision, Outcome, Record};
use crate::model::refusal::{Reason, Refusal};
use crate::model::request::RequestId;
use crate::model::slot::SlotRequest;
use crate::server::decider::Decider;
use crate::server::grpc_caller;
use crate::server::reply::Reply;

use envoy_types::pb::envoy::extensions::filters::http::ext_proc::v3::ProcessingMode;
use envoy_types::pb::envoy::extensions::filters::http::ext_proc::v3::processing_mode::HeaderSendMode;
use envoy_types::pb::envoy::service::ext_proc::v3::external_processor_server::{
    ExternalProcessor, ExternalProcessorServer, SERVICE_NAME,
};
use envoy_types::pb::envoy::service::ext_proc::v3::processing_request::Request as Event;
use envoy_types::pb::envoy::service::ext_proc::v3::processing_response::Response as EventResponse;
use envoy_types::pb::envoy::service::ext_proc::v3::{
    BodyResponse, HeadersResponse, ProcessingRequest, ProcessingResponse, TrailersResponse,
};

use envoy_types::pb::google::protobuf;

use crate::model::revocations::Revocable;
use futures_util::stream::{BoxStream, StreamExt};
use serde::{Deserialize, Serialize};
use std::time::{Duration, SystemTime};
use tokio::sync::mpsc;
use tokio_util::sync::CancellationToken;
use tonic::Streaming;

pub const SERVICE: &str = SERVICE_NAME;
/// The most that Envoy's `max_message_timeout` can be.
const LONGEST_TIMEOUT: Duration = Duration::from_secs(3600);

/// What a Check passes, in dynamic metadata, to whichever node gets the request's
/// stream. Sent as JSON text, because a protobuf `Struct` would round large integers.
#[derive(Deserialize, Serialize)]
struct Ticket {
    version: u32,
    request_id: String,
    route: String,
    #[serde(rename = "claims")]
    slot_requests: Vec<SlotRequest>,
    /// The callers whose revocation ends the request.
    #[serde(default, skip_serializing_if = "Vec::is_empty")]
    owners: Vec<Revocable>,
    /// Whether the client speaks gRPC.
    #[serde(default, skip_serializing_if = "std::ops::Not::not")]
    is_grpc: bool,
}

const VERSION: u32 = 1;

impl Ticket {
    fn request_id(&self) -> RequestId {
        RequestId::adopt(&self.request_id).unwrap_or_else(RequestId::generate)
    }
}

/// The value for [`TICKET`] of an allowed Check.
pub fn ticket(
    id: &RequestId,
    route: &str,
    slot_requests: Vec<SlotRequest>,
    owners: Vec<Revocable>,
    is_grpc: bool,
) -> serde_json::Value {
    let ticket = Ticket {
        version: VERSION,
        request_id: id.as_str().to_owned(),
        route: route.to_owned(),
        slot_requests,
        owners,
        is_grpc,
    };
    serde_json::to_string(&ticket).unwrap_or_default().into()
}

#[derive(Clone)]
struct Processor {
    decider: Decider,
    draining: CancellationToken,
}

pub fn routes(decider: Decider, draining: CancellationToken) -> axum::Router {
    axum::Router::new().route_service(
        &format!("/{SERVICE}/{{method}}"),
        ExternalProcessorServer::new(Processor { decider, draining }),
    )
}

#[tonic::async_trait]
impl ExternalProcessor for Processor {
    type ProcessStream = BoxStream<'static, tonic::Result<ProcessingResponse>>;

    async fn process(
        &self,
        request: tonic::Request<Streaming<ProcessingRequest>>,
    ) -> tonic::Result<tonic::Response<Self::ProcessStream>> {
        let (name, scrubber) = SCRUBBER_STREAM;
        if request.metadata().get(name).is_some_and(|value| value == scrubber) {
            return Ok(scrubber::serve(request.into_inner(), self.decider.clone()).into());
        }
        let (answers, mut outbox) = mpsc::channel(1);
        tokio::spawn(follow(request.into_inner(), answers, self.clone()));
        let replies = futures_util::stream::poll_fn(move |context| outbox.poll_recv(context));
        Ok(tonic::Response::new(replies.map(Ok).boxed()))
    }
}

/// Serves one stream: takes the request's slots, and holds them until the stream ends in any way.
async fn follow(
    mut events: Streaming<ProcessingRequest>,
    answers: mpsc::Sender<ProcessingResponse>,
    Processor { decider, draining }: Processor,
) {
    let mut leases = Vec::new();
    let following = async {
        let first = events.message().await.ok()??;
        let ticket = read_ticket(&decider, &first);
        let admitted = match &ticket {
            Ok(Some(ticket)) => admit(&decider, ticket, &mut leases).await,
            Ok(None) => Ok(()),
            Err(refusal) => Err(refusal.clone()),
        };
        let ticket = ticket
            .ok()
            .flatten()
            .filter(|it| admitted.is_ok() && (!it.owners.is_empty() || !leases.is_empty()));
        let answer = match admitted {
            Err(refusal) => {
                let Refusal { status, headers, body, .. } = refusal;
                reply(immediate(Reply { status, headers, body }, "limit_conn"))
            }
            Ok(()) if ticket.is_none() => reply(carry_on(&first)),
            Ok(()) => {
                let delay = leases.iter().map(|lease| lease.delay).max().unwrap_or_default();
                if !delay.is_zero() {
                    answers.send(ask_for_time(delay)).await.ok()?;
                    tokio::time::sleep(delay).await;
                }
                ProcessingResponse {
                    mode_override: Some(until_the_end()),
                    ..reply(carry_on(&first))
                }
            }
        };
        answers.send(answer).await.ok()?;
        let ticket = ticket?;
        let mut revoked = std::pin::pin!(until_revoked(&decider, &ticket));
        loop {
            tokio::select! {
                // On drain, close the stream: Envoy goes on without us, and the request may run for long.
                () = draining.cancelled() => return None,
                event = events.message() => answers.send(reply(carry_on(&event.ok()??))).await.ok()?,
                // Once a response has begun, Envoy resets the request in place of sending this.
                refusal = &mut revoked => return answers.send(reply(immediate(refusal, "revoked"))).await.ok(),
            }
        }
    };
    tokio::select! {
        _ = following => {}
        () = answers.closed() => {}
    }
    futures_util::future::join_all(leases.into_iter().map(Lease::release)).await;
}

/// Waits until one of the ticket's owners is revoked, if it has any. Logs that, and returns the refusal.
async fn until_revoked(decider: &Decider, ticket: &Ticket) -> Reply {
    let mut snapshots = decider.snapshots.clone();
    while !ticket.owners.is_empty() {
        let revoked = {
            let (snapshot, now) = (snapshots.borrow_and_update(), SystemTime::now());
            let mut owners = ticket.owners.iter();
            owners.find_map(|it| Some((it, snapshot.router.revocations().screen(it, now).err()?)))
        };
        if let Some((owner, refusal)) = revoked {
            let record = Record {
                route: Some(ticket.route.as_str()).filter(|id| !id.is_empty()).map(Into::into),
                issuer: owner.issuer.clone(),
                subject: owner.subject.as_deref().map(Into::into),
                ..Record::default()
            };
            let (id, outcome) = (ticket.request_id(), Outcome::Refuse(refusal.clone()));
            decider.report("ext_proc", &id, &Decision { outcome, record });
            return Reply::standard(&id, &refusal);
        } else if snapshots.changed().await.is_err() {
            break;
        }
    }
    std::future::pending().await
}

fn read_ticket(decider: &Decider, first: &ProcessingRequest) -> Result<Option<Ticket>, Refusal> {
    let Some(text) = ticket_text(first, TICKET) else { return Ok(None) };
    let ticket =
        serde_json::from_str(text).ok().filter(|ticket: &Ticket| ticket.version == VERSION);
    ticket.map(Some).ok_or_else(|| {
        let detail = "limit-conn: this release cannot read what the Check wrote; upgrade it";
        let refusal = Refusal::custom(Reason::LimitFailed.status(), Reason::LimitFailed, detail);
        logged(decider, &RequestId::generate(), None, refusal)
    })
}

async fn admit(decider: &Decider, ticket: &Ticket, leases: &mut Vec<Lease>) -> Result<(), Refusal> {
    let Ticket { route, slot_requests, is_grpc, .. } = ticket;
    let resources = decider.snapshots.borrow().platform.resources.clone();
    if !slot_requests.is_empty() {
        resources.limiter.streams.saw(route, slot_requests);
    }
    for slot_request in slot_requests {
        match resources.limiter.slots.take(slot_request).await {
            Ok(lease) => leases.push(lease),
            Err(refusal) if slot_request.is_dry_run => {
                let record = Record { route: Some(route.as_str().into()), ..Record::default() };
                crate::audit::log_dry_run(&ticket.request_id(), "limit-conn", &record, &refusal);
            }
            Err(mut refusal) => {
                leases.clear();
                let id = ticket.request_id();
                if *is_grpc {
                    let added = grpc_caller::headers(&id, &refusal);
                    refusal.headers.extend(added);
                }
                return Err(logged(decider, &id, Some(route), refusal));
            }
        }
    }
    Ok(())
}

fn logged(decider: &Decider, id: &RequestId, route: Option<&str>, mut refusal: Refusal) -> Refusal {
    refusal.identify(id.as_str());
    let decision = Decision {
        outcome: Outcome::Refuse(refusal.clone()),
        record: Record { route: route.map(Into::into), ..Record::default() },
    };
    decider.report("ext_proc", id, &decision);
    refusal
}

/// Asks Envoy to extend `message_timeout`, which it does up to `max_message_timeout`. Otherwise a
/// long delay would end the stream, and the request would pass uncounted.
fn ask_for_time(delay: Duration) -> ProcessingResponse {
    let seconds = delay.saturating_add(SHIPPED_TIMEOUT).min(LONGEST_TIMEOUT).as_secs();
    let timeout = protobuf::Duration { seconds: seconds.cast_signed(), nanos: 0 };
    ProcessingResponse { override_message_timeout: Some(timeout), ..ProcessingResponse::default() }
}

/// A mode override that asks for response trailers, which keeps the stream open until the response
/// ends. Envoy Gateway has no setting for this mode, but can allow the override.
fn until_the_end() -> ProcessingMode {
    ProcessingMode {
        response_header_mode: HeaderSendMode::Skip.into(),
        response_trailer_mode: HeaderSendMode::Send.into(),
        ..ProcessingMode::default()
    }
}

fn carry_on(event: &ProcessingRequest) -> EventResponse {
    match event.request {
        None | Some(Event::RequestHeaders(_)) => {
            EventResponse::RequestHeaders(HeadersResponse::default())
        }
        Some(Event::ResponseHeaders(_)) => {
            EventResponse::ResponseHeaders(HeadersResponse::default())
        }
        Some(Event::RequestBody(_)) => EventResponse::RequestBody(BodyResponse::default()),
        Some(Event::ResponseBody(_)) => EventResponse::ResponseBody(BodyResponse::default()),
        Some(Event::RequestTrailers(_)) => {
            EventResponse::RequestTrailers(TrailersResponse::default())
        }
        Some(Event::ResponseTrailers(_)) => {
            EventResponse::ResponseTrailers(TrailersResponse::default())
        }
    }
}
