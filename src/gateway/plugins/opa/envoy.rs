//! The `envoy` dialect: the input and result formats of opa-envoy-plugin.

use super::envoy_body::{self, BodyUse, Unparsed};
use super::verdict::{NoResult, Verdict, denied, malformed, status};
use crate::base::format::json;
use crate::base::secret::Secret;
use crate::gateway::chain::{Exchange, Stop};
use crate::model::decision::RequestEdits;
use crate::model::refusal::{Reason, Refusal};
use crate::model::request::{Http, Peer, memory};
use crate::rego::{self, Value, value};
use base64::Engine;
use base64::engine::general_purpose::STANDARD;
use http::StatusCode;
use std::collections::HashMap;

/// Builds an object without empty or zero fields, as protobuf's JSON mapping does.
fn filled<'a>(fields: impl IntoIterator<Item = (&'a str, Value)>) -> Value {
    let empty = [Value::Null, "".into(), 0_u64.into(), Value::new_object()];
    value::object(fields.into_iter().filter(|(_, field)| !empty.contains(field)))
}

fn texts(map: &HashMap<String, String>) -> Value {
    value::object(map.iter().map(|(key, text)| (key.as_str(), text.as_str())))
}

fn peer(peer: &Peer) -> Value {
    let socket = peer.address.map(|address| {
        filled([
            ("address", address.ip().to_string().into()),
            ("portValue", u32::from(address.port()).into()),
        ])
    });
    filled([
        ("address", filled(socket.map(|socket| ("socketAddress", socket)))),
        ("principal", peer.principal.as_str().into()),
        ("service", peer.service.as_str().into()),
        ("certificate", peer.certificate.as_str().into()),
        ("labels", texts(&peer.labels)),
    ])
}

fn unreadable(what: &str) -> Refusal {
    let body = format!("request_parse_error: {what}");
    Refusal { body, ..Refusal::custom(StatusCode::BAD_REQUEST, Reason::BadRequest, what) }
}

pub(super) fn parsed_query(query: Option<&str>) -> Result<Value, Stop> {
    rego::decode_query(query.unwrap_or_default())
        .map_err(|_| unreadable("the query has a `;` or a broken escape").into())
}

/// Whether the policy reads the body and the query, the two parts that can fail to parse.
pub struct Envoy {
    pub body_use: BodyUse,
    pub reads_query: bool,
}

pub(super) fn input(http: &Http, Envoy { body_use, reads_query }: &Envoy) -> Result<Value, Stop> {
    body_use.require(http)?;
    let sent = &http.sent;
    let bytes = sent.body.bytes();
    let text =
        (body_use.reads_forms.text || !sent.body_is_raw).then(|| http.body_text()).transpose()?;
    let encode = |()| STANDARD.encode(bytes);
    let raw = (body_use.reads_forms.raw || sent.body_is_raw)
        .then(|| memory::hold(bytes.len() / 3 * 4).map(encode))
        .transpose()?;
    let request = filled([
        ("id", sent.stream_id.as_str().into()),
        ("method", sent.method.as_str().into()),
        ("headers", texts(&sent.headers)),
        ("path", sent.target.as_str().into()),
        ("host", sent.authority.as_str().into()),
        ("scheme", sent.scheme.as_str().into()),
        ("protocol", sent.protocol.as_str().into()),
        ("size", sent.size.into()),
        ("body", text.as_deref().unwrap_or_default().into()),
        ("rawBody", raw.unwrap_or_default().into()),
    ]);
    let time =
        sent.time.map(|(seconds, nanos)| [("seconds", seconds.into()), ("nanos", nanos.into())]);
    let time = filled(time.into_iter().flatten());
    let metadata = |given: &serde_json::Value| {
        filled(value::from_json(given, 64).map(|fields| ("filterMetadata", fields)))
    };
    let attributes = filled([
        ("source", peer(&sent.source)),
        ("destination", peer(&sent.destination)),
        ("request", filled([("http", request), ("time", time)])),
        ("contextExtensions", texts(&sent.extensions)),
        ("metadataContext", metadata(&sent.metadata)),
        ("routeMetadataContext", metadata(&sent.route_metadata)),
        ("tlsSession", filled([("sni", sent.server_name.as_str().into())])),
    ]);
    let path = percent_encoding::percent_decode_str(sent.raw_path()).decode_utf8_lossy();
    let query = parsed_query(http.raw_query().filter(|_| *reads_query))?;
    let mut fields = vec![
        ("attributes", attributes),
        ("version", value::object([("ext_authz", "v3"), ("encoding", "protojson")])),
        ("parsed_path", value::array(path.trim_start_matches('/').split('/'))),
        ("parsed_query", query),
    ];
    if !sent.source.principal.is_empty() {
        fields.push(("source_principal", sent.source.principal.as_str().into()));
    }
    if body_use.is_parsed {
        let (parsed, truncated) =
            envoy_body::parse(http, bytes, body_use).map_err(|error| match error {
                Unparsed::Invalid(what) => Stop::from(unreadable(what)),
                Unparsed::NoRoom(refusal) => refusal.into(),
            })?;
        fields.extend([("parsed_body", parsed), ("truncated_body", truncated.into())]);
    }
    Ok(value::object(fields))
}

