//! The egress proxy: which hosts it reaches, and where it sends each request.
//!
//! A host is *opened* if a variable or an egress route names it: Envoy then ends the client's TLS,
//! and each request is decided as usual. A host in `tunnel` passes *unopened*, and gets no secret.

mod ca;
mod hosts;
mod ticket;

#[cfg(test)]
pub mod tests;

pub use ca::Ca;
pub use hosts::{Hosts, Reach};

use super::destination::Delivery;
use super::forwarding::{Rewrites, refuse_trace};
use super::{Authority, CertifiedKey};
use crate::base::digest::Digest;
use crate::base::format::setting_types::FromText;
use crate::base::secret::Secret;
use crate::model::decision::RequestEdits;
use crate::model::forwarding::{ForwardedRequest, Forwarding};
use crate::model::refusal::{Reason, Refusal};
use crate::model::request::Http;
use crate::model::request::managed::{self, EgressHop};
use std::net::SocketAddr;
use std::sync::Arc;
use std::time::Duration;

/// The name of Envoy's route for a CONNECT.
pub const CONNECT_DELIVERY: &str = "egress-connect";
/// The times, in seconds, for which an opened tunnel may take new requests. It gets the longest that
/// ends before its token does, and its client then connects again with a newer token. Some HTTP/2
/// clients lose a request at that point, so it comes as late as it can.
pub const TUNNEL_LIFETIMES: [u64; 3] = [45, 180, 1800];
/// Envoy's five seconds of draining, and as much to spare.
const DRAIN_SECONDS: u64 = 10;
const REQUEST_DELIVERY: &str = "egress-request";
/// How long a response may be silent. A model can think for many minutes.
const READ_TIMEOUT: Duration = Duration::from_secs(1800);
const HTTP_PORT: u16 = 80;
const HTTPS_PORT: u16 = 443;

pub struct EgressSettings {
    pub listen: SocketAddr,
    /// The proxy as workloads reach it, if that is not `listen`.
    pub url: Option<String>,
    pub tls: Option<CertifiedKey>,
    /// `None` in a command that is no server, while the default files have not been made.
    pub ca: Option<Ca>,
    /// A digest of the authorities that third parties' certificates are verified with.
    pub trust: Digest,
    pub ports: Vec<u16>,
    pub tunnel: Hosts,
}

/// How Envoy talks to a third party.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Transport {
    /// HTTP/2 or HTTP/1.1 over TLS, as the server chooses.
    Https,
    /// HTTP/1.1 over TLS, since few servers take a WebSocket over HTTP/2.
    Upgrade,
    /// The client's own bytes.
    Tcp,
}

impl EgressSettings {
    /// The clusters that reach third parties, by name.
    pub fn clusters(&self) -> impl Iterator<Item = (Arc<str>, Reach, Transport)> {
        let transports = [Transport::Https, Transport::Upgrade, Transport::Tcp];
        [Reach::AnyAddress, Reach::PublicAddresses].into_iter().flat_map(move |reach| {
            transports.map(|transport| {
                let name = format!("ezauthz_egress-{transport:?}-{reach:?}-{}", self.trust);
                (name.into(), reach, transport)
            })
        })
    }
}

/// The name of the listener that ends the TLS of tunnels with this lifetime, and of its cluster.
pub fn tunnel_listener(lifetime: u64) -> String {
    format!("ezauthz_tunnels_{lifetime}s")
}

/// The proxy of one configuration.
pub struct Egress {
    pub settings: Arc<EgressSettings>,
    pub opened: Hosts,
    clusters: Vec<(Arc<str>, Reach, Transport)>,
}

/// Where a request to the proxy may go, if its caller is allowed.
#[derive(Clone, Copy)]
pub struct Target {
    pub is_opened: bool,
    reach: Reach,
    port: u16,
}

impl Egress {
    pub fn new(settings: Arc<EgressSettings>, opened: Hosts) -> Self {
        Self { clusters: settings.clusters().collect(), settings, opened }
    }

    /// Envoy's route for requests to third parties. One more try covers a connection that the
    /// server closed while it was idle.
    pub fn delivery() -> Delivery {
        let name = REQUEST_DELIVERY.into();
        Delivery { name, read_timeout: READ_TIMEOUT, retries: 1, ..Delivery::default() }
    }

    pub fn reaches(&self, host: &str) -> bool {
        self.opened.reach(host).or(self.settings.tunnel.reach(host)).is_some()
    }

    /// Checks the request's host and port, and writes its authority as it will go upstream.
    pub fn target(&self, http: &mut Http, hop: EgressHop) -> Result<Target, Refusal> {
        let is_connect = http.sent.method == "CONNECT";
        let bad = |why| Reason::BadRequest.because(why);
        let sent =
            Authority::from_text(&http.sent.authority).map_err(|_| bad("the host is not valid"))?;
        let opened = self.opened.reach(&http.host);
        let Some(reach) = opened.or_else(|| self.settings.tunnel.reach(&http.host)) else {
            return Err(Reason::HostDenied.because("the proxy does not reach this host").detail(
                "name the host in a variable's or an egress route's `hosts`, or in `envoy.egress.tunnel`",
            ));
        };
        let is_raw = is_connect && opened.is_none();
        let port =
            if is_raw { sent.port.ok_or(bad("CONNECT needs a port"))? } else { tls_port(&sent) };
        if !self.settings.ports.contains(&port) {
            let refusal = Reason::PortDenied.because("the proxy does not reach this port");
            return Err(refusal.detail(format!("add {port} to `envoy.egress.ports`")));
        }
        if hop == EgressHop::Tunnel {
            check_agreement(http, &sent, opened.is_some())?;
        }
        // A signature may cover the header as the client wrote it, so it changes only if it must.
        let is_as_sent = sent.port.is_none_or(|sent| sent == port)
            && !http.sent.authority.split(':').any(|part| part.ends_with('.'));
        if !is_as_sent {
            let port = Some(port).filter(|port| is_connect || *port != HTTPS_PORT);
            http.sent.authority = Authority { port, ..sent }.to_string();
        }
        if !is_connect {
            refuse_trace(http)?;
        }
        Ok(Target { is_opened: opened.is_some(), reach, port })
    }

