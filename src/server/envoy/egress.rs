//! Turns the Check of a request to the egress proxy into the request that its caller made.

use super::names::TUNNEL_TICKET_HEADER;
use crate::config::Snapshot;
use crate::model::request::managed::{EgressHop, PROXY_AUTHORIZATION};
use crate::model::request::{Body, Incoming};

/// Inside a tunnel, the token and the client's address come from the ticket. This runs before the
/// request is recorded, so the ticket reaches no log, and a replay needs no key.
pub fn prepare(incoming: &mut Incoming, hop: EgressHop, snapshot: &Snapshot) {
    let mut take = |name: &str| {
        incoming.repeated.remove(name);
        incoming.headers.remove(name)
    };
    let ticket = take(TUNNEL_TICKET_HEADER);
    // Every request goes on over TLS, and a client may have written this header.
    take("x-forwarded-proto");
    if hop == EgressHop::Tunnel {
        take(PROXY_AUTHORIZATION);
        let egress = snapshot.envoy.as_ref().and_then(|envoy| envoy.egress.as_ref());
        if let Some((ca, ticket)) = egress.and_then(|it| it.settings.ca.as_ref()).zip(ticket) {
            ca.redeem(&ticket, incoming);
        }
    }
    "https".clone_into(&mut incoming.scheme);
    if incoming.method == "CONNECT" {
        incoming.body = Body::Empty;
    }
}
