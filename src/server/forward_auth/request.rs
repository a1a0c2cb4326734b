//! Converts a forward-auth call into the [`Incoming`] request that it describes.

use super::headers::is_hop_by_hop;
use super::proxy::{Proxy, RequestHeaderNames};
use super::settings::Settings;
use crate::base::format::address;
use crate::model::refusal::{Reason, Refusal};
use crate::model::request::{Body, Incoming, Peer, ProxyKind, add_header};
use crate::server::transport::body;
use axum::extract::Request;
use http::request::Parts;
use http::{HeaderMap, HeaderName, HeaderValue, Method};
use serde::Deserialize;
use std::collections::{BTreeMap, HashMap};
use std::net::SocketAddr;

const MAX_BODY_BYTES: usize = 16 << 20;
/// Holds all the client's headers as JSON, set by the shipped APISIX configuration. APISIX itself
/// sends only listed headers, and only the first line of each.
const APISIX_HEADERS: &str = "x-ezauthz-headers";
const MAX_APISIX_LINES: usize = 256;

/// The client's original headers and target, which the upstream gets unless we edit them.
pub struct OriginalRequest {
    pub headers: HeaderMap,
    pub target: String,
}

pub async fn read(
    settings: &Settings,
    request: Request,
) -> Result<(Incoming, OriginalRequest), Refusal> {
    let (head, body) = request.into_parts();
    let mut incoming = describe(settings.proxy, &head)?;
    let headers = client_headers(settings.proxy, head.headers)?;
    incoming.authority = with_port(incoming.authority, &headers);
    incoming.extensions.clone_from(&settings.extensions);
    for (name, line) in headers.iter().filter(|(name, _)| !is_hop_by_hop(name.as_str())) {
        let line = String::from_utf8_lossy(line.as_bytes()).into_owned();
        add_header(&mut incoming.headers, &mut incoming.repeated, name.as_str(), line);
    }
    if settings.sends_body {
        read_body(settings.proxy, body, &headers, &mut incoming).await?;
    }
    let target = incoming.target.clone();
    Ok((incoming, OriginalRequest { headers, target }))
}

fn describe(proxy: Proxy, head: &Parts) -> Result<Incoming, Refusal> {
    let names = proxy.request_header_names();
    let one = |name| only_line(proxy, &head.headers, name);
    let method = names.method.map_or_else(|| Ok(head.method.to_string()), one)?;
    let target = names.target.map_or_else(|| Ok(own_target(head)), one)?;
    let authority = match (names.authority, head.uri.authority()) {
        (None, Some(authority)) => authority.to_string(),
        (name, _) => one(name.unwrap_or("host"))?,
    };
    let scheme = match &*one(names.scheme)?.to_ascii_lowercase() {
        "http" | "ws" => "http",
        "https" | "wss" => "https",
        _ => return Err(unusable(proxy, names.scheme)),
    };
    if method.parse::<Method>().is_err() {
        return Err(Reason::BadRequest.because("the method is not valid"));
    }
    // Policies written for Envoy expect these pseudo-headers.
    let pseudo = [
        (":method", &*method),
        (":scheme", scheme),
        (":authority", &authority),
        (":path", &target),
    ];
    Ok(Incoming {
        headers: HashMap::from(pseudo.map(|(name, text)| (name.to_owned(), text.to_owned()))),
        method,
        scheme: scheme.to_owned(),
        authority,
        target,
        // Assume a body, since few proxies say whether the request has one.
        body: Body::Withheld,
        source: Peer { address: address(proxy, &head.headers)?, ..Peer::default() },
        proxy_kind: ProxyKind::ForwardAuth,
        ..Incoming::default()
    })
}

/// The client's path and query, which Envoy appends to our URL.
fn own_target(head: &Parts) -> String {
    let path = Proxy::Envoy.split(&head.uri).1;
    head.uri.query().map_or_else(|| path.to_owned(), |query| format!("{path}?{query}"))
}

/// The value of a header that must occur exactly once. If it repeats, the client forged one copy.
fn only_line(proxy: Proxy, headers: &HeaderMap, name: &'static str) -> Result<String, Refusal> {
    let mut lines = headers.get_all(name).iter();
    match (lines.next(), lines.next()) {
        (Some(line), None) if !line.is_empty() => String::from_utf8(line.as_bytes().to_vec())
            .map_err(|_| Reason::BadRequest.because("the request has bytes that are not UTF-8")),
        _ => Err(unusable(proxy, name)),
    }
}

