//! Replaces the credentials in a request's headers, cookies, query and JSON with markers.

use super::detect::{MIN_SECRET_BYTES, has_secret_shape, may_name_a_secret};
use crate::base::format::aws_signature::AwsSignature;
use crate::base::format::credentials::basic_credentials;
use base64::Engine;
use base64::engine::general_purpose::STANDARD;
use serde_json::{Map, Value};
use std::borrow::Cow;

/// Replaces a redacted value. Decision logs store the markers, so they must not change.
pub const OMITTED: &str = "<omitted>";
/// Replaces [`Redactor::token`].
pub const OMITTED_TOKEN: &str = "<omitted>token";
/// The base64 prefix of `Basic` credentials whose user is [`OMITTED`].
const OMITTED_IN_BASE64: &str = "PG9taXR0ZWQ+";

const SCHEMES: [&str; 5] = ["bearer", "digest", "negotiate", "signature", "token"];
/// Query parameters that carry secrets in OAuth and in signed URLs.
const PARAMETERS: [&str; 4] = ["code", "sig", "state", "ticket"];
/// Copies of a shorter cookie are not searched for: many are ordinary words that the path has too.
const MIN_COOKIE_BYTES: usize = 16;
const MAX_FOUND: usize = 64;

/// Whether `text` has a marker in it.
pub fn is_redacted(text: &str) -> bool {
    text.contains(OMITTED) || text.contains(OMITTED_IN_BASE64)
}

/// Whether `text` has in it any part of the header value `value` that could be a credential.
pub fn repeats_a_part(text: &str, value: &str) -> bool {
    let is_repeated =
        |part: &str| (MIN_SECRET_BYTES..=text.len()).contains(&part.len()) && text.contains(part);
    let mut start = 0;
    let mut ends = memchr::memchr3_iter(b' ', b'=', b';', value.as_bytes()).chain([value.len()]);
    let has_part = ends
        .any(|end| value.get(std::mem::replace(&mut start, end + 1)..end).is_some_and(is_repeated));
    has_part || basic_credentials(value).is_some_and(|(_, password)| is_repeated(&password))
}

/// Redacts the parts of one request.
#[derive(Default)]
pub struct Redactor<'a> {
    /// The headers, parameters and cookies that carry a credential, whatever their names suggest.
    pub headers: Vec<&'a str>,
    pub parameters: Vec<&'a str>,
    pub cookies: Vec<&'a str>,
    /// A token that gets a marker of its own.
    pub token: Option<&'a str>,
    /// The credentials found so far. Copies are redacted too, since a client may send one twice.
    pub found: Vec<String>,
}