pub(super) fn verdict(result: Result<Value, NoResult>, exchange: &mut Exchange<'_>) -> Verdict {
    let mut metadata = serde_json::Map::new();
    let verdict = result
        .and_then(|result| read(&result, &mut metadata))
        .unwrap_or_else(|none| Verdict::Deny(none.refuse(StatusCode::FORBIDDEN)));
    // As in OPA, a policy cannot set `decision_id`. The server adds the real one.
    metadata.remove("decision_id");
    exchange.record.metadata.extend(metadata);
    verdict
}

/// The members of an array or set, or else the value itself.
fn listed(given: &Value) -> Vec<&Value> {
    match given {
        Value::Array(_) | Value::Set(_) => value::items(given).collect(),
        _ => vec![given],
    }
}

/// Reads a string, or an array or set of strings.
fn strings(given: &Value) -> Option<Vec<String>> {
    listed(given).into_iter().map(|item| value::as_str(item).map(str::to_owned)).collect()
}

/// Reads name-value pairs from an object, or an array of objects. A value that lists several
/// strings gives one pair for each.
fn pairs(given: &Value) -> Option<Vec<(String, String)>> {
    let mut pairs = Vec::new();
    for object in listed(given) {
        for (name, texts) in object.as_object().ok()?.iter_sorted() {
            pairs.extend(std::iter::repeat(value::as_str(name)?.to_owned()).zip(strings(texts)?));
        }
    }
    Some(pairs)
}

/// Reads an optional field of the result. Fails if it is present and `read` rejects it.
fn field<T>(
    result: &Value,
    name: &str,
    read: fn(&Value) -> Option<T>,
) -> Result<Option<T>, NoResult> {
    value::get(result, name)
        .map(|given| read(given).ok_or_else(|| malformed(&format!("`{name}` has the wrong type"))))
        .transpose()
}

fn read(
    result: &Value,
    metadata: &mut serde_json::Map<String, serde_json::Value>,
) -> Result<Verdict, NoResult> {
    let ((Value::Bool(allowed), _) | (_, Some(Value::Bool(allowed)))) =
        (result, value::get(result, "allowed"))
    else {
        return Err(malformed("it must be a boolean, or an object with a boolean `allowed`"));
    };
    let lower = |pairs: Option<Vec<(String, String)>>| {
        pairs.into_iter().flatten().map(|(name, text)| (name.to_ascii_lowercase(), text))
    };
    let headers = lower(field(result, "headers", pairs)?);
    let object = |given: &Value| json::parse_object(rego::marshal(given)).ok();
    *metadata = field(result, "dynamic_metadata", object)?.unwrap_or_default();
    if !allowed {
        let code = field(result, "http_status", status)?.unwrap_or(StatusCode::FORBIDDEN);
        let body = field(result, "body", |body| value::as_str(body).map(str::to_owned))?
            .unwrap_or_default();
        return Ok(Verdict::Deny(Refusal { headers: headers.collect(), body, ..denied(code) }));
    }
    let removed = field(result, "request_headers_to_remove", strings)?.unwrap_or_default();
    let remove: Vec<String> = removed.iter().map(|name| name.to_ascii_lowercase()).collect();
    Ok(Verdict::Allow(RequestEdits {
        set: headers
            .filter(|(name, _)| !remove.contains(name))
            .map(|(name, text)| (name.into(), Secret::new(text)))
            .collect(),
        remove,
        target: None,
        slot_requests: Vec::new(),
        stream_owners: Vec::new(),
        injected: Vec::new(),
        forwarding: None,
        response_headers: lower(field(result, "response_headers_to_add", pairs)?).collect(),
        query_set: field(result, "query_parameters_to_set", pairs)?.unwrap_or_default(),
        query_remove: field(result, "query_parameters_to_remove", strings)?.unwrap_or_default(),
    }))
}
