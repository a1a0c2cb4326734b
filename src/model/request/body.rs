//! Access to a request's body, refusing one that is partial, withheld or ambiguous.

use super::{Body, Http, ProxyKind, multipart};
use crate::base::format::{json, text};
use crate::model::refusal::{Reason, Refusal};
use bytes::Bytes;
use serde_json::{Map, Value};
use std::borrow::Cow;

const FORM: &str = "application/x-www-form-urlencoded";
pub const TOO_MANY_VALUES: &str = "the body holds too many values";

/// Whether a JSON body or URL-encoded form exceeds the limit on values.
pub fn has_too_many_values(body: &[u8], is_form: bool) -> bool {
    let fields = if is_form { memchr::memchr_iter(b'&', body).count() } else { 0 };
    json::count(body) + fields > json::MAX_VALUES
}

impl Http {
    /// The complete body. A partial one is refused, since the rest could hold what `reader` looks
    /// for. `reader` names the plugin or variable in error messages.
    pub fn whole_body(&self, reader: &str) -> Result<Bytes, Refusal> {
        self.sent.ask_for_body()?;
        // Without the marker header of a managed Envoy or the shipped `envoy.yaml`, a streamed body that Envoy
        // withheld looks the same as no body.
        let may_be_streamed = !self.sent.is_managed()
            && ["POST", "PUT", "PATCH"].contains(&self.sent.method.as_str())
            && self.header("content-length").or(self.header("x-envoy-auth-partial-body")).is_none();
        let remedy = if self.sent.proxy_kind == ProxyKind::ForwardAuth {
            "have the proxy send it, which nginx and Caddy cannot, and add `;body=true` to its URL for ezauthz"
        } else {
            "set `with_request_body` on this Envoy route"
        };
        match &self.sent.body {
            Body::Empty if may_be_streamed => Err(Refusal::misconfigured(format!(
                "{reader} reads the request body, and Envoy sent none; {remedy}, or have the client send `Content-Length: 0`"
            ))),
            Body::Empty => Ok(Bytes::new()),
            Body::Whole(bytes) => Ok(bytes.clone()),
            Body::Partial(_) => Err(Refusal::partial_body()),
            Body::Withheld => {
                Err(Refusal::misconfigured(format!("{reader} reads the request body; {remedy}")))
            }
        }
    }

    /// The complete body, refused if Envoy may have altered a byte. For checking signatures.
    pub fn exact_body(&self, reader: &str) -> Result<Bytes, Refusal> {
        let body = self.whole_body(reader)?;
        if self.sent.body_may_differ {
            return Err(Refusal::misconfigured(format!(
                "{reader} reads the request body's bytes, and Envoy may have changed some to `!`; set `pack_as_bytes: true` in `with_request_body`"
            )));
        }
        Ok(body)
    }

    /// Like `exact_body`, but in a body with a text content type a `!` is taken to be the client's,
    /// and not Envoy's replacement for invalid UTF-8.
    pub fn body_bytes(&self, reader: &str) -> Result<Bytes, Refusal> {
        let kind = self.media_type().unwrap_or_default();
        let is_text = kind.starts_with("text/")
            || ["json", "xml", "yaml", "graphql", FORM]
                .iter()
                .any(|end| kind.trim().ends_with(end));
        if is_text && !self.has_encoded_body() {
            self.whole_body(reader)
        } else {
            self.exact_body(reader)
        }
    }

    /// Refuses if the proxy cannot give its client our reply in place of the upstream's.
    pub fn require_own_reply(&self) -> Result<(), Refusal> {
        if self.sent.proxy_kind != ProxyKind::ForwardAuth {
            return Ok(());
        }
        Err(Reason::Denied.because("variables are not served through this proxy").detail(
            "body mode answers 200, on which the proxy would forward; have it send this path to `listen`",
        ))
    }

    /// The content type in lower case, without its parameters.
    fn media_type(&self) -> Result<String, Refusal> {
        let header = self.header("content-type").unwrap_or_default();
        // Repeated lines are joined with commas, and an upstream may take either.
        if header.split(',').skip(1).any(|more| more.contains('/')) {
            return Err(Reason::BadRequest.because("the request has several content types"));
        }
        Ok(header.split(';').next().unwrap_or_default().to_ascii_lowercase())
    }

    fn has_encoded_body(&self) -> bool {
        let is_plain = |name: &str| name.is_empty() || name.eq_ignore_ascii_case("identity");
        self.header("content-encoding").is_some_and(|name| !is_plain(name))
    }

    /// Refuses a compressed body, since the upstream may unpack content that no rule has seen.
    pub fn require_uncompressed(&self) -> Result<(), Refusal> {
        if self.sent.body.bytes().is_empty() || !self.has_encoded_body() {
            return Ok(());
        }
        Err(Reason::BadRequest
            .because("the body is compressed; send it without `Content-Encoding`"))
    }

