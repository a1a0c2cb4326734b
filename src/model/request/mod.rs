//! A request to ezauthz, either a Check or a Variables call, independent of any transport.

pub mod body;
mod facts;
mod http;
pub mod managed;
pub mod memory;
pub mod multipart;
pub mod pairs;
mod params;
mod regex_budget;
mod selection;

pub use self::http::{
    Body, HEADER_BYTES, Http, Incoming, Peer, ProxyKind, ValidationSettings, add_header, host_of,
    is_framing_header, validate_target,
};
pub use facts::{Consumer, MatchedRoute, Object, parameter_group};
pub use params::{Arguments, MAX_PARAMS_BYTES, MAX_PARAMS_DEPTH, Params, too_large};
pub use regex_budget::RegexBudget;
pub use selection::{MAX_NAME_BYTES, Selection};

use std::sync::Arc;
use uuid::Uuid;

const MAX_ID_BYTES: usize = 128;

pub struct Request {
    pub id: RequestId,
    pub kind: Kind,
}

pub enum Kind {
    /// A proxy asks about a client's request.
    Check(Http),
    /// A workload asks for its own variables.
    Variables { authorization: Option<String>, params: Params, synthetic: Option<Box<Http>> },
}

impl Request {
    pub fn http(&self) -> Option<&Http> {
        match &self.kind {
            Kind::Check(http) => Some(http),
            Kind::Variables { .. } => None,
        }
    }

    /// The HTTP request that limit and restriction plugins see. For a Variables call it is
    /// synthetic, with little more than the caller's address.
    pub fn as_http(&self) -> Option<&Http> {
        match &self.kind {
            Kind::Check(http) => Some(http),
            Kind::Variables { synthetic, .. } => synthetic.as_deref(),
        }
    }

    pub fn authorization(&self) -> Option<&str> {
        match &self.kind {
            Kind::Check(http) => http.header("authorization"),
            Kind::Variables { authorization, .. } => authorization.as_deref(),
        }
    }

    /// What follows this scheme in `Authorization`.
    pub fn authorization_as(&self, scheme: &str) -> Option<&str> {
        let (given, credentials) = self.authorization()?.split_once(' ')?;
        given.eq_ignore_ascii_case(scheme).then(|| credentials.trim())
    }

    /// The caller's credentials, for masking.
    pub fn credentials(&self) -> impl Iterator<Item = &str> {
        let header = |name| self.http().and_then(|http| http.header(name));
        let schemes = self.authorization().into_iter().chain(header("proxy-authorization"));
        let tokens = schemes.map(|value| value.split_once(' ').map_or(value, |(_, token)| token));
        tokens.chain(self.http().into_iter().flat_map(Http::cookies).map(|(_, value)| value))
    }

    /// The size in bytes of the body or `params`.
    pub fn size(&self) -> usize {
        match &self.kind {
            Kind::Variables { params, .. } => params.size(),
            Kind::Check(http) => http.sent.body.bytes().len(),
        }
    }
}

/// A call of `GetVariables`, or of the REST API.
#[derive(Clone)]
pub struct VariablesCall {
    pub authorization: Option<String>,
    pub params: Params,
    pub peer: Option<std::net::SocketAddr>,
}

impl VariablesCall {
    pub fn into_request(self, id: RequestId, needs_http: bool) -> Request {
        let Self { authorization, params, peer } = self;
        let synthetic = needs_http.then(|| {
            let source = Peer { address: peer, ..Peer::default() };
            let target = "/ezoidc/1.0/variables".to_owned();
            let incoming = Incoming { target, source, ..Incoming::default() };
            Box::new(incoming).validate(ValidationSettings::default()).ok().map(Box::new)
        });
        Request {
            id,
            kind: Kind::Variables { authorization, params, synthetic: synthetic.flatten() },
        }
    }
}

/// A request's id, which is short and safe to put in a header.
#[derive(Clone, Debug)]
pub struct RequestId(Arc<str>);

impl RequestId {
    pub fn generate() -> Self {
        Self((*Uuid::new_v4().hyphenated().encode_lower(&mut Uuid::encode_buffer())).into())
    }

    /// Reuses the proxy's request id, if it is short and printable.
    pub fn adopt(id: &str) -> Option<Self> {
        let usable = (1..=MAX_ID_BYTES).contains(&id.len())
            && id.bytes().all(|byte| byte.is_ascii_graphic());
        usable.then(|| Self(id.into()))
    }

    pub fn as_str(&self) -> &str {
        &self.0
    }
}
