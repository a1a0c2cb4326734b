//! Redacts a request for the decision log, replacing each credential with a marker.

use super::input::{BodyState, Input, Logged, LoggedPeer, RecordedRequest, Request};
use crate::base::redact::detect::{is_secret_name, may_name_a_secret, secrets_in_url};
use crate::gateway::chain::CredentialLocation;
use crate::gateway::router::Router;
use crate::model::recording::{Claims, Login, Recording};
use crate::model::replay_gaps::{OMITTED, OMITTED_TOKEN};
use crate::model::request::{Body, Incoming, Params, ProxyKind, basic_credentials};
use crate::secrets::redact_settings::{is_secret_setting, mask};
use base64::Engine;
use base64::engine::general_purpose::STANDARD;
use serde_json::Value;
use std::collections::BTreeMap;
use std::sync::Arc;

const SCHEMES: [&str; 5] = ["bearer", "digest", "negotiate", "signature", "token"];
/// Query parameters that carry secrets in OAuth and in signed URLs.
const PARAMETERS: [&str; 4] = ["code", "sig", "state", "ticket"];
/// Copies of a shorter credential are not searched for, since they would match ordinary text.
const MIN_COPY_BYTES: usize = 6;
const MIN_COOKIE_BYTES: usize = 16;
const MAX_COPIES: usize = 64;
const MAX_PARAMS_BYTES: usize = 16 << 10;

struct Redactor<'a> {
    credential_locations: &'a [CredentialLocation],
    /// The token that the recording describes. It gets its own marker.
    token: Option<&'a str>,
    /// The credentials found so far. Copies are redacted too, since a client may send one twice.
    known: Vec<String>,
}

/// An input not yet redacted, with what is needed to find its credentials.
pub struct UnredactedInput {
    input: Arc<Input>,
    credential_locations: Vec<CredentialLocation>,
    has_params: bool,
}

impl UnredactedInput {
    /// `has_params` says that the live decision read a Check's body as `params`.
    pub fn new(input: Arc<Input>, router: &Router, has_params: bool) -> Self {
        let credential_locations = match &input.asked {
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
        let mut omitter = Redactor {
            credential_locations,
            token: token.map(|text| &**text.expose()),
            known: Vec::new(),
        };
        let logged = match &input.asked {
            RecordedRequest::Check(incoming) => {
                // The first pass collects the credentials, so that the second can redact their
                // copies.
                omitter.headers(incoming);
                omitter.target(&incoming.target);
                omitter.check(incoming, *has_params)
            }
            RecordedRequest::Variables(call) => {
                let header = call
                    .authorization
                    .iter()
                    .map(|text| omitter.header("authorization", text))
                    .collect();
                let headers = BTreeMap::from([("authorization".to_owned(), header)]);
                let source = LoggedPeer { address: call.peer, ..LoggedPeer::default() };
                Logged { headers, source, ..omitter.params(&call.params) }
            }
        };
        Logged {
            verified: omitter.recording(&input.recording),
            offered: input.offered.clone(),
            ..logged
        }
    }
}

impl Redactor<'_> {
    fn check(&mut self, incoming: &Incoming, has_params: bool) -> Logged {
        let (mut metadata, mut route_metadata) =
            (incoming.metadata.clone(), incoming.route_metadata.clone());
        self.json(&mut metadata, may_name_a_secret);
        mask(&mut route_metadata, &[], &is_secret_setting);
        let extensions = incoming.extensions.iter();
        let request = Request {
            method: incoming.method.clone(),
            scheme: incoming.scheme.clone(),
            authority: incoming.authority.clone(),
            target: self.target(&incoming.target),
            protocol: incoming.protocol.clone(),
            size: incoming.size,
            destination: incoming.destination.clone().into(),
            server_name: incoming.server_name.clone(),
            extensions: extensions
                .map(|(name, text)| (name.clone(), self.value(is_secret_name(name), text)))
                .collect(),
            metadata,
            route_metadata,
            is_forward_auth: incoming.proxy_kind == ProxyKind::ForwardAuth,
            is_connection: incoming.proxy_kind == ProxyKind::NetworkFilter,
            time: incoming.time,
        };
        let with_body = |body| Logged { body, ..Logged::default() };
        let body = match &incoming.body {
            Body::Whole(bytes) if has_params => self.params(&Params::Body(bytes.clone())),
            Body::Whole(_) | Body::Partial(_) => with_body(BodyState::Omitted),
            Body::Withheld => with_body(BodyState::Withheld),
            Body::Empty => with_body(BodyState::None),
        };
        Logged {
            request: Some(request),
            headers: self.headers(incoming),
            source: incoming.source.clone().into(),
            ..body
        }
    }

    fn params(&self, params: &Params) -> Logged {
        let mut fields = Some(params)
            .filter(|params| params.size() <= MAX_PARAMS_BYTES)
            .and_then(|params| params.parse().ok());
        fields.iter_mut().for_each(|fields| self.fields(fields, may_name_a_secret));
        let body = if fields.is_some() { BodyState::None } else { BodyState::Omitted };
        Logged { params: fields, body, ..Logged::default() }
    }

