//! Builds a request from a user's description, and runs it through the real router.

use crate::config::ManagedEnvoy;
use crate::config::Snapshot;
use crate::gateway::platform::Offline;
use crate::gateway::upstream::egress::Egress;
use crate::model::decision::Decision;
use crate::model::request::managed::{self, EgressHop};
use crate::model::request::{
    Body, Incoming, Params, Peer, ProxyKind, RequestId, VariablesCall, add_header, host_of,
};
use serde_json::{Map, Value};
use std::collections::HashMap;
use std::net::{IpAddr, Ipv4Addr, SocketAddr};
use std::sync::Arc;

#[derive(Clone, Default)]
pub struct Scenario {
    /// The proxied request to check, or `None` for a Variables call.
    pub call: Option<ProxiedRequest>,
    pub headers: Vec<(String, String)>,
    pub claims: Option<Map<String, Value>>,
    pub token: Option<String>,
    pub params: Option<Map<String, Value>>,
    pub names: Vec<String>,
}

/// A client's request to the proxy.
#[derive(Clone, Default)]
pub struct ProxiedRequest {
    pub method: Option<String>,
    pub scheme: String,
    pub authority: String,
    pub target: String,
    pub body: String,
    pub remote_addr: Option<IpAddr>,
    pub extensions: HashMap<String, String>,
    /// The name in the client's certificate.
    pub principal: Option<String>,
    /// Whether the request passes a proxy of the user's own, although the file has the `envoy` key.
    pub is_own_proxy: bool,
    /// Whether the request goes to the egress proxy, even if a gateway's route would take it.
    pub is_egress: bool,
}

impl ProxiedRequest {
    /// Splits `url` without normalizing it: a URL parser would hide what the router refuses, such
    /// as `..`.
    pub fn to(url: &str) -> Result<Self, &'static str> {
        if url == "*" {
            return Ok(Self { target: url.to_owned(), ..Self::to("/")? });
        }
        let (scheme, rest) =
            if url.starts_with('/') { Some(("http", url)) } else { url.split_once("://") }
                .ok_or("write `https://host/path`, or `/path`")?;
        let rest = rest.split('#').next().unwrap_or_default();
        let (authority, target) = rest.split_at(rest.find(['/', '?']).unwrap_or(rest.len()));
        Ok(Self {
            scheme: scheme.to_ascii_lowercase(),
            authority: if authority.is_empty() { "localhost" } else { authority }.to_owned(),
            target: if target.starts_with('/') { target.to_owned() } else { format!("/{target}") },
            ..Self::default()
        })
    }
}

impl Scenario {
    pub async fn decide(self, snapshot: &Snapshot, platform: &Offline) -> Decision {
        let (mut headers, mut repeated) = Default::default();
        let unsigned = |claims| snapshot.verifier.unsigned_token(claims, platform.now);
        let token = self.claims.clone().map(unsigned).or(self.token);
        let mut platform = Offline { token, claims: self.claims, ..platform.clone() };
        // An AWS signature takes the header. The platform gives the token to a route all the same.
        let own_authorization: Vec<String> = self
            .headers
            .iter()
            .filter(|(name, _)| name.eq_ignore_ascii_case("authorization"))
            .map(|(_, value)| value.clone())
            .collect();
        let is_signed = own_authorization.iter().any(|value| value.starts_with("AWS4-"));
        let bearer = platform.token.as_ref().map(|token| format!("Bearer {token}"));
        for (name, value) in self.headers {
            add_header(&mut headers, &mut repeated, &name, value);
        }

        if let Some(bearer) = bearer.clone().filter(|_| !is_signed) {
            add_header(&mut headers, &mut repeated, "authorization", bearer);
        }
        let names = Some(self.names).filter(|names| !names.is_empty());
        let arguments =
            [("params", self.params.map(Value::from)), ("names", names.map(Value::from))];
        let arguments =
            arguments.into_iter().filter_map(|(key, given)| Some((key.to_owned(), given?)));
        let arguments: Map<String, Value> = arguments.collect();
        let params = (!arguments.is_empty()).then(|| Value::from(arguments).to_string());
        let id = RequestId::generate();
        let Some(call) = self.call else {
            let call = VariablesCall {
                authorization: headers.remove("authorization"),
                params: Params::Body(params.unwrap_or_default().into()),
                peer: Some((Ipv4Addr::LOCALHOST, 0).into()),
            };
            return snapshot.router.variables(id, call, &platform).await;
        };
        let body = Some(call.body).filter(|body| !body.is_empty()).or(params);
        let default_method = if body.is_some() { "POST" } else { "GET" };
        let address = SocketAddr::new(call.remote_addr.unwrap_or(Ipv4Addr::LOCALHOST.into()), 0);
        let mut incoming = Incoming {
            method: call.method.as_deref().unwrap_or(default_method).to_ascii_uppercase(),
            scheme: call.scheme,
            authority: headers.remove("host").unwrap_or(call.authority),
            target: call.target,
            headers,
            repeated,
            size: body.as_ref().and_then(|body| body.len().try_into().ok()).unwrap_or(0),
            body: body.map_or(Body::Empty, |body| Body::Whole(body.into())),
            source: Peer {
                address: Some(address),
                principal: call.principal.unwrap_or_default(),
                ..Peer::default()
            },
            extensions: call.extensions,
            protocol: "HTTP/1.1".to_owned(),
            ..Incoming::default()
        };
        if incoming.scheme == "tcp" {
            let (source, server_name) =
                (incoming.source, host_of(&incoming.authority).unwrap_or_default());
            incoming = Incoming {
                proxy_kind: ProxyKind::NetworkFilter,
                source,
                server_name,
                ..Incoming::default()
            };
            // A connection carries no credential but its certificate.
            (platform.token, platform.claims, platform.consumer) = (None, None, None);
        } else if incoming.method == "CONNECT" && incoming.target == "/" {
            incoming.target.clear();
        }
        if let Some(envoy) = snapshot
            .envoy
            .as_ref()
            .filter(|_| incoming.proxy_kind == ProxyKind::HttpFilter && !call.is_own_proxy)
        {
            as_from_managed_envoy(&mut incoming, envoy);
            if call.is_egress || is_for_egress(&incoming, snapshot, envoy) {
                as_to_egress_proxy(&mut incoming, envoy, bearer, own_authorization);
            }
        }
        snapshot.router.check(id, incoming.into(), &platform).await
    }
}