    /// Sends the CONNECT to an opened host to a listener that ends its TLS. The caller's token is
    /// accepted for `remaining` from now.
    pub fn open(&self, connect: &Http, remaining: Duration) -> RequestEdits {
        let [shortest, ..] = TUNNEL_LIFETIMES;
        let fits = |lifetime: &u64| lifetime + DRAIN_SECONDS <= remaining.as_secs();
        let forwarding = Forwarding {
            cluster: tunnel_listener(TUNNEL_LIFETIMES.into_iter().rfind(fits).unwrap_or(shortest))
                .into(),
            delivery: CONNECT_DELIVERY.into(),
            hash: None,
            tunnel_ticket: self.settings.ca.as_ref().and_then(|ca| ca.ticket(connect)),
            described: None,
        };
        RequestEdits { forwarding: Some(Box::new(forwarding)), ..RequestEdits::default() }
    }

    /// Sends an allowed request, or the CONNECT to an unopened host, to its target.
    pub fn forward(
        &self,
        http: &Http,
        target: Target,
        rewrites: &Rewrites,
        is_traced: bool,
        edits: &mut RequestEdits,
    ) -> Result<(), Refusal> {
        let is_connect = http.sent.method == "CONNECT";
        if rewrites.host.is_some()
            || edits.set.iter().any(|(name, _)| ["host", ":authority"].contains(&&**name))
        {
            return Err(Reason::HeaderError.because("the request cannot be sent on").detail(
                "a plugin sets the host, which an egress request keeps; remove that setting",
            ));
        }
        // What a plugin would make of a path or a method means nothing for a CONNECT.
        let rewrites = if is_connect { &Rewrites::default() } else { rewrites };
        rewrites.apply(http, edits);
        edits.set_header(":authority".into(), Secret::new(http.sent.authority.as_str()));

        let transport = match (is_connect, http.header("upgrade")) {
            (true, _) => Transport::Tcp,
            (false, Some(_)) => Transport::Upgrade,
            (false, None) => Transport::Https,
        };

        let mut clusters = self.clusters.iter();
        let cluster = clusters.find(|(_, reach, by)| (*reach, *by) == (target.reach, transport));
        let cluster =
            cluster.ok_or_else(|| Refusal::internal("the egress proxy lacks a cluster"))?;
        edits.forwarding = Some(Box::new(Forwarding {
            cluster: cluster.0.clone(),
            delivery: if is_connect { CONNECT_DELIVERY } else { REQUEST_DELIVERY }.into(),
            hash: None,
            tunnel_ticket: None,
            described: is_traced.then(|| describe(http, target, rewrites, edits)),
        }));
        Ok(())
    }
}

/// Undoes what Envoy adds to a request, which is no business of a third party's. Runs before the
/// chain, so that no plugin passes the caller's token on.
pub fn hide_proxy_headers(http: &Http, edits: &mut RequestEdits) {
    for name in [managed::PROXY_AUTHORIZATION, "proxy-connection"] {
        if http.header(name).is_some() {
            edits.remove_header(name);
        }
    }
    match http.header(managed::CLIENT_REQUEST_ID).filter(|id| !id.is_empty()) {
        Some(id) => edits.set_header("x-request-id".into(), Secret::new(id)),
        None => edits.remove_header("x-request-id"),
    }
}

/// The port that a request goes to. It goes over TLS, even if the client asked for plain HTTP.
fn tls_port(authority: &Authority) -> u16 {
    authority.port.filter(|port| *port != HTTP_PORT).unwrap_or(HTTPS_PORT)
}

/// Refuses a request in a tunnel unless CONNECT's target, the SNI and `Host` name one opened host.
fn check_agreement(http: &Http, sent: &Authority, is_opened: bool) -> Result<(), Refusal> {
    let target =
        http.sent.marked(managed::TUNNEL_TARGET).and_then(|it| Authority::from_text(it).ok());
    let name = http.sent.server_name.trim_end_matches('.');
    // There is no SNI for an address, nor without TLS.
    let is_named = name.is_empty() || name.eq_ignore_ascii_case(&sent.host);
    let is_target =
        target.is_some_and(|it| it.host == sent.host && tls_port(&it) == tls_port(sent));
    if is_target && is_named && is_opened {
        return Ok(());
    }
    let refusal = Reason::HostDenied
        .because("the tunnel is for another host")
        .detail("CONNECT's target, the SNI and `Host` must name one host, which is opened");
    // A client that has reused another host's connection retries a 421 on a new one.
    Err(Refusal { status: http::StatusCode::MISDIRECTED_REQUEST, ..refusal })
}

fn describe(
    http: &Http,
    target: Target,
    rewrites: &Rewrites,
    edits: &RequestEdits,
) -> ForwardedRequest {
    ForwardedRequest {
        scheme: if http.sent.method == "CONNECT" { "tcp" } else { "https" },
        nodes: vec![format!("{}:{}", http.host, target.port)],
        ..rewrites.describe(http, edits)
    }
}
