//! The compact form of a token: `HEADER.PAYLOAD.SIGNATURE`.

use crate::base::format::json;
use base64::Engine;
use base64::engine::general_purpose::URL_SAFE_NO_PAD;
use serde::de::DeserializeOwned;
use serde_json::{Map, Value};

/// The parts of a token, still in base64. Nothing about them has been verified.
///
/// The methods decode as RFC 7515 demands. `jwt-auth` and `io.jwt` are as lenient as APISIX and OPA,
/// so they decode the fields themselves.
#[derive(Clone, Copy)]
pub struct Compact<'a> {
    pub header: &'a str,
    pub payload: &'a str,
    pub signature: &'a str,
    /// What the signature covers: the header, a dot and the payload.
    pub message: &'a str,
}

impl<'a> Compact<'a> {
    /// `None` unless the token has exactly three parts.
    pub fn split(token: &'a str) -> Option<Self> {
        let (message, signature) = token.rsplit_once('.')?;
        let (header, payload) = message.split_once('.')?;
        (!payload.contains('.')).then_some(Self { header, payload, signature, message })
    }

    pub fn decode_header<T: DeserializeOwned>(&self) -> Option<T> {
        serde_json::from_slice(&URL_SAFE_NO_PAD.decode(self.header).ok()?).ok()
    }

    pub fn decode_payload(&self) -> Option<Vec<u8>> {
        URL_SAFE_NO_PAD.decode(self.payload).ok()
    }

    /// `None` unless the payload is a JSON object.
    pub fn decode_claims(&self) -> Option<Map<String, Value>> {
        json::parse_object(self.decode_payload()?).ok()
    }

    /// The signature's bytes. Invalid base64 gives none, which then fails verification.
    pub fn decode_signature(&self) -> Vec<u8> {
        URL_SAFE_NO_PAD.decode(self.signature).unwrap_or_default()
    }
}

/// Reads claims without checking the signature. Only for our own tokens, or a trusted source's.
pub fn unverified_claims(token: &str) -> Option<Map<String, Value>> {
    Compact::split(token)?.decode_claims()
}
