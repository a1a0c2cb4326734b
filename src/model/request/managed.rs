//! The marks that a managed Envoy, one that ezauthz configures, puts on its Checks. They are in the
//! context extensions and metadata, which no client can set and the decision log keeps.

use super::{Body, Http, Incoming};
use crate::base::format::credentials::basic_credentials;
use crate::base::format::text::strip_prefix_in_any_case;
use crate::model::refusal::{Reason, Refusal};
use std::borrow::Cow;

/// The context extension of every Check from a managed Envoy. Its value is one of the next two.
pub const EXTENSION: &str = "ezauthz.managed";
/// A request's first Check, which never has the body.
pub const WITHOUT_BODY: &str = "headers";
/// The second Check, which Envoy sends only if the answer to the first asks for the body.
pub const WITH_BODY: &str = "body";
/// The metadata namespace of the marks on a connection.
pub const CONNECTION: &str = "ezauthz.connection";
/// The mark that names the `ssls` object whose CA verified the client.
pub const CLIENT_CA: &str = "client_ca";
/// The mark of the egress proxy's listeners. Its value is the name of an [`EgressHop`].
pub const EGRESS_HOP: &str = "egress";
/// The mark with the `HOST:PORT` of a tunnel's CONNECT. It comes from the tunnel's ticket.
pub const TUNNEL_TARGET: &str = "target";
/// The header with the caller's token on the egress proxy.
pub const PROXY_AUTHORIZATION: &str = "proxy-authorization";
/// The header that holds the client's own `X-Request-Id`, which Envoy replaces.
pub const CLIENT_REQUEST_ID: &str = "x-ezauthz-request-id";

/// Where in the egress proxy a request is.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum EgressHop {
    /// A CONNECT or an absolute-form request, on `envoy.egress.listen`.
    Proxy,
    /// A request inside the tunnel to an opened host.
    Tunnel,
}

impl EgressHop {
    pub fn name(self) -> &'static str {
        match self {
            Self::Proxy => "proxy",
            Self::Tunnel => "tunnel",
        }
    }
}

impl Http {
    /// The token in `Proxy-Authorization`: a bearer token, or Basic's password.
    pub fn proxy_token(&self) -> Option<Cow<'_, str>> {
        let header = self.header(PROXY_AUTHORIZATION)?;
        let bearer = strip_prefix_in_any_case(header, "bearer ").map(|token| token.trim().into());
        let token = bearer.or_else(|| Some(basic_credentials(header)?.1.trim().to_owned().into()));
        token.filter(|token: &Cow<'_, str>| !token.is_empty())
    }
}

impl Incoming {
    pub fn is_managed(&self) -> bool {
        self.extensions.contains_key(EXTENSION)
    }

    /// The value of one of the connection's marks.
    pub fn marked(&self, mark: &str) -> Option<&str> {
        self.metadata.get(CONNECTION)?.get(mark)?.as_str()
    }

    pub fn mark(&mut self, mark: &str, value: &str) {
        let marks = self.metadata.get_mut(CONNECTION).and_then(|marks| marks.as_object_mut());
        match marks {
            Some(marks) => drop(marks.insert(mark.to_owned(), value.into())),
            None => self.metadata = serde_json::json!({CONNECTION: {mark: value}}),
        }
    }

    /// `None` unless the request is to the egress proxy.
    pub fn egress_hop(&self) -> Option<EgressHop> {
        let name = self.marked(EGRESS_HOP).filter(|_| self.is_managed())?;
        Some(if name == EgressHop::Proxy.name() { EgressHop::Proxy } else { EgressHop::Tunnel })
    }

    /// Fails with [`Reason::BodyNeeded`] if the request has a body that Envoy can still send.
    pub fn ask_for_body(&self) -> Result<(), Refusal> {
        let is_first = || self.extensions.get(EXTENSION).is_some_and(|check| check == WITHOUT_BODY);
        if matches!(self.body, Body::Withheld) && is_first() {
            return Err(Reason::BodyNeeded.because("the request body is needed"));
        }
        Ok(())
    }
}