impl Redactor<'_> {
    pub fn header<'t>(&mut self, name: &str, text: &'t str) -> Cow<'t, str> {
        let is_secret = self.headers.contains(&name)
            || (may_name_a_secret(name) && name != "x-envoy-auth-partial-body");
        let scheme = text
            .split_once(' ')
            .filter(|(scheme, _)| SCHEMES.iter().any(|known| known.eq_ignore_ascii_case(scheme)));
        if name == "cookie" {
            text.split(';').map(|pair| self.cookie(pair)).collect::<Vec<_>>().join(";").into()
        } else if let Some((_, password)) = basic_credentials(text) {
            let pair = format!("{OMITTED}:{}", self.value(true, &password));
            format!("Basic {}", STANDARD.encode(pair)).into()
        } else if let Some(kept) = self.aws_signature(text) {
            kept.into()
        } else if let Some((scheme, credential)) = scheme {
            [scheme, self.value(true, credential)].join(" ").into()
        } else if !is_secret && text.contains(['?', '#']) {
            self.target(text)
        } else {
            self.value(is_secret, text).into()
        }
    }

    /// Keeps the service and region, which a policy reads as `input.request.aws`.
    fn aws_signature(&mut self, text: &str) -> Option<String> {
        let mut kept = AwsSignature::parse(text)?;
        for secret in [&mut kept.key_id, &mut kept.signature] {
            self.value(true, secret);
            *secret = OMITTED;
        }
        Some(kept.to_string()).filter(|kept| !has_secret_shape(kept))
    }

    fn cookie(&mut self, pair: &str) -> String {
        let Some((name, text)) = pair.split_once('=') else {
            return self.value(true, pair).to_owned();
        };
        if text.len() < MIN_COOKIE_BYTES && !self.cookies.contains(&name.trim()) {
            return format!("{name}={OMITTED}");
        }
        format!("{name}={}", self.value(true, text))
    }

    /// Redacts a path with its query, or a URL. A fragment is treated as part of the query.
    pub fn target<'t>(&mut self, target: &'t str) -> Cow<'t, str> {
        if memchr::memchr3(b'?', b'#', b'@', target.as_bytes()).is_none()
            && !self.has_secret(target)
        {
            return target.into();
        }
        let (mut kept, mut is_query) = (String::new(), false);
        for part in target.split_inclusive(['?', '&', '#']) {
            let text = part.trim_end_matches(['?', '&', '#']);
            let end = part.strip_prefix(text).unwrap_or_default();
            kept += &if is_query { self.parameter(text) } else { self.path(text) };
            kept += end;
            is_query |= end.contains(['?', '#']);
        }
        kept.into()
    }

    fn path(&self, path: &str) -> String {
        let is_secret = |it: &str| self.has_secret(it) || it.contains('@') && it.contains(':');
        let segments = path.split('/').map(|it| if is_secret(it) { OMITTED } else { it });
        segments.collect::<Vec<_>>().join("/")
    }

    fn parameter(&mut self, pair: &str) -> String {
        let (name, value) = url::form_urlencoded::parse(pair.as_bytes()).next().unwrap_or_default();
        let is_secret = may_name_a_secret(&name)
            || PARAMETERS.iter().chain(&self.parameters).any(|it| *it == name);
        if !value.is_empty() && (is_secret || self.has_secret(&value)) {
            format!("{}={}", pair.split('=').next().unwrap_or_default(), self.value(true, &value))
        } else {
            if self.has_secret(pair) { OMITTED } else { pair }.to_owned()
        }
    }

    /// Whether redacting `text` again could change it, now that more credentials are known.
    pub fn may_have_copy(&self, text: &str) -> bool {
        // A copy in a query may be percent-encoded.
        let is_in = |found: &String| {
            found.len() <= text.len() && (text.contains(found) || text.contains(['%', '+']))
        };
        self.found.iter().any(is_in)
    }

    fn has_secret(&self, text: &str) -> bool {
        has_secret_shape(text) || self.found.iter().any(|found| text.contains(found))
    }

    /// Redacts `text` if its place `is_secret`, or if it has a secret in it.
    pub fn value<'t>(&mut self, is_secret: bool, text: &'t str) -> &'t str {
        let core = text.trim();
        if is_secret
            && core.len() >= MIN_SECRET_BYTES
            && self.found.len() < MAX_FOUND
            && !self.found.iter().any(|found| found == core)
        {
            self.found.push(core.to_owned());
        }
        match core {
            _ if self.token == Some(core) => OMITTED_TOKEN,
            "" => text,
            _ if is_secret || self.has_secret(text) => OMITTED,
            _ => text,
        }
    }

    /// Redacts the fields whose name `is_secret`, and the strings that have a secret in them.
    pub fn json(&self, json: &mut Value, is_secret: fn(&str) -> bool) {
        match json {
            Value::Object(fields) => self.fields(fields, is_secret),
            Value::Array(items) => items.iter_mut().for_each(|item| self.json(item, is_secret)),
            Value::String(text) if self.has_secret(text) => *json = OMITTED.into(),
            _ => {}
        }
    }

    pub fn fields(&self, fields: &mut Map<String, Value>, is_secret: fn(&str) -> bool) {
        for (name, field) in fields {
            match field {
                Value::Null | Value::Bool(_) => {}
                _ if is_secret(name) => *field = OMITTED.into(),
                _ => self.json(field, is_secret),
            }
        }
    }
}
