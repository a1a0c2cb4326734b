//! Converts the `AttributeContext` of Envoy's Check into an [`Incoming`] request.

use super::names::RECEIVED_HEADER;
use crate::base::format::address;
use crate::model::request::{Body, Incoming, Peer, ProxyKind, RequestId, add_header};
use envoy_types::pb::envoy::config::core::v3::address::Address;
use envoy_types::pb::envoy::config::core::v3::socket_address::PortSpecifier;
use envoy_types::pb::envoy::config::core::v3::{HeaderValue, Metadata};
use envoy_types::pb::envoy::service::auth::v3::AttributeContext;
use envoy_types::pb::envoy::service::auth::v3::attribute_context::{self, HttpRequest};
use prost::Message;
use std::collections::HashMap;
use std::net::SocketAddr;
use std::string::FromUtf8Error;

/// Returns `None` if `attributes` describes neither an HTTP request nor a connection.
pub fn incoming(attributes: AttributeContext) -> Option<(RequestId, Box<Incoming>)> {
    let request = attributes.request.unwrap_or_default();
    let proxy_kind = match request.http {
        Some(_) => ProxyKind::HttpFilter,
        None => attributes.source.as_ref().map(|_| ProxyKind::NetworkFilter)?,
    };
    let HttpRequest {
        id: stream_id,
        method,
        mut headers,
        header_map,
        path,
        host,
        scheme,
        body,
        raw_body,
        size,
        protocol,
        ..
    } = request.http.unwrap_or_default();

    // Envoy fills `headers`, or with `encode_raw_headers` sends each line by itself.
    let has_capitals = |name: &String| name.bytes().any(|byte| byte.is_ascii_uppercase());
    let (mut lines, mut mixed_case) = (HashMap::new(), Vec::new());
    if headers.keys().any(has_capitals) {
        mixed_case.extend(headers.extract_if(|name, _| has_capitals(name)));
    }
    let raw = header_map.map(|map| map.headers).unwrap_or_default();
    headers.reserve(raw.len());
    let raw = raw.into_iter().map(|HeaderValue { key, value, raw_value }| {
        let lossy = |error: FromUtf8Error| String::from_utf8_lossy(error.as_bytes()).into_owned();
        (
            key,
            if raw_value.is_empty() {
                value
            } else {
                String::from_utf8(raw_value).unwrap_or_else(lossy)
            },
        )
    });
    for (name, value) in mixed_case.into_iter().chain(raw) {
        add_header(&mut headers, &mut lines, name, value);
    }
    let is_still_sending = take_mark(&method, &mut headers);
    // One pass over the headers is cheaper than four hash lookups.
    let [mut request_id, mut length, mut encoding, mut is_partial] = [None; 4];
    for (name, value) in &headers {
        match name.as_str() {
            "x-request-id" => request_id = Some(value.as_str()),
            "content-length" => length = Some(value),
            "transfer-encoding" => encoding = Some(value),
            "x-envoy-auth-partial-body" => is_partial = Some(value),
            _ => {}
        }
    }
    let id = request_id
        .into_iter()
        .chain([stream_id.as_str()])
        .find_map(RequestId::adopt)
        .unwrap_or_else(RequestId::generate);

    let body_is_raw = !raw_body.is_empty();
    let bytes = if body_is_raw { raw_body } else { body.into_bytes() };
    let body_may_differ = !body_is_raw && bytes.contains(&b'!');
    let has_length = length.is_some_and(|length| length != "0");
    let announced = size > 0 || encoding.is_some() || is_still_sending;
    let body = match (is_partial, bytes.is_empty()) {
        (Some("true"), _) => Body::Partial(bytes.into()),
        (_, true) if has_length => Body::Withheld,
        (None, true) if announced => Body::Withheld,
        (_, true) => Body::Empty,
        (_, false) => Body::Whole(bytes.into()),
    };
    let incoming = Box::new(Incoming {
        method,
        scheme,
        authority: host,
        target: path,
        headers,
        repeated: lines,
        body,
        body_may_differ,
        source: peer(attributes.source),
        destination: peer(attributes.destination),
        extensions: attributes.context_extensions,
        proxy_kind,
        protocol,
        stream_id,
        size,
        body_is_raw,
        time: request.time.map(|time| (time.seconds, time.nanos)),
        server_name: attributes.tls_session.map(|session| session.sni).unwrap_or_default(),
        metadata: metadata(attributes.metadata_context),
        route_metadata: metadata(attributes.route_metadata_context),
    });
    Some((id, incoming))
}

/// Removes the marker header that a managed Envoy and `envoy/envoy.yaml` add, and returns whether it says that a body
/// follows. Behind another Envoy a client can forge it, so it never proves that there is no body.
fn take_mark(method: &str, headers: &mut HashMap<String, String>) -> bool {
    let Some(mark) = headers.remove(RECEIVED_HEADER) else { return false };
    // After an upgrade handshake comes another protocol, not a body. Envoy drops `Upgrade` from
    // other requests.
    let is_handshake = method == "GET" && headers.contains_key("upgrade");
    !is_handshake && !mark.ends_with(|last: char| last.is_ascii_digit())
}

fn peer(given: Option<attribute_context::Peer>) -> Peer {
    let attribute_context::Peer { address, service, labels, principal, certificate } =
        given.unwrap_or_default();
    let address = address.and_then(|address| match address.address? {
        Address::SocketAddress(socket) => {
            let port = match socket.port_specifier {
                Some(PortSpecifier::PortValue(port)) => port.try_into().ok()?,
                _ => 0,
            };
            Some(SocketAddr::new(address::parse_host(&socket.address)?, port))
        }
        Address::Pipe(_) | Address::EnvoyInternalAddress(_) => None,
    });
    Peer { address, principal, service, certificate, labels }
}

/// Converts filter metadata to JSON, keyed by namespace. envoy-types has its own `Struct`, so each
/// is re-encoded as prost's.
fn metadata(given: Option<Metadata>) -> serde_json::Value {
    let namespaces = given.into_iter().flat_map(|metadata| metadata.filter_metadata);
    let objects = namespaces.filter_map(|(name, fields)| {
        let fields = prost_types::Struct::decode(fields.encode_to_vec().as_slice()).ok()?;
        Some((name, super::structs::object(fields)))
    });
    objects.collect()
}
