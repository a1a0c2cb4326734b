//! Says which parts of a request and its recording the decision log and the history redact.

use super::input::{BodyState, Input, Logged, LoggedPeer, RecordedRequest, Request};
use crate::base::redact::detect::{is_secret_name, may_name_a_secret};
use crate::base::redact::{Redactor, repeats_a_part};
use crate::gateway::chain::CredentialLocation;
use crate::gateway::router::Router;
use crate::model::recording::{Login, Recording};
use crate::model::request::managed;
use crate::model::request::{Body, Incoming, Params, ProxyKind};
use crate::secrets::redact_settings::masked;
use serde_json::Value;
use std::borrow::Cow;
use std::collections::{BTreeMap, HashMap};
use std::sync::Arc;

const MAX_PARAMS_BYTES: usize = 16 << 10;

/// Header lines, each a name and a value.
pub type Lines<'a> = Vec<(&'a str, Cow<'a, str>)>;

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
        let mut redactor = redactor(credential_locations, token.map(|it| &**it.expose()));
        // A large body is parsed for its `names` only if the policy has let its caller pass.
        let needs_names = input.recording.is_attaching;
        let logged = match &input.request {
            RecordedRequest::Check(incoming) => {
                let logged = check(&mut redactor, incoming);
                match &incoming.body {
                    Body::Whole(bytes) if *has_params => {
                        let Logged { params, names, body, .. } =
                            params(&redactor, &Params::Body(bytes.clone()), needs_names);
                        Logged { params, names, body, ..logged }
                    }
                    _ => logged,
                }
            }
            RecordedRequest::Variables(call) => {
                let header =
                    call.authorization.iter().map(|it| redactor.header("authorization", it));
                let header = header.map(Cow::into_owned).collect();
                let headers = BTreeMap::from([("authorization".to_owned(), header)]);
                let source = LoggedPeer { address: call.peer, ..LoggedPeer::default() };
                Logged { headers, source, ..params(&redactor, &call.params, needs_names) }
            }
        };
        Logged { verified: recording(&input.recording), offered: input.offered.clone(), ..logged }
    }
}

/// `token` is the one that the recording describes.
pub fn redactor<'a>(locations: &'a [CredentialLocation], token: Option<&'a str>) -> Redactor<'a> {
    let mut redactor = Redactor { token, ..<_>::default() };
    for location in locations {
        match location {
            CredentialLocation::Header(name) => redactor.headers.push(name),
            CredentialLocation::Parameter(name) => redactor.parameters.push(name),
            CredentialLocation::Cookie(name) => redactor.cookies.push(name),
        }
    }
    redactor
}

fn check(redactor: &mut Redactor<'_>, incoming: &Incoming) -> Logged {
    let (headers, target) = headers_and_target(redactor, incoming);
    let [metadata, route_metadata] = metadata(redactor, incoming);
    let request = Request {
        method: incoming.method.clone(),
        scheme: incoming.scheme.clone(),
        authority: incoming.authority.clone(),
        target: target.into_owned(),
        protocol: incoming.protocol.clone(),
        size: incoming.size,
        destination: incoming.destination.clone().into(),
        server_name: incoming.server_name.clone(),
        extensions: extensions(redactor, incoming),
        metadata,
        route_metadata,
        is_forward_auth: incoming.proxy_kind == ProxyKind::ForwardAuth,
        is_connection: incoming.proxy_kind == ProxyKind::NetworkFilter,
        time: incoming.time,
    };
    Logged {
        request: Some(request),
        headers: by_name(headers),
        source: incoming.source.clone().into(),
        body: BodyState::of(&incoming.body),
        ..Logged::default()
    }
}

