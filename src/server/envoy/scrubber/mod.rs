//! The scrubber: an ext_proc stream for each request with an injected secret. It reads the secrets
//! from the request's headers, where the Check has put them, and overwrites them in the response.
//!
//! If a stream ends with status OK, Envoy passes the rest of the response unread. So each stream
//! that ends early ends with an error.

mod body;
mod frames;

use super::headers::{appending, replacing};
use super::names::SCRUBBING;
use super::processing::{immediate, raw_header, reply, ticket_text};
use crate::base::redact::Scrubber;
use crate::base::telemetry::metrics;
use crate::model::decision::{Decision, Outcome, Record};
use crate::model::refusal::{Reason, Refusal};
use crate::model::request::{RequestId, pairs};
use crate::model::scrubbing::{Injected, Place};
use crate::server::decider::Decider;
use crate::server::reply::Reply;
use base64::Engine;
use base64::engine::general_purpose::STANDARD_NO_PAD_INDIFFERENT;
use body::{Body, COMPRESSED_PIECE_BYTES};
use envoy_types::pb::envoy::config::core::v3::{HeaderMap, HeaderValue};
use envoy_types::pb::envoy::service::ext_proc::v3::processing_request::Request as Event;
use envoy_types::pb::envoy::service::ext_proc::v3::processing_response::Response as Answer;
use envoy_types::pb::envoy::service::ext_proc::v3::{
    BodyMutation, BodyResponse, CommonResponse, HeaderMutation, HeadersResponse, HttpBody,
    HttpHeaders, ProcessingRequest, ProcessingResponse, StreamedBodyResponse, TrailersResponse,
    body_mutation,
};
use futures_util::stream::{self, BoxStream, StreamExt};
use serde::{Deserialize, Serialize};
use std::collections::{BTreeSet, VecDeque};
use std::sync::Arc;
use tonic::{Status, Streaming};

const VERSION: u32 = 1;

/// What a Check passes, in dynamic metadata, to whichever node gets the request's stream.
#[derive(Deserialize, Serialize)]
struct Ticket {
    version: u32,
    request_id: String,
    route: Option<Arc<str>>,
    injected: Vec<Injected>,
}

/// The value for [`SCRUBBING`] of an allowed Check.
pub fn ticket(id: &RequestId, route: Option<Arc<str>>, injected: Vec<Injected>) -> String {
    let ticket = Ticket { version: VERSION, request_id: id.as_str().to_owned(), route, injected };
    let mut text = Vec::with_capacity(512);
    serde_json::to_writer(&mut text, &ticket)
        .ok()
        .and_then(|()| String::from_utf8(text).ok())
        .unwrap_or_default()
}

/// Serves one stream. It runs inside the response's body, so a panic resets the stream.
pub fn serve(
    events: Streaming<ProcessingRequest>,
    decider: Decider,
) -> BoxStream<'static, tonic::Result<ProcessingResponse>> {
    let stream = Stream { events, decider, pending: VecDeque::new(), response: None };
    let next = async |mut stream: Box<Stream>| {
        Ok(stream.next().await?.map(|answer| (reply(answer), stream)))
    };
    stream::try_unfold(Box::new(stream), next).boxed()
}

struct Stream {
    events: Streaming<ProcessingRequest>,
    decider: Decider,
    /// The events that one of Envoy's has been split into, since each gets one answer.
    pending: VecDeque<Event>,
    /// `None` until the request's headers have come.
    response: Option<Response>,
}

/// The state of one response.
struct Response {
    ticket: Ticket,
    scrubber: Scrubber,
    /// `None` until the response's headers have come.
    body: Option<Body>,
    is_finished: bool,
    /// The variables and parts of the response whose first hit has been logged.
    logged: BTreeSet<(Arc<str>, &'static str)>,
}

impl Stream {
    /// The next answer. `None` once the whole response has been answered and Envoy has left.
    async fn next(&mut self) -> tonic::Result<Option<Answer>> {
        while self.pending.is_empty() {
            let Some(message) = self.events.message().await? else {
                let is_finished = self.response.as_ref().is_some_and(|it| it.is_finished);
                return if is_finished { Ok(None) } else { Err(Status::cancelled("cut short")) };
            };
            if self.response.is_none() {
                let (response, answer) =
                    Response::expect(&message).map_err(|why| self.fail(why))?;
                self.response = Some(response);
                return Ok(Some(answer));
            }
            self.queue(message.request);
        }
        let (Some(event), Some(response)) = (self.pending.pop_front(), &mut self.response) else {
            return Err(Status::internal("no event"));
        };
        let has_begun = response.body.is_some();
        match response.answer(event) {
            Ok(answer) => Ok(Some(answer)),
            Err(why) if has_begun => Err(self.fail(why)),
            Err(why) => Ok(Some(immediate(self.report(why), "scrubber"))),
        }
    }

