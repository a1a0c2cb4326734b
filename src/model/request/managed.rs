//! The marks that a managed Envoy, one that ezauthz configures, puts on its Checks. They are in the
//! context extensions and metadata, which no client can set and the decision log keeps.

use super::{Body, Incoming};
use crate::model::refusal::{Reason, Refusal};

/// The context extension of every Check from a managed Envoy. Its value is one of the next two.
pub const EXTENSION: &str = "ezauthz.managed";
/// A request's first Check, which never has the body.
pub const WITHOUT_BODY: &str = "headers";
/// The second Check, which Envoy sends only if the answer to the first asks for the body.
pub const WITH_BODY: &str = "body";
/// The metadata namespace and key that name the `ssls` object whose CA verified the client.
pub const CLIENT_CA: (&str, &str) = ("ezauthz.connection", "client_ca");
/// The header that holds the client's own `X-Request-Id`, which Envoy replaces.
pub const CLIENT_REQUEST_ID: &str = "x-ezauthz-request-id";

impl Incoming {
    pub fn is_managed(&self) -> bool {
        self.extensions.contains_key(EXTENSION)
    }

    /// The mark of the CA that verified this connection's client certificate.
    pub fn client_ca(&self) -> Option<&str> {
        self.metadata.get(CLIENT_CA.0)?.get(CLIENT_CA.1)?.as_str()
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