    /// The complete body, refused if it is compressed. For rules that inspect its content.
    pub fn plain_body(&self, reader: &str) -> Result<Bytes, Refusal> {
        let body = self.whole_body(reader)?;
        self.require_uncompressed().map(|()| body)
    }

    /// The first value of a field of a URL-encoded form.
    pub fn form_field(&self, name: &str) -> Result<Option<String>, Refusal> {
        if !self.media_type()?.contains(FORM) {
            return Ok(None);
        }
        let body = self.plain_body("a `post_arg_` variable")?;
        Ok(url::form_urlencoded::parse(&body)
            .find(|(key, _)| key == name)
            .map(|(_, text)| text.into_owned()))
    }

    /// The body parsed as JSON or a form, and cached. Null for other content types.
    pub fn body_fields(&self) -> Result<&Value, Refusal> {
        self.fields
            .get_or_init(|| self.parse_body().map(Into::into))
            .as_deref()
            .map_err(Refusal::clone)
    }

    /// As much of the body as was sent, as text for a policy's input. Charges that copy to the
    /// listener's memory budget.
    pub fn body_text(&self) -> Result<Cow<'_, str>, Refusal> {
        self.hold_body_text()?;
        Ok(String::from_utf8_lossy(self.sent.body.bytes()))
    }

    /// Reserves memory for the body as text, in which U+FFFD takes three bytes.
    fn hold_body_text(&self) -> Result<(), Refusal> {
        let chunks = self.sent.body.bytes().utf8_chunks();
        super::memory::hold(chunks.map(|it| it.valid().len() + 3 * it.invalid().len().min(1)).sum())
    }

    /// Reserves memory for the parsed body, so call it before parsing. JSON inside multipart fields
    /// is not counted.
    pub fn hold_parsed_body(&self) -> Result<(), Refusal> {
        let kind = self.header("content-type").unwrap_or_default().to_ascii_lowercase();
        let body = self.sent.body.bytes();
        let mut bytes = 0;
        if kind.contains("multipart/form-data") {
            self.hold_body_text()?;
            bytes = json::FORM_FIELD_BYTES * memchr::memmem::find_iter(body, b"\r\n--").count();
        } else if kind.contains("json") || kind.contains(FORM) {
            bytes = json::parsed_bytes(body);
        }
        let fields = if kind.contains(FORM) { memchr::memchr_iter(b'&', body).count() } else { 0 };
        super::memory::hold(bytes + json::FORM_FIELD_BYTES * fields)
    }

    fn parse_body(&self) -> Result<Value, Refusal> {
        let kind = self.media_type()?;
        let [is_multipart, is_form, is_json] =
            ["multipart/form-data", FORM, "json"].map(|name| kind.contains(name));
        if !(is_multipart || is_form || is_json) {
            return Ok(Value::Null);
        }
        let bytes = self.plain_body("a `post_arg.` variable")?;
        let body = text::without_bom(&*bytes);
        if body.is_empty() {
            return Ok(Value::Null);
        } else if !is_multipart && has_too_many_values(body, is_form) {
            return Err(Reason::TooLarge.because(TOO_MANY_VALUES));
        }
        self.hold_parsed_body()?;
        if is_multipart {
            let text = String::from_utf8_lossy(body);
            let parts = multipart::parse(self.header("content-type").unwrap_or_default(), &text);
            let parts = parts
                .ok_or(Reason::BadRequest.because("the body is not a valid multipart form"))?;
            Ok(grouped(parts.into_iter().map(|part| (part.name, part.content))))
        } else if is_form {
            // `curl -d` labels any body as a form, so try JSON first.
            match json::parse_object(body) {
                Ok(_) if body.contains(&b'&') => Err(Reason::BadRequest
                    .because("the body reads as JSON and as a form; send it as application/json")),
                Ok(fields) => Ok(fields.into()),
                Err(_) => Ok(grouped(url::form_urlencoded::parse(body).into_owned())),
            }
        } else {
            // Refuse invalid JSON: a lenient upstream might read fields that no rule has seen.
            json::parse(body).map_err(|_| Reason::BadRequest.because("the body is not valid JSON"))
        }
    }
}

/// Collects form fields into an object. A repeated name gives an array.
fn grouped(pairs: impl Iterator<Item = (String, String)>) -> Value {
    let mut fields = Map::new();
    for (name, text) in pairs {
        match fields.entry(name).or_insert(Value::Null) {
            first @ Value::Null => *first = text.into(),
            Value::Array(earlier) => earlier.push(text.into()),
            earlier => *earlier = vec![earlier.take(), text.into()].into(),
        }
    }
    fields.into()
}