    fn queue(&mut self, event: Option<Event>) {
        let piece = |body: &[u8], end_of_stream| {
            Event::ResponseBody(HttpBody { body: body.to_vec(), end_of_stream, ..<_>::default() })
        };
        let body = self.response.as_ref().and_then(|response| response.body.as_ref());
        match event {
            Some(Event::ResponseBody(chunk)) if body.is_some_and(Body::is_compressed) => {
                self.pending
                    .extend(chunk.body.chunks(COMPRESSED_PIECE_BYTES).map(|it| piece(it, false)));
                self.pending.extend(chunk.end_of_stream.then(|| piece(&[], true)));
            }
            // What is held back of the body goes before the trailers.
            Some(trailers @ Event::ResponseTrailers(_)) => {
                let end = HttpBody { end_of_stream_without_message: true, ..<_>::default() };
                self.pending.extend([Event::ResponseBody(end), trailers]);
            }
            event => self.pending.extend(event),
        }
    }

    /// Logs that the response is not passed on, and returns the reply to send in its place.
    fn report(&self, why: &str) -> Reply {
        let ticket = self.response.as_ref().map(|response| &response.ticket);
        let id = ticket.and_then(|it| RequestId::adopt(&it.request_id));
        let id = id.unwrap_or_else(RequestId::generate);
        let refusal: Refusal =
            Reason::Unscrubbed.because("the response cannot be scrubbed").detail(format!(
                "{why}; to pass such responses unread, give the variable `scrub: false`"
            ));
        let record = Record { route: ticket.and_then(|it| it.route.clone()), ..Record::default() };
        let reply = Reply::identified(&id, refusal.clone());
        self.decider.report(
            "ext_proc",
            &id,
            &Decision { outcome: Outcome::Refuse(refusal), record },
        );
        reply
    }

    fn fail(&self, why: &'static str) -> Status {
        self.report(why);
        Status::aborted(why)
    }
}

impl Response {
    /// Reads the secrets from the stream's first message, and asks the upstream for no compression.
    fn expect(first: &ProcessingRequest) -> Result<(Self, Answer), &'static str> {
        let Some(Event::RequestHeaders(HttpHeaders { headers: Some(headers), .. })) =
            &first.request
        else {
            return Err(
                "Envoy has refused the request before the scrubber's filter, or that filter skips the request's headers",
            );
        };
        let ticket = ticket_text(first, SCRUBBING).and_then(|text| serde_json::from_str(text).ok());
        let ticket = ticket.filter(|ticket: &Ticket| ticket.version == VERSION).ok_or(
            "Envoy's filter does not forward the Check's metadata, or another release wrote it",
        )?;
        let header = |name: &str| values(headers, name).next();
        let secrets = ticket.injected.iter().map(|injected| match &injected.place {
            Place::Header(name) => injected.secret(header(name)?),
            Place::Parameter(name) => {
                injected.secret(&pairs::parameter(header(":path")?.split_once('?')?.1, name)?)
            }
        });
        let secrets: Vec<String> = secrets
            .collect::<Option<_>>()
            .ok_or("a filter between the Check and the scrubber has changed an injected header")?;
        let scrubber = Scrubber::new(secrets.iter().map(String::as_str).zip(0..));

        let mut mutation = HeaderMutation::default();
        let is_grpc = header("content-type").is_some_and(|it| it.starts_with("application/grpc"));
        let name = if is_grpc { "grpc-accept-encoding" } else { "accept-encoding" };
        mutation.set_headers.push(replacing(raw_header(name, b"identity".to_vec())));
        let offers = ["sec-websocket-extensions", "connect-accept-encoding"].into_iter();
        mutation.remove_headers.extend(offers.filter(|it| header(it).is_some()).map(str::to_owned));
        let response =
            Self { ticket, scrubber, body: None, is_finished: false, logged: BTreeSet::new() };
        Ok((response, Answer::RequestHeaders(mutating(mutation))))
    }

