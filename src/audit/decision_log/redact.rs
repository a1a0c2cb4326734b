//! Says which parts of a request and its recording the decision log redacts.

use super::input::{BodyState, Input, Logged, LoggedPeer, RecordedRequest, Request};
use crate::base::redact::Redactor;
use crate::base::redact::detect::{is_secret_name, may_name_a_secret};
use crate::gateway::chain::CredentialLocation;
use crate::gateway::router::Router;
use crate::model::recording::{Login, Recording};
use crate::model::request::managed;
use crate::model::request::{Body, Incoming, Params, ProxyKind};
use crate::secrets::redact_settings::masked;
use std::collections::BTreeMap;
use std::sync::Arc;

const MAX_PARAMS_BYTES: usize = 16 << 10;

/// An input not yet redacted, with what is needed to find its credentials.
pub struct UnredactedInput {
    input: Arc<Input>,
    credential_locations: Vec<CredentialLocation>,
    has_params: bool,
}

impl UnredactedInput {
    /// `has_params` says that the live decision read a Check's body as `params`.
    pub fn new(input: Arc<Input>, router: &Router, has_params: bool) -> Self {
        let credential_locations = match &input.request {
            RecordedRequest::Check(incoming) => router.credential_locations(incoming),
            RecordedRequest::Variables(_) => Vec::new(),
        };
        Self { input, credential_locations, has_params }
    }

    /// Approximate memory use, for the queue's limit.
    pub fn bytes(&self) -> usize {
        self.input.bytes() + 2 * size_of_val(&*self.credential_locations)
    }

    pub fn without_credentials(&self) -> Logged {
        let Self { input, credential_locations, has_params } = self;
        let token = input.recording.token.as_ref().and_then(|token| token.text.as_ref());
        let mut redactor = Redactor { token: token.map(|it| &**it.expose()), ..<_>::default() };
        for location in credential_locations {
            match location {
                CredentialLocation::Header(name) => redactor.headers.push(name),
                CredentialLocation::Parameter(name) => redactor.parameters.push(name),
                CredentialLocation::Cookie(name) => redactor.cookies.push(name),
            }
        }
        let logged = match &input.request {
            RecordedRequest::Check(incoming) => {
                // The first pass collects the credentials, so that the second can redact their
                // copies.
                headers(&mut redactor, incoming);
                redactor.target(&incoming.target);
                check(&mut redactor, incoming, has_params.then_some(&input.recording))
            }
            RecordedRequest::Variables(call) => {
                let header =
                    call.authorization.iter().map(|it| redactor.header("authorization", it));
                let headers = BTreeMap::from([("authorization".to_owned(), header.collect())]);
                let source = LoggedPeer { address: call.peer, ..LoggedPeer::default() };
                Logged { headers, source, ..params(&redactor, &call.params, &input.recording) }
            }
        };
        Logged {
            verified: recording(&mut redactor, &input.recording),
            offered: input.offered.clone(),
            ..logged
        }
    }
}

/// `as_params` is the recording, if the live decision read the body as `params`.
fn check(
    redactor: &mut Redactor<'_>,
    incoming: &Incoming,
    as_params: Option<&Recording>,
) -> Logged {
    let mut metadata = incoming.metadata.clone();
    redactor.json(&mut metadata, may_name_a_secret);
    // Our own namespace only looks like a secret's name, and a replay needs its marks.
    if let Some((marks, kept)) =
        incoming.metadata.get(managed::CONNECTION).zip(metadata.get_mut(managed::CONNECTION))
    {
        kept.clone_from(marks);
    }
    let extensions = incoming.extensions.iter();
    let request = Request {
        method: incoming.method.clone(),
        scheme: incoming.scheme.clone(),
        authority: incoming.authority.clone(),
        target: redactor.target(&incoming.target),
        protocol: incoming.protocol.clone(),
        size: incoming.size,
        destination: incoming.destination.clone().into(),
        server_name: incoming.server_name.clone(),
        extensions: extensions
            .map(|(name, text)| (name.clone(), redactor.value(is_secret_name(name), text)))
            .collect(),
        metadata,
        route_metadata: masked(incoming.route_metadata.clone()),
        is_forward_auth: incoming.proxy_kind == ProxyKind::ForwardAuth,
        is_connection: incoming.proxy_kind == ProxyKind::NetworkFilter,
        time: incoming.time,
    };
    let with_body = |body| Logged { body, ..Logged::default() };
    let body = match &incoming.body {
        Body::Whole(bytes) if let Some(recording) = as_params => {
            params(redactor, &Params::Body(bytes.clone()), recording)
        }
        Body::Whole(_) | Body::Partial(_) => with_body(BodyState::Omitted),
        Body::Withheld => with_body(BodyState::Withheld),
        Body::Empty => with_body(BodyState::None),
    };
    Logged {
        request: Some(request),
        headers: headers(redactor, incoming),
        source: incoming.source.clone().into(),
        ..body
    }
}

fn params(redactor: &Redactor<'_>, params: &Params, recording: &Recording) -> Logged {
    // A large body is parsed for its `names` only if the policy has let its caller pass.
    let is_small = params.size() <= MAX_PARAMS_BYTES;
    let parsed = (is_small || recording.is_attaching).then(|| params.parse().ok()).flatten();
    let names = parsed.iter().flat_map(|arguments| arguments.names.all());
    let mut names: Vec<_> = names.map(|name| name.as_str().into()).collect();
    names.iter_mut().for_each(|name| redactor.json(name, may_name_a_secret));
    let mut fields = parsed.filter(|_| is_small).map(|arguments| arguments.params);
    fields.iter_mut().for_each(|fields| redactor.fields(fields, may_name_a_secret));
    let body = if fields.is_some() { BodyState::None } else { BodyState::Omitted };
    Logged { params: fields, names, body, ..Logged::default() }
}

fn headers(redactor: &mut Redactor<'_>, incoming: &Incoming) -> BTreeMap<String, Vec<String>> {
    let lines = incoming.headers.iter().map(|(name, joined)| {
        let values =
            incoming.repeated.get(name).map_or(std::slice::from_ref(joined), Vec::as_slice);
        (name.clone(), values.iter().map(|text| redactor.header(name, text)).collect())
    });
    lines.collect()
}

/// Redacts the recording's claims. They are not searched for copies of credentials, since a
/// cookie may hold the user's name.
fn recording(redactor: &mut Redactor<'_>, recording: &Recording) -> Recording {
    redactor.found.clear();
    let mut recording = recording.clone();
    let logins = recording.logins.values_mut().filter_map(|login| match login {
        Login::User { claims, overridden_claims, .. } => Some([claims, overridden_claims]),
        _ => None,
    });
    let all = recording.token.iter_mut().map(|it| &mut it.claims).chain(&mut recording.userinfo);
    all.chain(logins.flatten()).for_each(|claims| redactor.fields(claims, is_secret_name));
    recording
}
