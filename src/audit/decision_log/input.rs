//! The input of a replay (the request and its recording), and its format in the decision log.

use crate::base::format::json;
use crate::base::redact::is_redacted;
use crate::model::recording::{Login, Recording};
use crate::model::request::{
    Body, HEADER_BYTES, Incoming, Params, Peer, ProxyKind, VariablesCall, add_header,
};
use serde::{Deserialize, Serialize};
use serde_json::{Map, Value, json};
use std::collections::{BTreeMap, HashMap};
use std::net::SocketAddr;
use std::sync::Arc;

#[derive(Clone)]
pub enum RecordedRequest {
    Check(Box<Incoming>),
    Variables(VariablesCall),
}

/// The `input` of a line of the log. It is parsed apart, so that a damaged one spoils no other field.
#[derive(Deserialize)]
pub struct WithInput {
    pub input: Option<Input>,
}

#[derive(Deserialize)]
#[serde(from = "Logged")]
pub struct Input {
    pub request: RecordedRequest,
    /// Whether the proxy sent a body that the log left out.
    pub is_body_omitted: bool,
    pub recording: Recording,
    /// The names of the variables that the live decision could deliver.
    pub offered: Vec<Arc<str>>,
}

/// A redacted [`Input`], as the decision log has it. This is a stored format. Only
/// [`super::redact::UnredactedInput`] builds one for writing.
#[derive(Default, Deserialize, Serialize)]
#[serde(default)]
pub struct Logged {
    /// `None` for a Variables call.
    #[serde(skip_serializing_if = "Option::is_none")]
    pub(in crate::audit) request: Option<Request>,
    pub(in crate::audit) headers: BTreeMap<String, Vec<String>>,
    #[serde(skip_serializing_if = "Option::is_none")]
    pub(in crate::audit) params: Option<Map<String, Value>>,
    #[serde(skip_serializing_if = "Vec::is_empty")]
    pub(in crate::audit) names: Vec<Value>,
    pub(in crate::audit) body: BodyState,
    pub(in crate::audit) source: LoggedPeer,
    pub(in crate::audit) verified: Recording,
    pub(in crate::audit) offered: Vec<Arc<str>>,
}

impl Logged {
    /// The request's path, if a credential was redacted from it.
    pub fn altered_path(&self) -> Option<&str> {
        self.request.as_ref()?.target.split('?').next().filter(|path| is_redacted(path))
    }
}

#[derive(Default, Deserialize, Serialize)]
#[serde(default)]
pub(in crate::audit) struct Request {
    pub method: String,
    pub scheme: String,
    pub authority: String,
    pub target: String,
    pub protocol: String,
    pub size: i64,
    pub destination: LoggedPeer,
    #[serde(skip_serializing_if = "String::is_empty")]
    pub server_name: String,
    #[serde(skip_serializing_if = "HashMap::is_empty")]
    pub extensions: HashMap<String, String>,
    #[serde(skip_serializing_if = "is_empty")]
    pub metadata: Value,
    #[serde(skip_serializing_if = "is_empty")]
    pub route_metadata: Value,
    #[serde(skip_serializing_if = "std::ops::Not::not")]
    pub is_forward_auth: bool,
    #[serde(skip_serializing_if = "std::ops::Not::not")]
    pub is_connection: bool,
    #[serde(skip_serializing_if = "Option::is_none")]
    pub time: Option<(i64, i32)>,
}

pub(in crate::audit) fn is_empty(json: &Value) -> bool {
    json.as_object().is_none_or(Map::is_empty)
}

#[derive(Clone, Copy, Default, PartialEq, Eq, Deserialize, Serialize)]
#[serde(rename_all = "lowercase")]
pub(in crate::audit) enum BodyState {
    #[default]
    None,
    /// The request had a body, but the proxy did not send it.
    Withheld,
    Omitted,
}

impl BodyState {
    pub fn of(body: &Body) -> Self {
        match body {
            Body::Whole(_) | Body::Partial(_) => Self::Omitted,
            Body::Withheld => Self::Withheld,
            Body::Empty => Self::None,
        }
    }
}

