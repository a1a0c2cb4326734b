//! Packs a decision and its input into one run of bytes, and unpacks them.
//!
//! Packing is on the request path, so it borrows what it can, and leaves a token's claims encoded.
//! It leaves out what the decision log leaves out. The bytes never leave the process.

use crate::audit::decision_log::entry::Entry;
use crate::audit::decision_log::input::{
    BodyState, Input, Logged, Request as LoggedRequest, is_empty,
};
use crate::audit::decision_log::redact::{self, Lines};
use crate::audit::decision_log::summary::Summary;
use crate::audit::replay::recorder::Recorded;
use crate::base::format::json;
use crate::base::redact::Redactor;
use crate::gateway::router::Router;
use crate::model::recording::{Recording, Signature};
use crate::model::request::{Body, Incoming, Kind, Params, Peer, ProxyKind, Request};
use crate::token::TokenCheck;
use serde::{Deserialize, Serialize};
use std::borrow::Cow;

use std::collections::HashMap;
use std::net::SocketAddr;

/// A larger input is not kept, or a few requests could empty a ring.
const MAX_INPUT_BYTES: usize = 64 << 10;

/// Why a decision's input is not at hand.
#[derive(Clone, Copy, Deserialize, Serialize)]
pub enum Unkept {
    /// The request was answered before any plugin ran, or no policy refused it.
    NotNeeded,
    TooLarge,
    /// It was allowed, and so were many others in that second.
    Busy,
}

#[derive(Deserialize, Serialize)]
struct PackedInput<'a> {
    /// `None` for a Variables call.
    #[serde(borrow)]
    check: Option<PackedCheck<'a>>,
    #[serde(borrow)]
    headers: Lines<'a>,
    body: BodyState,
    /// The JSON of a [`Logged`] that has only `params` and `names`. Empty if there are none.
    arguments: String,
    token: Option<PackedToken<'a>>,
    is_attaching: bool,
    /// The JSON of the rest of the recording. Empty if there is none.
    recording: String,
}

#[derive(Deserialize, Serialize)]
struct PackedCheck<'a> {
    method: &'a str,
    scheme: &'a str,
    authority: &'a str,
    target: Cow<'a, str>,
    protocol: &'a str,
    size: i64,
    time: Option<(i64, i32)>,
    server_name: &'a str,
    proxy_kind: ProxyKind,
    source: Cow<'a, Peer>,
    destination: Cow<'a, Peer>,
    extensions: HashMap<String, String>,
    /// The JSON of `metadata` and of `route_metadata`. Each is empty if it has nothing.
    metadata: [String; 2],
}

#[derive(Deserialize, Serialize)]
struct PackedToken<'a> {
    /// The header and the claims, which are no credential without the signature.
    message: &'a str,
    issuer: Option<&'a str>,
    signature: Signature,
    passed_review: Option<bool>,
}

/// Appends to `buffer`. `keeps_input` says why the input is left out, if it is.
pub fn pack(
    buffer: &mut Vec<u8>,
    mut summary: Summary<'_>,
    recorded: &Recorded<'_>,
    router: &Router,
    keeps_input: Result<(), Unkept>,
) {
    // A full redaction also finds the credentials that the path may repeat.
    let is_redacted = |request: &&Request| {
        keeps_input.is_ok()
            || request.http().is_some_and(|http| redact::may_path_repeat(&http.sent))
    };
    let request = recorded.chain.filter(is_redacted);
    let locations = request.and_then(Request::http).map(|it| router.credential_locations(&it.sent));
    let token = recorded.token.map(|token| &**token.text.expose());
    let mut redactor = redact::redactor(locations.as_deref().unwrap_or_default(), token);
    let input = request.map(|request| Box::new(PackedInput::of(request, recorded, &mut redactor)));
    if let Some(Cow::Owned(path)) = summary.path.as_deref().map(|path| redactor.target(path)) {
        summary.path = Some(path.into());
    }
    append(buffer, &summary);
    let start = buffer.len();
    append(buffer, &keeps_input.and_then(|()| input.ok_or(Unkept::NotNeeded)));
    if buffer.len() - start > MAX_INPUT_BYTES {
        buffer.truncate(start);
        append(buffer, &Err::<(), _>(Unkept::TooLarge));
    }
}