/// Call this first, since it collects the credentials whose copies are redacted elsewhere.
pub fn headers_and_target<'a>(
    redactor: &mut Redactor<'_>,
    incoming: &'a Incoming,
) -> (Lines<'a>, Cow<'a, str>) {
    let sent = || {
        incoming.headers.iter().flat_map(|(name, joined)| {
            let values = incoming.repeated.get(name);
            let values = values.map_or(std::slice::from_ref(joined), Vec::as_slice);
            values.iter().map(move |text| (name.as_str(), text.as_str()))
        })
    };
    let mut lines = Vec::with_capacity(incoming.headers.len());
    lines.extend(sent().map(|(name, text)| (name, redactor.header(name, text))));
    let mut target = redactor.target(&incoming.target);
    // A copy may have come before the credential itself.
    if redactor.may_have_copy(&target) {
        target = redactor.target(&incoming.target);
    }
    if lines.iter().any(|(_, kept)| redactor.may_have_copy(kept)) {
        lines = sent().map(|(name, text)| (name, redactor.header(name, text))).collect();
    }
    (lines, target)
}

/// False if it is evident, and far cheaper than a redaction, that the path repeats no credential.
pub fn may_path_repeat(incoming: &Incoming) -> bool {
    let (path, query) = incoming.target.split_once('?').unwrap_or((&incoming.target, ""));
    let mut headers = incoming.headers.iter().filter(|(name, _)| !name.starts_with(':'));
    headers.any(|(_, text)| repeats_a_part(path, text))
        || url::form_urlencoded::parse(query.as_bytes()).any(|(_, it)| repeats_a_part(path, &it))
}

pub fn by_name(lines: Lines<'_>) -> BTreeMap<String, Vec<String>> {
    let mut all = BTreeMap::<_, Vec<_>>::new();
    for (name, text) in lines {
        all.entry(name.to_owned()).or_default().push(text.into_owned());
    }
    all
}

/// The request's `metadata` and its `route_metadata`.
pub fn metadata(redactor: &Redactor<'_>, incoming: &Incoming) -> [Value; 2] {
    let mut metadata = incoming.metadata.clone();
    redactor.json(&mut metadata, may_name_a_secret);
    // Our own namespace only looks like a secret's name, and a replay needs its marks.
    if let Some((marks, kept)) =
        incoming.metadata.get(managed::CONNECTION).zip(metadata.get_mut(managed::CONNECTION))
    {
        kept.clone_from(marks);
    }
    [metadata, masked(incoming.route_metadata.clone())]
}

pub fn extensions(redactor: &mut Redactor<'_>, incoming: &Incoming) -> HashMap<String, String> {
    let all = incoming.extensions.iter();
    all.map(|(name, text)| (name.clone(), redactor.value(is_secret_name(name), text).to_owned()))
        .collect()
}

/// Sets only `params`, `names` and `body`. Large `params` are left out, and then are parsed only if
/// the caller `needs_names`.
pub fn params(redactor: &Redactor<'_>, params: &Params, needs_names: bool) -> Logged {
    let is_small = params.size() <= MAX_PARAMS_BYTES;
    let parsed = (is_small || needs_names).then(|| params.parse().ok()).flatten();
    let names = parsed.iter().flat_map(|arguments| arguments.names.all());
    let mut names: Vec<_> = names.map(|name| name.as_str().into()).collect();
    names.iter_mut().for_each(|name| redactor.json(name, may_name_a_secret));
    let mut fields = parsed.filter(|_| is_small).map(|arguments| arguments.params);
    fields.iter_mut().for_each(|fields| redactor.fields(fields, may_name_a_secret));
    let body = if fields.is_some() { BodyState::None } else { BodyState::Omitted };
    Logged { params: fields, names, body, ..Logged::default() }
}

/// Redacts the recording's claims. They are not searched for copies of credentials, since a
/// cookie may hold the user's name.
pub fn recording(recording: &Recording) -> Recording {
    let (redactor, mut recording) = (Redactor::default(), recording.clone());
    let logins = recording.logins.values_mut().filter_map(|login| match login {
        Login::User { claims, overridden_claims, .. } => Some([claims, overridden_claims]),
        _ => None,
    });
    let all = recording.token.iter_mut().map(|it| &mut it.claims).chain(&mut recording.userinfo);
    all.chain(logins.flatten()).for_each(|claims| redactor.fields(claims, is_secret_name));
    recording
}
