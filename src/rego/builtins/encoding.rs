//! Builtins for base64, hex and URL query encoding.

use super::bytes;
use super::call::{Builtin, Call, OrUndefined, Outcome, Stop, pure, require};
use crate::rego::{Value, value};
use base64::Engine;
use base64::alphabet::{Alphabet, STANDARD, URL_SAFE};
use base64::engine::{GeneralPurpose, GeneralPurposeConfig, general_purpose};
use percent_encoding::{AsciiSet, NON_ALPHANUMERIC, percent_decode, percent_encode};
use std::collections::BTreeMap;

pub const UNRESERVED: &AsciiSet =
    &NON_ALPHANUMERIC.remove(b'-').remove(b'.').remove(b'_').remove(b'~');

pub const ALL: &[Builtin] = &[
    pure("base64.encode", 1, |call| Ok(general_purpose::STANDARD.encode(call.bytes(0)?).into())),
    pure("base64.decode", 1, |call| Ok(bytes::to_text(&base64(call.str(0)?)?))),
    pure("base64.is_valid", 1, |call| Ok(call.str(0).and_then(base64).is_ok().into())),
    pure("base64url.encode", 1, |call| Ok(general_purpose::URL_SAFE.encode(call.bytes(0)?).into())),
    pure("base64url.encode_no_pad", 1, |call| {
        Ok(general_purpose::URL_SAFE_NO_PAD.encode(call.bytes(0)?).into())
    }),
    pure("base64url.decode", 1, |call| Ok(bytes::to_text(&base64_url(call.str(0)?)?))),
    pure("hex.encode", 1, |call| Ok(hex::encode(call.bytes(0)?).into())),
    pure("hex.decode", 1, |call| Ok(bytes::to_text(&hex::decode(call.str(0)?).or_undefined()?))),
    pure("urlquery.encode", 1, |call| Ok(query_escape(call.str(0)?).into())),
    pure("urlquery.decode", 1, |call| query_unescape(call.str(0)?)),
    pure("urlquery.encode_object", 1, encode_object),
    pure("urlquery.decode_object", 1, |call| decode_query(call.str(0)?)),
];

/// Decodes base64 as Go does: skips line breaks, and ignores the last character's unused bits.
fn decode(alphabet: &Alphabet, text: &str) -> Result<Vec<u8>, Stop> {
    let engine = GeneralPurpose::new(
        alphabet,
        GeneralPurposeConfig::new().with_decode_allow_trailing_bits(true),
    );
    engine.decode(text.replace(['\r', '\n'], "")).or_undefined()
}

pub fn base64(text: &str) -> Result<Vec<u8>, Stop> {
    decode(&STANDARD, text)
}

/// Decodes URL-safe base64, with or without padding.
pub fn base64_url(text: &str) -> Result<Vec<u8>, Stop> {
    let padding = match text.len() % 4 {
        _ if text.ends_with('=') => "",
        0 => "",
        2 => "==",
        3 => "=",
        _ => return Err(Stop::Undefined),
    };
    decode(&URL_SAFE, &format!("{text}{padding}"))
}

fn query_escape(text: &str) -> String {
    percent_encode(&bytes::of(text), UNRESERVED).to_string().replace("%20", "+")
}

/// Percent-decodes `text`. Undefined if an escape is malformed.
pub fn unescape(text: &str) -> Outcome {
    let is_escape = |after: &str| {
        after.get(..2).is_some_and(|digits| digits.bytes().all(|byte| byte.is_ascii_hexdigit()))
    };
    require(text.split('%').skip(1).all(is_escape))?;
    Ok(bytes::to_text(&percent_decode(&bytes::of(text)).collect::<Vec<u8>>()))
}

fn query_unescape(text: &str) -> Outcome {
    unescape(&text.replace('+', " "))
}

fn encode_object(call: &mut Call<'_>) -> Outcome {
    let mut pairs = Vec::new();
    for (name, values) in value::fields(call.object(0)?) {
        let name = query_escape(&value::plain_text(name));
        let is_list = matches!(values, Value::Array(_) | Value::Set(_));
        for text in value::items(values).chain((!is_list).then_some(values)) {
            pairs.push(format!("{name}={}", query_escape(value::as_str(text).or_undefined()?)));
        }
    }
    Ok(pairs.join("&").into())
}

/// Parses a query string into an object of value arrays. Undefined on a malformed escape or a `;`.
pub fn decode_query(query: &str) -> Outcome {
    let mut values: BTreeMap<Value, Vec<Value>> = BTreeMap::new();
    for pair in query.split('&').filter(|pair| !pair.is_empty()) {
        require(!pair.contains(';'))?;
        let (name, value) = pair.split_once('=').unwrap_or((pair, ""));
        values.entry(query_unescape(name)?).or_default().push(query_unescape(value)?);
    }
    Ok(value::object(values))
}