    fn answer(&mut self, event: Event) -> Result<Answer, &'static str> {
        match (event, &mut self.body) {
            (Event::ResponseHeaders(HttpHeaders { headers, end_of_stream, .. }), None) => {
                let headers = headers.unwrap_or_default();
                let joined = |name: &str| {
                    values(&headers, name).collect::<Vec<_>>().join(",").to_ascii_lowercase()
                };
                self.body = (!end_of_stream).then(|| Body::of(joined)).transpose()?;
                self.is_finished = end_of_stream;
                let mut mutation = self.scrub_headers(headers, "headers");
                if self.body.as_ref().is_some_and(Body::is_compressed) {
                    let outdated = ["content-encoding", "content-length"];
                    mutation.remove_headers.extend(outdated.map(str::to_owned));
                }
                Ok(Answer::ResponseHeaders(mutating(mutation)))
            }
            (Event::ResponseBody(chunk), Some(body)) => {
                let HttpBody { body: bytes, end_of_stream, .. } = chunk;
                let is_last = end_of_stream || chunk.end_of_stream_without_message;
                let body = body.push(bytes, is_last, &mut self.scrubber)?;
                self.note_hits("body");
                self.is_finished = end_of_stream;
                let streamed = StreamedBodyResponse { body, end_of_stream, ..<_>::default() };
                let mutation = Some(body_mutation::Mutation::StreamedResponse(streamed));
                let body_mutation = Some(BodyMutation { mutation });
                let response = Some(CommonResponse { body_mutation, ..<_>::default() });
                Ok(Answer::ResponseBody(BodyResponse { response }))
            }
            (Event::ResponseTrailers(trailers), Some(_)) => {
                let mutation =
                    self.scrub_headers(trailers.trailers.unwrap_or_default(), "trailers");
                self.is_finished = true;
                Ok(Answer::ResponseTrailers(TrailersResponse { header_mutation: Some(mutation) }))
            }
            _ => Err("Envoy's filter has another `processing_mode` than the shipped file"),
        }
    }

    /// Replaces every line of each header that has a secret, and removes one that is named by it.
    fn scrub_headers(&mut self, headers: HeaderMap, part: &'static str) -> HeaderMutation {
        let (mut lines, mut changed) = (Vec::new(), BTreeSet::new());
        for HeaderValue { key, value, raw_value } in headers.headers {
            let mut bytes = if raw_value.is_empty() { value.into_bytes() } else { raw_value };
            if self.scrubber.may_match(key.len())
                && self.scrubber.scrub(&mut key.clone().into_bytes())
            {
                changed.insert(key);
                continue;
            } else if self.scrub_value(&key, &mut bytes) {
                changed.insert(key.clone());
            }
            lines.push((key, bytes));
        }
        self.note_hits(part);
        lines.retain(|(name, _)| changed.contains(name));
        HeaderMutation {
            set_headers: lines
                .into_iter()
                .map(|(name, bytes)| appending(raw_header(&name, bytes)))
                .collect(),
            remove_headers: changed.into_iter().collect(),
        }
    }

    /// gRPC's binary values must stay base64, or the client would lose the call's status.
    fn scrub_value(&mut self, name: &str, value: &mut Vec<u8>) -> bool {
        let binary =
            name.ends_with("-bin").then(|| STANDARD_NO_PAD_INDIFFERENT.decode(&*value).ok());
        if let Some(mut binary) = binary.flatten()
            && self.scrubber.scrub(&mut binary)
        {
            *value = STANDARD_NO_PAD_INDIFFERENT.encode(binary).into_bytes();
            self.scrubber.scrub(value);
            return true;
        }
        self.scrubber.scrub(value)
    }

    fn note_hits(&mut self, part: &'static str) {
        let Ticket { request_id, route, injected, .. } = &self.ticket;
        for Injected { variable, .. } in
            self.scrubber.take_hits().iter().filter_map(|at| injected.get(*at))
        {
            metrics::all().scrubbed(variable);
            if self.logged.insert((variable.clone(), part)) {
                let (variable, route) = (&**variable, route.as_deref());
                tracing::warn!(
                    request_id,
                    variable,
                    part,
                    route,
                    "scrubbed a secret from a response"
                );
            }
        }
    }
}

/// The values of one header that are text.
fn values<'a>(headers: &'a HeaderMap, name: &str) -> impl Iterator<Item = &'a str> {
    let lines = headers.headers.iter().filter(move |line| line.key == name);
    lines.map(|HeaderValue { value, raw_value, .. }| {
        if raw_value.is_empty() {
            value
        } else {
            std::str::from_utf8(raw_value).unwrap_or("\u{fffd}")
        }
    })
}

fn mutating(mutation: HeaderMutation) -> HeadersResponse {
    let header_mutation = Some(mutation);
    HeadersResponse { response: Some(CommonResponse { header_mutation, ..<_>::default() }) }
}
