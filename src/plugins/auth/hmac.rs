//! `hmac-auth`: requests that are signed with a shared secret.

use super::credential::{Expiry, Filled, Loaded};
use super::{Attempt, Carrier, Common, Credential, Failure, Lookup, Method, Realm};
use crate::diagnostic::Diagnostics;
use crate::refusal::{Reason, Response};
use crate::request::Http;
use crate::shapes::{FromText, OneOrMany, Text, Unread};
use crate::yaml::Part;
use aws_lc_rs::{digest, hmac};
use base64::Engine;
use base64::engine::general_purpose::{STANDARD, STANDARD_PAD_INDIFFERENT};
use schemars::JsonSchema;
use serde::Deserialize;
use std::collections::HashMap;
use std::sync::Arc;

const INVALID: &str = "client request can't be validated";
const TARGET: &str = "@request-target";
const MAX_SIGNED_HEADERS: usize = 64;
const ALGORITHMS: [(&str, hmac::Algorithm); 3] = [
    ("hmac-sha1", hmac::HMAC_SHA1_FOR_LEGACY_USE_ONLY),
    ("hmac-sha256", hmac::HMAC_SHA256),
    ("hmac-sha512", hmac::HMAC_SHA512),
];
/// A credential's fields before APISIX 3.11, which its newer scheme does not have.
const OLD_FIELDS: [&str; 7] = [
    "access_key",
    "algorithm",
    "clock_skew",
    "signed_headers",
    "keep_headers",
    "encode_uri_params",
    "max_req_body",
];

#[derive(Default, Deserialize, JsonSchema)]
#[serde(default, deny_unknown_fields)]
pub struct Settings {
    allowed_algorithms: OneOrMany<Text<Algorithm>>,
    clock_skew: Option<u64>,
    signed_headers: OneOrMany<String>,
    allow_unsigned: OneOrMany<String>,
    validate_request_body: bool,
    max_req_body_size: Option<usize>,
    realm: Option<Text<Realm>>,
    hide_credentials: bool,
    anonymous_consumer: Option<String>,
}

#[derive(Deserialize, JsonSchema)]
#[serde(deny_unknown_fields)]
pub struct CredentialSettings {
    #[serde(alias = "access_key")]
    #[schemars(extend("alias" = "access_key"))]
    key_id: Text<Filled>,
    secret_key: Text<Filled>,
    expires_at: Option<Text<Expiry>>,
    #[serde(default)]
    validate_request_body: bool,
    #[serde(default, rename = "algorithm")]
    _algorithm: Unread,
    #[serde(default, rename = "clock_skew")]
    _clock_skew: Unread,
    #[serde(default, rename = "signed_headers")]
    _signed_headers: Unread,
    #[serde(default, rename = "keep_headers")]
    _keep_headers: Unread,
    #[serde(default, rename = "encode_uri_params")]
    _encode_uri_params: Unread,
    #[serde(default, rename = "max_req_body")]
    _max_req_body: Unread,
}