#[derive(Default, Deserialize, Serialize)]
#[serde(default)]
pub(in crate::audit) struct LoggedPeer {
    #[serde(skip_serializing_if = "Option::is_none")]
    pub address: Option<SocketAddr>,
    #[serde(skip_serializing_if = "String::is_empty")]
    pub principal: String,
    #[serde(skip_serializing_if = "String::is_empty")]
    pub service: String,
    #[serde(skip_serializing_if = "String::is_empty")]
    pub certificate: String,
    #[serde(skip_serializing_if = "HashMap::is_empty")]
    pub labels: HashMap<String, String>,
}

impl From<Peer> for LoggedPeer {
    fn from(Peer { address, principal, service, certificate, labels }: Peer) -> Self {
        Self { address, principal, service, certificate, labels }
    }
}

impl From<LoggedPeer> for Peer {
    fn from(LoggedPeer { address, principal, service, certificate, labels }: LoggedPeer) -> Self {
        Self { address, principal, service, certificate, labels }
    }
}

impl From<Logged> for Input {
    fn from(logged: Logged) -> Self {
        let Logged { request, headers: lines, params, names, body, source, verified, offered } =
            logged;
        let (mut headers, mut repeated) = Default::default();
        for (name, values) in lines {
            for value in values {
                add_header(&mut headers, &mut repeated, &name, value);
            }
        }
        let has_body = params.is_some() || !names.is_empty();
        let params = has_body.then(|| json!({"params": params, "names": names}).to_string().into());
        let request = match request {
            None => RecordedRequest::Variables(VariablesCall {
                authorization: headers.remove("authorization"),
                params: Params::Body(params.unwrap_or_default()),
                peer: source.address,
            }),
            Some(request) => RecordedRequest::Check(Box::new(Incoming {
                method: request.method,
                scheme: request.scheme,
                authority: request.authority,
                target: request.target,
                headers,
                repeated,
                body: match (params, body) {
                    (Some(params), _) => Body::Whole(params),
                    (None, BodyState::None) => Body::Empty,
                    (None, _) => Body::Withheld,
                },
                source: source.into(),
                destination: request.destination.into(),
                extensions: request.extensions,
                proxy_kind: match (request.is_forward_auth, request.is_connection) {
                    (true, _) => ProxyKind::ForwardAuth,
                    (_, true) => ProxyKind::NetworkFilter,
                    _ => ProxyKind::HttpFilter,
                },
                protocol: request.protocol,
                size: request.size,
                time: request.time,
                server_name: request.server_name,
                metadata: request.metadata,
                route_metadata: request.route_metadata,
                ..Incoming::default()
            })),
        };
        Self { request, is_body_omitted: body == BodyState::Omitted, recording: verified, offered }
    }
}

impl Input {
    /// Approximate memory use, for the queue's limit.
    pub fn bytes(&self) -> usize {
        let Recording { token, logins, userinfo, replies, listings, .. } = &self.recording;
        let listed = listings.iter().flat_map(|(_, found)| found).flatten();
        let listed = listed.map(|name| size_of::<String>() + name.len());
        let replies = replies.iter().flat_map(|(_, reply)| reply).map(|reply| {
            let headers = reply.headers.values().map(|value| HEADER_BYTES + value.len());
            reply.body.len() + headers.sum::<usize>()
        });
        let logins = logins.values().filter_map(|login| match login {
            Login::User { claims, overridden_claims, .. } => Some([claims, overridden_claims]),
            _ => None,
        });
        let claims =
            token.iter().map(|token| &token.claims).chain(userinfo).chain(logins.flatten());
        let request_bytes = match &self.request {
            RecordedRequest::Variables(call) => {
                call.params.bytes() + call.authorization.as_ref().map_or(0, |text| 3 * text.len())
            }
            RecordedRequest::Check(incoming) => {
                incoming.bytes_without_body() + incoming.body.bytes().len()
            }
        };
        request_bytes
            + replies.chain(listed).chain(claims.map(json::bytes_of_fields)).sum::<usize>()
            + size_of_val(&*self.offered)
    }
}