/// Adds what a managed Envoy would. A request with a `principal` counts as verified for its host.
fn as_from_managed_envoy(incoming: &mut Incoming, envoy: &ManagedEnvoy) {
    incoming.extensions.insert(managed::EXTENSION.to_owned(), managed::WITH_BODY.to_owned());
    let id = incoming.headers.get("x-request-id").cloned();
    incoming.headers.extend(id.map(|id| (managed::CLIENT_REQUEST_ID.to_owned(), id)));
    let is_https = incoming.scheme == "https";
    let listener = if is_https { envoy.settings.tls_listen } else { envoy.settings.listen };
    incoming.destination.address = listener;
    let ca = envoy.ssls.client_ca(&host_of(&incoming.authority).unwrap_or_default());
    if let Some(ca) = ca.filter(|_| is_https && !incoming.source.principal.is_empty()) {
        incoming.mark(managed::CLIENT_CA, &ca.mark);
    }
}

/// Whether a request that does not say where it goes is meant for the egress proxy.
fn is_for_egress(incoming: &Incoming, snapshot: &Snapshot, envoy: &ManagedEnvoy) -> bool {
    let host = host_of(&incoming.authority).unwrap_or_default();
    envoy.egress.as_ref().is_some_and(|egress| {
        envoy.settings.listen.or(envoy.settings.tls_listen).is_none()
            || (egress.reaches(&host) && !snapshot.router.has_gateway_route(incoming))
    })
}

/// Makes it the request that a program sends to the egress proxy, with its token as `bearer`, and
/// only its `own` values in `Authorization`.
fn as_to_egress_proxy(
    incoming: &mut Incoming,
    envoy: &ManagedEnvoy,
    bearer: Option<String>,
    own: Vec<String>,
) {
    incoming.mark(managed::EGRESS_HOP, EgressHop::Proxy.name());
    incoming.headers.extend(bearer.map(|bearer| (managed::PROXY_AUTHORIZATION.to_owned(), bearer)));
    incoming.repeated.remove("authorization");
    incoming.headers.remove("authorization");
    for value in own {
        add_header(&mut incoming.headers, &mut incoming.repeated, "authorization", value);
    }
    let host = host_of(&incoming.authority).unwrap_or_default();
    let is_unopened = |egress: &Arc<Egress>| egress.opened.reach(&host).is_none();
    if incoming.scheme == "https" && envoy.egress.as_ref().is_some_and(is_unopened) {
        // Of such a request, the proxy sees only the CONNECT.
        if incoming.authority.eq_ignore_ascii_case(&host) {
            incoming.authority += ":443";
        }
        incoming.headers.retain(|name, _| name == managed::PROXY_AUTHORIZATION);
        (incoming.method, incoming.target, incoming.body) =
            ("CONNECT".to_owned(), String::new(), Body::Empty);
    }
    "https".clone_into(&mut incoming.scheme);
}
