//! `hmac-auth`: requests that are signed with a shared secret.

use super::method::{Attempt, Method, NonBlank, method_settings};
use crate::base::diagnostic::Diagnostics;
use crate::base::format::setting_types::{FromText, OneOrMany, Text, Unread};
use crate::base::format::text::strip_prefix_in_any_case;
use crate::base::format::yaml::Fragment;
use crate::base::secret::sha256;
use crate::gateway::chain::{Credential, CredentialLocation, Expiry, ParsedCredential};
use crate::gateway::platform::AuthFailure;
use crate::model::refusal::Reason;
use crate::model::request::Http;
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
/// The body digest headers of RFC 3230 and RFC 9530.
const DIGEST_HEADERS: [&str; 2] = ["digest", "content-digest"];
const DIGESTS: [(&str, &digest::Algorithm); 2] =
    [("sha-256", &digest::SHA256), ("sha-512", &digest::SHA512)];
/// The `OLD_FIELDS` that restrict requests, and that are now set on the route.
const ROUTE_FIELDS: [&str; 3] = ["algorithm", "clock_skew", "signed_headers"];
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

method_settings! {
    allowed_algorithms: OneOrMany<Text<Algorithm>>,
    clock_skew: Option<u64>,
    signed_headers: OneOrMany<String>,
    allow_unsigned: OneOrMany<String>,
    validate_request_body: Option<bool>,
    max_req_body_size: Option<usize>,
}

#[derive(Deserialize, JsonSchema)]
#[serde(deny_unknown_fields)]
pub struct CredentialSettings {
    #[serde(alias = "access_key")]
    #[schemars(extend("alias" = "access_key"))]
    key_id: Text<NonBlank>,
    secret_key: Text<NonBlank>,
    expires_at: Option<Text<Expiry>>,
    validate_request_body: Option<bool>,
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
    validates_body: Option<bool>,
}

pub struct HmacAuth {
    algorithms: Vec<(&'static str, hmac::Algorithm)>,
    skew_seconds: u64,
    signed_headers: Vec<String>,
    allow_unsigned: Vec<String>,
    /// If `None`, the body is verified only when a digest header is signed.
    validates_body: Option<bool>,
    max_body_bytes: usize,
}

/// Parses the `name="value"` pairs after the scheme. `None` if a name is repeated.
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

/// Whether the header lists a supported digest, and every supported one matches the body.
fn is_digest_of(header: &str, body: &[u8]) -> bool {
    let listed = || header.split(',').filter_map(|item| item.trim().split_once('='));
    let verdicts = DIGESTS.into_iter().filter_map(|(name, algorithm)| {
        let mut given = listed().filter(|(one, _)| one.eq_ignore_ascii_case(name)).peekable();
        given.peek()?;
        let own = STANDARD.encode(digest::digest(algorithm, body));
        Some(given.all(|(_, text)| text.trim_matches(':') == own))
    });
    verdicts.reduce(|one, other| one && other).unwrap_or(false)
}

impl HmacAuth {
    /// The first required header that the signature does not cover. Anyone who has seen one request
    /// could change an unsigned part.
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

    /// Verifies the body against each digest header in `headers`.
    fn check_body(&self, http: &Http, headers: &[&str]) -> Result<(), AuthFailure> {
        const READER: &str = "unless it has `validate_request_body: false`, hmac-auth";
        let body = http.exact_body(READER).map_err(AuthFailure::Incomplete)?;
        if body.len() > self.max_body_bytes {
            let refusal = Reason::TooLarge.custom("the body is larger than `max_req_body_size`");
            let refusal = refusal.json("message", "the request body is too large");
            return Err(AuthFailure::Incomplete(refusal));
        }
        let is_right = |name| http.header(name).is_some_and(|text| is_digest_of(text, &body));
        headers.iter().find(|name| !is_right(name)).map_or(Ok(()), |name| {
            let detail = format!(
                "`{name}` is missing, or not that of the body in SHA-256 or SHA-512; see `validate_request_body`"
            );
            Err(AuthFailure::new(INVALID, detail))
        })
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
        fragment: &Fragment,
        diagnostics: &mut Diagnostics,
    ) -> Option<ParsedCredential> {
        let misplaced = ROUTE_FIELDS.into_iter().find(|field| fragment.has(field));
        if let Some(field) = misplaced.filter(|_| !fragment.has("access_key")) {
            let message = format!("`{field}` restricts nothing in a credential");
            let remedy = "set `allowed_algorithms`, `clock_skew` or `signed_headers` on the route";
            diagnostics.push(fragment.error(field, message, remedy));
            return None;
        } else if let Some(field) = OLD_FIELDS.into_iter().find(|field| fragment.has(field)) {
            let remedy = "have its clients sign with `Authorization: Signature`, and set the algorithms, skew and headers on the route";
            diagnostics.push(fragment.warning(
                field,
                "this credential is written for the signatures of APISIX before 3.11",
                remedy,
            ));
        }
        let secret = SigningSecret {
            bytes: settings.secret_key.0.0.into_bytes(),
            validates_body: settings.validate_request_body,
        };
        Some((sha256(settings.key_id.0.0.trim()), Box::new(secret), settings.expires_at))
    }