    fn headers(&mut self, incoming: &Incoming) -> BTreeMap<String, Vec<String>> {
        let lines = incoming.headers.iter().map(|(name, joined)| {
            let values =
                incoming.repeated.get(name).map_or(std::slice::from_ref(joined), Vec::as_slice);
            (name.clone(), values.iter().map(|text| self.header(name, text)).collect())
        });
        lines.collect()
    }

    fn header(&mut self, name: &str, text: &str) -> String {
        let is_secret = self
            .credential_locations
            .iter()
            .any(|it| matches!(it, CredentialLocation::Header(it) if **it == *name))
            || (may_name_a_secret(name) && name != "x-envoy-auth-partial-body");
        let scheme = text
            .split_once(' ')
            .filter(|(scheme, _)| SCHEMES.contains(&&*scheme.to_ascii_lowercase()));
        if name == "cookie" {
            let cookies = text.split(';').map(|pair| match pair.split_once('=') {
                // Do not search for copies of a short cookie: many are ordinary words that the path
                // has too.
                Some((name, text))
                    if text.len() < MIN_COOKIE_BYTES
                        && !self
                            .credential_locations
                            .contains(&CredentialLocation::Cookie(name.trim().into())) =>
                {
                    format!("{name}={OMITTED}")
                }
                Some((name, text)) => format!("{name}={}", self.value(true, text)),
                None => self.value(true, pair),
            });
            cookies.collect::<Vec<_>>().join(";")
        } else if let Some((_, password)) = basic_credentials(text) {
            format!(
                "Basic {}",
                STANDARD.encode(format!("{OMITTED}:{}", self.value(true, &password)))
            )
        } else if let Some((scheme, credential)) = scheme {
            format!("{scheme} {}", self.value(true, credential))
        } else if !is_secret && text.contains(['?', '#']) {
            self.target(text)
        } else {
            self.value(is_secret, text)
        }
    }

    /// Redacts a path with its query, or a URL. A fragment is treated as part of the query.
    fn target(&mut self, target: &str) -> String {
        let mut parts = target.split_inclusive(['?', '&', '#']);
        let mut is_query = false;
        let mut kept = String::new();
        for part in &mut parts {
            let text = part.trim_end_matches(['?', '&', '#']);
            let end = part.strip_prefix(text).unwrap_or_default();
            let (name, value) =
                url::form_urlencoded::parse(text.as_bytes()).next().unwrap_or_default();
            let is_secret = is_query
                && (may_name_a_secret(&name)
                    || PARAMETERS.contains(&&*name)
                    || self
                        .credential_locations
                        .contains(&CredentialLocation::Parameter((*name).into())));
            if is_query && !value.is_empty() && (is_secret || self.holds_one(&value)) {
                kept += &format!(
                    "{}={}",
                    text.split('=').next().unwrap_or_default(),
                    self.value(true, &value)
                );
            } else if is_query {
                kept += if self.holds_one(text) { OMITTED } else { text };
            } else {
                let segments = text.split('/').map(|it| {
                    if self.holds_one(it) || it.contains('@') && it.contains(':') {
                        OMITTED
                    } else {
                        it
                    }
                });
                kept += &segments.collect::<Vec<_>>().join("/");
            }
            kept += end;
            is_query |= end.contains(['?', '#']);
        }
        kept
    }

    fn holds_one(&self, text: &str) -> bool {
        let is_jwt = text.contains("eyJ") && text.matches('.').count() >= 2;
        is_jwt
            || text.contains("PRIVATE KEY")
            || !secrets_in_url(text).is_empty()
            || self.known.iter().any(|known| text.contains(known))
    }

    fn value(&mut self, is_secret: bool, text: &str) -> String {
        let core = text.trim();
        if is_secret
            && core.len() >= MIN_COPY_BYTES
            && self.known.len() < MAX_COPIES
            && !self.known.iter().any(|known| known == core)
        {
            self.known.push(core.to_owned());
        }
        match core {
            _ if self.token == Some(core) => OMITTED_TOKEN,
            "" => text,
            _ if is_secret || self.holds_one(text) => OMITTED,
            _ => text,
        }
        .to_owned()
    }

    fn json(&self, json: &mut Value, is_secret: fn(&str) -> bool) {
        match json {
            Value::Object(fields) => self.fields(fields, is_secret),
            Value::Array(items) => items.iter_mut().for_each(|item| self.json(item, is_secret)),
            Value::String(text) if self.holds_one(text) => *json = OMITTED.into(),
            _ => {}
        }
    }

    fn fields(&self, fields: &mut Claims, is_secret: fn(&str) -> bool) {
        for (name, field) in fields {
            match field {
                Value::Null | Value::Bool(_) => {}
                _ if is_secret(name) => *field = OMITTED.into(),
                _ => self.json(field, is_secret),
            }
        }
    }

    /// Redacts the recording's claims. They are not searched for copies of credentials, since a
    /// cookie may hold the user's name.
    fn recording(mut self, recording: &Recording) -> Recording {
        self.known.clear();
        let mut recording = recording.clone();
        let logins = recording
            .logins
            .values_mut()
            .filter_map(|login| match login {
                Login::User { claims, overridden_claims, .. } => Some([claims, overridden_claims]),
                _ => None,
            })
            .flatten();
        let all = recording
            .token
            .iter_mut()
            .map(|token| &mut token.claims)
            .chain(&mut recording.userinfo);
        all.chain(logins).for_each(|claims| self.fields(claims, is_secret_name));
        recording
    }
}