struct Algorithm((&'static str, hmac::Algorithm));

impl FromText for Algorithm {
    fn from_text(text: &str) -> Result<Self, &'static str> {
        let known = ALGORITHMS.into_iter().find(|(name, _)| name.eq_ignore_ascii_case(text));
        known.map(Self).ok_or("use `hmac-sha1`, `hmac-sha256` or `hmac-sha512`")
    }
}

pub struct SigningSecret {
    bytes: Vec<u8>,
    validates_body: bool,
}

pub struct HmacAuth {
    algorithms: Vec<(&'static str, hmac::Algorithm)>,
    skew_seconds: u64,
    signed_headers: Vec<String>,
    allow_unsigned: Vec<String>,
    validates_body: bool,
    max_body_bytes: usize,
}

/// The `name="value"` pairs after the scheme. `None` if a name comes twice.
fn parameters(mut text: &str) -> Option<HashMap<&str, &str>> {
    let mut found = HashMap::new();
    while let Some((name, rest)) = text.split_once("=\"") {
        let (value, rest) = rest.split_once('"')?;
        if found.insert(name.rsplit([',', ' ']).next()?, value).is_some() {
            return None;
        }
        text = rest;
    }
    Some(found)
}

fn signed_text(key_id: &str, names: &[&str], target: &str, http: &Http) -> String {
    let line = |name: &&str| match &*name.to_ascii_lowercase() {
        TARGET => Some(format!("{} {target}\n", http.sent.method)),
        "host" => Some(format!("{name}: {}\n", http.sent.authority)),
        lower => http.header(lower).map(|value| format!("{name}: {value}\n")),
    };
    format!("{key_id}\n{}", names.iter().filter_map(line).collect::<String>())
}

impl HmacAuth {
    /// What is not signed can be changed by whoever has seen one request.
    fn unsigned(&self, names: &[&str], validates_body: bool) -> Option<&str> {
        let has =
            |list: &[&str], wanted: &str| list.iter().any(|name| name.eq_ignore_ascii_case(wanted));
        let excused: Vec<&str> = self.allow_unsigned.iter().map(String::as_str).collect();
        let needed = [TARGET, "date"]
            .into_iter()
            .chain(validates_body.then_some("digest"))
            .filter(|name| !has(&excused, name));
        needed.chain(self.signed_headers.iter().map(String::as_str)).find(|name| !has(names, name))
    }

    fn check_date(&self, attempt: &Attempt<'_>) -> Result<(), &'static str> {
        let date =
            attempt.http.header("date").and_then(|date| httpdate::parse_http_date(date).ok());
        let date = date.ok_or("`Date` is missing, or not an HTTP date")?;
        let skew = attempt.now.duration_since(date).unwrap_or_else(|ahead| ahead.duration());
        (skew.as_secs() <= self.skew_seconds)
            .then_some(())
            .ok_or("`Date` is further from our clock than `clock_skew`")
    }

    fn check_body(&self, http: &Http) -> Result<(), Failure> {
        let body = http.whole_body("hmac-auth").map_err(|refusal| Failure::Stop(refusal.into()))?;
        if body.len() > self.max_body_bytes {
            let response = Response::new(
                Reason::TooLarge.status(),
                Reason::TooLarge,
                "the body is larger than `max_req_body_size`",
            );
            return Err(Failure::Stop(
                response.json("message", "the request body is too large").into(),
            ));
        }
        let given = http
            .header("digest")
            .and_then(|text| crate::text::strip_prefix_in_any_case(text, "SHA-256="));
        let is_right = given == Some(&STANDARD.encode(digest::digest(&digest::SHA256, &body)));
        is_right
            .then_some(())
            .ok_or_else(|| Failure::new(INVALID, "`Digest` is missing, or not that of the body"))
    }
}

impl Method for HmacAuth {
    const NAME: &str = "hmac-auth";
    const FIELDS: &[&str] = &["key_id", "secret_key", "access_key"];
    const PRIORITY: i64 = 2530;
    const CHALLENGE: (&str, &str) = ("hmac", "hmac");
    const MISSING: &str = "client request can't be validated: missing Authorization header";

    type Settings = Settings;
    type CredentialSettings = CredentialSettings;

    fn credential(
        settings: CredentialSettings,
        part: &Part,
        found: &mut Diagnostics,
    ) -> Option<Loaded> {
        if let Some(field) = OLD_FIELDS.into_iter().find(|field| part.has(field)) {
            let remedy = "have its clients sign with `Authorization: Signature`, and set the algorithms, skew and headers on the route";
            found.push(part.warning(
                field,
                "this credential is written for the signatures of APISIX before 3.11",
                remedy,
            ));
        }
        let secret = SigningSecret {
            bytes: settings.secret_key.0.0.into_bytes(),
            validates_body: settings.validate_request_body,
        };
        Some((
            Lookup::new::<Self>(settings.key_id.0.0.trim()),
            Box::new(secret),
            settings.expires_at,
        ))
    }

    fn load(settings: Settings) -> (Self, Common) {
        let Settings { realm, hide_credentials, anonymous_consumer, .. } = settings;
        let method = Self {
            algorithms: settings
                .allowed_algorithms
                .or(ALGORITHMS.to_vec(), |algorithm| algorithm.0.0),
            skew_seconds: settings.clock_skew.unwrap_or(300),
            signed_headers: settings.signed_headers.0,
            allow_unsigned: settings.allow_unsigned.0,
            validates_body: settings.validate_request_body,
            max_body_bytes: settings.max_req_body_size.unwrap_or(64 << 20),
        };
        (
            method,
            Common {
                carriers: vec![Carrier::header(None, "authorization")],
                realm,
                hide_credentials,
                anonymous_consumer,
            },
        )
    }

    fn check(
        &self,
        presented: &str,
        _: &Carrier,
        attempt: &Attempt<'_>,
    ) -> Result<Arc<Credential>, Failure> {
        const OTHER_SCHEME: &str = "client request can't be validated: Authorization header does not start with 'Signature'";
        let (http, invalid) = (attempt.http, |why: &str| Failure::new(INVALID, why));
        let rest = crate::text::strip_prefix_in_any_case(presented, "Signature");
        let given = parameters(
            rest.ok_or_else(|| Failure::new(OTHER_SCHEME, "the header has another scheme"))?,
        )
        .unwrap_or_default();
        let [Some(key_id), Some(algorithm), Some(signature)] =
            ["keyId", "algorithm", "signature"].map(|name| given.get(name))
        else {
            return Err(invalid(
                "the header needs `keyId`, `algorithm` and `signature`, each once and in quotes",
            ));
        };
        let credential = attempt
            .consumers
            .find(&Lookup::new::<Self>(key_id), attempt.now)
            .map_err(|why| invalid(&why))?;
        let Some(secret) = credential.proof::<SigningSecret>() else {
            return Err(invalid("the credential has no secret"));
        };
        let hash = self.algorithms.iter().find(|(name, _)| name == algorithm);
        let key = hmac::Key::new(
            hash.ok_or_else(|| invalid("`algorithm` is not among `allowed_algorithms`"))?.1,
            &secret.bytes,
        );
        self.check_date(attempt).map_err(invalid)?;

        let names: Vec<&str> =
            given.get("headers").into_iter().flat_map(|list| list.split_whitespace()).collect();
        let validates_body = self.validates_body || secret.validates_body;
        if names.len() > MAX_SIGNED_HEADERS {
            return Err(invalid("`headers` lists more than 64 names"));
        } else if let Some(name) = self.unsigned(&names, validates_body) {
            return Err(invalid(&format!(
                "`headers` does not list `{name}`; sign it, or see `signed_headers` and `allow_unsigned`"
            )));
        }
        let signature = STANDARD_PAD_INDIFFERENT.decode(signature).unwrap_or_default();
        let signs = |target: &str| {
            hmac::verify(&key, signed_text(key_id, &names, target, http).as_bytes(), &signature)
                .is_ok()
        };
        // APISIX signs the decoded path. With `?` or `%` in that, it could stand for another request.
        if !(signs(&http.sent.target)
            || (!http.path.contains(['?', '%']) && signs(&http.path_with(http.raw_query()))))
        {
            return Err(invalid("the signature is wrong"));
        }
        if validates_body {
            self.check_body(http)?;
        }
        Ok(credential)
    }
}