fn append(buffer: &mut Vec<u8>, value: &impl Serialize) {
    // Writing these types to a vector cannot fail.
    *buffer = postcard::to_extend(value, std::mem::take(buffer)).unwrap_or_default();
}

pub fn summary(packed: &[u8]) -> Option<Summary<'_>> {
    postcard::from_bytes(packed).ok()
}

pub fn unpack(packed: &[u8]) -> Option<(Entry, Result<Input, Unkept>)> {
    let (summary, rest) = postcard::take_from_bytes::<Summary<'_>>(packed).ok()?;
    let input = match postcard::from_bytes::<Result<PackedInput<'_>, Unkept>>(rest).ok()? {
        Ok(input) => Ok(input.unpack(summary.remote_addr.map(|ip| SocketAddr::new(ip, 0)))?),
        Err(why) => Err(why),
    };
    Some((Entry::from(&summary), input))
}

fn to_json(value: &impl Serialize, is_empty: bool) -> String {
    if is_empty { String::new() } else { serde_json::to_string(value).unwrap_or_default() }
}

fn from_json<T: Default + serde::de::DeserializeOwned>(text: &str) -> Option<T> {
    if text.is_empty() { Some(T::default()) } else { serde_json::from_str(text).ok() }
}

impl<'a> PackedInput<'a> {
    fn of(request: &'a Request, recorded: &Recorded<'a>, redactor: &mut Redactor<'_>) -> Self {
        let (check, headers, params, body) = match &request.kind {
            Kind::Check(http) => {
                let incoming = &*http.sent;
                let (headers, target) = redact::headers_and_target(redactor, incoming);
                let params = match &incoming.body {
                    Body::Whole(bytes) if recorded.has_params => Some(Params::Body(bytes.clone())),
                    _ => None,
                };
                let check = PackedCheck::of(incoming, target, redactor);
                (Some(check), headers, params, BodyState::of(&incoming.body))
            }
            Kind::Variables { authorization, params, .. } => {
                let line = |text| ("authorization", redactor.header("authorization", text));
                let headers = authorization.as_deref().map(line).into_iter().collect();
                (None, headers, Some(params.clone()), BodyState::None)
            }
        };
        // Only the log parses a large body for its `names`: it has a thread of its own.
        let arguments = params.filter(|it| it.size() > 0);
        let arguments = arguments.map(|params| redact::params(redactor, &params, false));
        let recording = recorded.recording;
        Self {
            check,
            headers,
            body: arguments.as_ref().map_or(body, |logged| logged.body),
            arguments: to_json(&arguments, arguments.is_none()),
            token: recorded.token.map(|token| PackedToken {
                message: token.message(),
                issuer: token.issuer.as_deref(),
                signature: token.signature,
                passed_review: token.passed_review,
            }),
            is_attaching: recording.is_attaching,
            recording: to_json(recording, !recording.has_answers()),
        }
    }