fn unusable(proxy: Proxy, header: &str) -> Refusal {
    let name = proxy.name();
    Refusal::misconfigured(format!(
        "`{header}` is missing, repeated or not valid; have {name} set it as examples/proxies/{name} does, or name the right proxy in the URL"
    ))
}

/// The client's address, or `None` if the client came through a unix socket.
fn address(proxy: Proxy, headers: &HeaderMap) -> Result<Option<SocketAddr>, Refusal> {
    let name = proxy.request_header_names().address;
    let line = headers.get_all(name).iter().next_back();
    let line = line.map(|line| String::from_utf8_lossy(line.as_bytes())).unwrap_or_default();
    let last = line.rsplit(',').next().unwrap_or_default().trim();
    if last == "unix:" {
        return Ok(None);
    }
    address::parse_socket(last).map(Some).ok_or_else(|| unusable(proxy, name))
}

fn client_headers(proxy: Proxy, mut headers: HeaderMap) -> Result<HeaderMap, Refusal> {
    if proxy == Proxy::Apisix {
        return unpack(&only_line(proxy, &headers, APISIX_HEADERS)?)
            .ok_or_else(|| unusable(proxy, APISIX_HEADERS));
    }
    // Drop the proxy's describing headers: the target may hold a credential, which must not be
    // exposed under a second name.
    let RequestHeaderNames { method, target, .. } = proxy.request_header_names();
    for name in method.into_iter().chain(target).chain(["host"]) {
        headers.remove(name);
    }
    Ok(headers)
}

fn unpack(json: &str) -> Option<HeaderMap> {
    #[derive(Deserialize)]
    #[serde(untagged)]
    enum Lines {
        One(String),
        Several(Vec<String>),
    }
    let mut headers = HeaderMap::new();
    for (name, lines) in serde_json::from_str::<BTreeMap<String, Lines>>(json).ok()? {
        let name = HeaderName::try_from(name).ok()?;
        let lines = match lines {
            Lines::One(line) => vec![line],
            Lines::Several(lines) => lines,
        };
        for line in lines {
            headers.try_append(&name, HeaderValue::from_bytes(line.as_bytes()).ok()?).ok()?;
            if headers.len() > MAX_APISIX_LINES {
                return None;
            }
        }
    }
    Some(headers)
}

/// Restores the port, which APISIX omits, from the client's `Host`. The hosts must match, since
/// APISIX may have routed on another one from the request line.
fn with_port(authority: String, headers: &HeaderMap) -> String {
    let sent = headers.get("host").and_then(|line| line.to_str().ok()?.rsplit_once(':'));
    match sent {
        Some((host, port)) if host.eq_ignore_ascii_case(&authority) => {
            format!("{authority}:{port}")
        }
        _ => authority,
    }
}

async fn read_body(
    proxy: Proxy,
    body: axum::body::Body,
    headers: &HeaderMap,
    incoming: &mut Incoming,
) -> Result<(), Refusal> {
    let too_large = Reason::TooLarge.because("the request body is too large");
    let bytes =
        body::read_whole(body, MAX_BODY_BYTES, || too_large.detail("a body may be 16 MiB at most"))
            .await?;
    let is = |name, text| headers.get(name).map(|line| line == text);
    // Detect a body that the proxy withheld despite `body=true`: it still passes on the type.
    let is_announced = is("content-length", "0") == Some(false)
        || ["POST", "PUT", "PATCH"].contains(&&*incoming.method)
            && headers.contains_key("content-type");
    incoming.size = bytes.len().try_into().unwrap_or(i64::MAX);
    incoming.body =
        if proxy == Proxy::Envoy && is("x-envoy-auth-partial-body", "true") == Some(true) {
            Body::Partial(bytes)
        } else if !bytes.is_empty() {
            Body::Whole(bytes)
        } else if is_announced {
            Body::Withheld
        } else {
            Body::Empty
        };
    if matches!(incoming.body, Body::Whole(_) | Body::Empty) {
        incoming.headers.insert("content-length".to_owned(), incoming.size.to_string());
    }
    Ok(())
}