    fn load(settings: Settings) -> (Self, Vec<CredentialLocation>) {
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
        (method, vec![CredentialLocation::header(None, "authorization")])
    }

    fn check(
        &self,
        presented: &str,
        _: &CredentialLocation,
        attempt: &Attempt<'_>,
    ) -> Result<Arc<Credential>, AuthFailure> {
        const OTHER_SCHEME: &str = "client request can't be validated: Authorization header does not start with 'Signature'";
        let (http, invalid) = (attempt.http, |why: &str| AuthFailure::new(INVALID, why));
        let rest = strip_prefix_in_any_case(presented, "Signature")
            .ok_or_else(|| AuthFailure::new(OTHER_SCHEME, "the header has another scheme"))?;
        let given = parameters(rest).unwrap_or_default();
        let [Some(key_id), Some(algorithm), Some(signature)] =
            ["keyId", "algorithm", "signature"].map(|name| given.get(name))
        else {
            return Err(invalid(
                "the header needs `keyId`, `algorithm` and `signature`, each once and in quotes",
            ));
        };
        let credential = attempt.find(key_id, INVALID)?;
        let secret: &SigningSecret =
            credential.proof().ok_or_else(|| invalid("the credential has no secret"))?;
        let hash = self.algorithms.iter().find(|(name, _)| name == algorithm);
        let (_, hash) =
            hash.ok_or_else(|| invalid("`algorithm` is not among `allowed_algorithms`"))?;
        let key = hmac::Key::new(*hash, &secret.bytes);
        self.check_date(attempt).map_err(invalid)?;

        let names: Vec<&str> =
            given.get("headers").into_iter().flat_map(|list| list.split_whitespace()).collect();
        // Between route and credential, `true` wins over `false`, and `false` over unset.
        let validates_body = self.validates_body.max(secret.validates_body);
        let needs_digest = validates_body == Some(true);
        if names.len() > MAX_SIGNED_HEADERS {
            return Err(invalid("`headers` lists more than 64 names"));
        } else if let Some(name) = self.unsigned(&names, needs_digest) {
            return Err(invalid(&format!(
                "`headers` does not list `{name}`; sign it, or see `signed_headers` and `allow_unsigned`"
            )));
        }
        let signature = STANDARD_PAD_INDIFFERENT.decode(signature).unwrap_or_default();
        let signs = |target: &str| {
            hmac::verify(&key, signed_text(key_id, &names, target, http).as_bytes(), &signature)
                .is_ok()
        };
        // APISIX signs the decoded path. Accept that unless it contains `?`, `%` or a line break,
        // since the signature could then match a different request.
        if !(signs(&http.sent.target)
            || (!http.path.contains(['?', '%', '\n']) && signs(&http.path_with(http.raw_query()))))
        {
            return Err(invalid("the signature is wrong"));
        }
        let is_signed = |header: &str| {
            names.iter().any(|name| name.eq_ignore_ascii_case(header))
                && http.header(header).is_some()
        };
        let is_checked = |header: &&str| is_signed(header) || (needs_digest && *header == "digest");
        let digests: Vec<_> = DIGEST_HEADERS.into_iter().filter(is_checked).collect();
        if validates_body != Some(false) && !digests.is_empty() {
            self.check_body(http, &digests)?;
        }
        Ok(credential)
    }
}
