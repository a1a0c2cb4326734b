//! A tunnel's ticket, which carries what its CONNECT knew to each request inside it. It is sealed,
//! since it holds the caller's token, and any node may have to open it.

use super::Ca;
use crate::base::secret::Secret;
use crate::model::request::{Http, Incoming, managed};
use std::net::SocketAddr;

const PURPOSE: &str = "ticket";

impl Ca {
    /// The ticket for the tunnel that `connect` asks for.
    pub(super) fn ticket(&self, connect: &Http) -> Option<Secret> {
        let client = connect.sent.source.address.map(|it| it.to_string()).unwrap_or_default();
        let fields = [&*connect.sent.authority, &client, &connect.proxy_token()?].join("\n");
        self.ticket_keys.seal(PURPOSE, fields.into_bytes()).map(Secret::new)
    }

    /// Gives a request inside a tunnel the tunnel's target, client and token. Without a valid
    /// `ticket` it has none of them.
    pub fn redeem(&self, ticket: &str, incoming: &mut Incoming) -> Option<()> {
        let fields = String::from_utf8(self.ticket_keys.open(PURPOSE, ticket)?).ok()?;
        let (target, rest) = fields.split_once('\n')?;
        let (client, token) = rest.split_once('\n')?;
        incoming.source.address = client.parse::<SocketAddr>().ok();
        incoming.headers.insert(managed::PROXY_AUTHORIZATION.to_owned(), format!("Bearer {token}"));
        incoming.mark(managed::TUNNEL_TARGET, target);
        Some(())
    }
}