    /// `peer` is the address of a Variables call's client.
    fn unpack(self, peer: Option<SocketAddr>) -> Option<Input> {
        let token = self.token.map(|PackedToken { message, issuer, signature, passed_review }| {
            TokenCheck::without_signature(message, issuer, signature, passed_review)
        });
        let (is_attaching, rest) = (self.is_attaching, from_json(&self.recording)?);
        let recording = Recording { token, is_attaching, ..rest };
        let mut logged = Logged {
            headers: redact::by_name(self.headers),
            body: self.body,
            verified: redact::recording(&recording),
            source: Peer { address: peer, ..Peer::default() }.into(),
            ..from_json(&self.arguments)?
        };
        if let Some(check) = self.check {
            let [metadata, route_metadata] = check.metadata.each_ref().map(json::parse);
            logged.source = check.source.into_owned().into();
            logged.request = Some(LoggedRequest {
                method: check.method.to_owned(),
                scheme: check.scheme.to_owned(),
                authority: check.authority.to_owned(),
                target: check.target.into_owned(),
                protocol: check.protocol.to_owned(),
                size: check.size,
                destination: check.destination.into_owned().into(),
                server_name: check.server_name.to_owned(),
                extensions: check.extensions,
                metadata: metadata.unwrap_or_default(),
                route_metadata: route_metadata.unwrap_or_default(),
                is_forward_auth: check.proxy_kind == ProxyKind::ForwardAuth,
                is_connection: check.proxy_kind == ProxyKind::NetworkFilter,
                time: check.time,
            });
        }
        Some(logged.into())
    }
}

impl<'a> PackedCheck<'a> {
    fn of(incoming: &'a Incoming, target: Cow<'a, str>, redactor: &mut Redactor<'_>) -> Self {
        let metadata = if is_empty(&incoming.metadata) && is_empty(&incoming.route_metadata) {
            <_>::default()
        } else {
            redact::metadata(redactor, incoming).map(|json| to_json(&json, is_empty(&json)))
        };
        Self {
            method: &incoming.method,
            scheme: &incoming.scheme,
            authority: &incoming.authority,
            target,
            protocol: &incoming.protocol,
            size: incoming.size,
            time: incoming.time,
            server_name: &incoming.server_name,
            proxy_kind: incoming.proxy_kind,
            source: Cow::Borrowed(&incoming.source),
            destination: Cow::Borrowed(&incoming.destination),
            extensions: redact::extensions(redactor, incoming),
            metadata,
        }
    }
}

#[cfg(test)]
mod tests {
    use super::*;
    use crate::audit::decision_log::summary::Circumstances;
    use crate::audit::replay::recorder::{Depth, RecordingPlatform};
    use crate::gateway::platform::Live;
    use crate::gateway::testing::{CONSUMERS, Duration, RequestId, get, load};

    #[tokio::test]
    async fn the_bytes_hold_no_credential() {
        let config =
            format!("{CONSUMERS}routes: [{{uri: /*, plugins: {{key-auth: {{header: x-who}}}}}}]");
        let router = &load(&config.replace("key: ana", "key: hush-key"), &[]).snapshot.router;
        let headers = [
            ("x-who", "hush-key"),
            ("x-copy", "a hush-key"),
            ("authorization", "Bearer hush-token"),
            ("cookie", "id=hush"),
            ("referer", "https://a.example/?copy=%68ush-key"),
            ("x-team", "shop"),
        ];
        let (id, incoming) = (RequestId::generate(), get("/hush-key/a?code=hush-code", &headers));
        let mut recorder = RecordingPlatform::new(Live::default(), None, Depth::History);
        let decision = router.check(id.clone(), incoming.into(), &recorder).await;
        let recorded = recorder.recorded(&decision);
        let circumstances = Circumstances {
            api: "check",
            request_id: &id,
            decision_id: <_>::default(),
            trace_id: None,
            revision: "a",
            time: recorded.time,
            duration: Duration::ZERO,
        };
        for keeps_input in [Ok(()), Err(Unkept::Busy)] {
            let mut packed = Vec::new();
            pack(
                &mut packed,
                Summary::of(&decision, &circumstances),
                &recorded,
                router,
                keeps_input,
            );
            let text = String::from_utf8_lossy(&packed);
            assert!(
                text.contains("shop") == keeps_input.is_ok() && !text.contains("ush"),
                "{text}"
            );
            assert_eq!(unpack(&packed).unwrap().0.path.as_deref(), Some("/<omitted>/a"));
        }
    }
}
