//! opa-envoy-plugin's `parsed_body`.

use crate::json;
use crate::rego::{self, Value, value};
use crate::request::body::{ENCODED, TOO_MANY_VALUES, has_too_many_values};
use crate::request::multipart::{self, Field};
use crate::request::{Body, Http};
use std::collections::BTreeMap;

/// The parsed body or null, and whether it is cut short. The error says what does not parse.
pub fn parse(http: &Http, bytes: &[u8]) -> Result<(Value, bool), &'static str> {
    let kind = http.header("content-type").unwrap_or_default();
    let is = |name| kind.to_ascii_lowercase().contains(name);
    let parseable = !bytes.is_empty()
        && ["application/json", "application/x-www-form-urlencoded", "multipart/form-data"]
            .into_iter()
            .any(is);
    let is_short = http
        .header("content-length")
        .and_then(|length| length.parse::<usize>().ok())
        .is_some_and(|length| bytes.len() < length);
    let truncated = matches!(http.sent.body, Body::Partial(_)) || (parseable && is_short);
    if truncated || !parseable {
        return Ok((Value::Null, truncated));
    }
    if http.has_encoded_body() {
        return Err(ENCODED);
    } else if !is("multipart/form-data") && has_too_many_values(bytes, !is("application/json")) {
        return Err(TOO_MANY_VALUES);
    }
    let text = String::from_utf8_lossy(bytes);
    let parsed = if is("application/json") {
        rego::unmarshal(&text).map_err(|_| "the body is not valid JSON")
    } else if is("multipart/form-data") {
        multipart(kind, &text)
    } else {
        rego::decode_query(&text).map_err(|_| "the form has a `;` or a broken escape")
    };
    Ok((parsed?, false))
}

fn multipart(kind: &str, text: &str) -> Result<Value, &'static str> {
    const INVALID: &str = "the body is not a valid multipart form";
    let parts = multipart::parse(kind, text).ok_or(INVALID)?;
    let json = parts.iter().filter(|part| part.is_json);
    if json.map(|part| json::count(part.content.as_bytes())).sum::<usize>() > json::MAX_VALUES {
        return Err(TOO_MANY_VALUES);
    }
    let mut fields: BTreeMap<String, Vec<Value>> = BTreeMap::new();
    for Field { name, is_json, content } in parts {
        let content =
            if is_json { rego::unmarshal(&content).map_err(|_| INVALID)? } else { content.into() };
        fields.entry(name).or_default().push(content);
    }
    Ok(value::object(fields))
}
