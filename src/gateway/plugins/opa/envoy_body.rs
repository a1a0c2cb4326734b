//! The body in opa-envoy-plugin's input: when a policy needs it, and `parsed_body`.

use crate::base::format::json;
use crate::model::refusal::Refusal;
use crate::model::request::body::{TOO_MANY_VALUES, has_too_many_values};
use crate::model::request::multipart::{self, Field};
use crate::model::request::{Body, Http, memory};
use crate::rego::{self, Reads, Value, value};
use serde::de::IgnoredAny;
use serde_json::value::RawValue;
use std::collections::BTreeMap;

const READER: &str = "the policy";
/// Replaces `READER` in refusals when the policy only might read the body: it passes its input to a
/// builtin, or runs on a remote OPA.
const LIKELY_READER: &str =
    "unless `skip-request-body-parse: true` says that it does not, the policy";

/// How a policy uses the request body.
pub struct BodyUse {
    pub is_parsed: bool,
    /// The paths under `parsed_body` that the policy reads. An empty path means all of it.
    parsed_paths: Vec<Vec<String>>,
    /// Whether the policy names `body` and `rawBody`. Envoy fills only one, by `pack_as_bytes`.
    names_forms: BodyForms,
    /// Whether the policy may read `body` and `rawBody`, even indirectly, as with `object.get`.
    pub reads_forms: BodyForms,
    /// How a refusal names the reader of the body. `None` if the policy does not need the body.
    reader: Option<&'static str>,
    /// Whether the policy may read `truncated_body`, and so can detect a partial body.
    sees_truncation: bool,
}

/// A flag for each of `body` and `rawBody`.
#[derive(Clone, Copy)]
pub struct BodyForms {
    pub text: bool,
    pub raw: bool,
}

impl BodyUse {
    /// `reads` is `None` for a remote policy, which may read anything.
    pub fn new(reads: Option<&Reads>, is_parsed: bool) -> Self {
        let may_read = |path: &[&str]| reads.is_none_or(|reads| reads.input(path));
        let names = |path: &[&str]| {
            let mut read = reads.into_iter().flat_map(Reads::input_paths);
            read.any(|read| read.get(..path.len()).is_some_and(|start| start == path))
        };
        let [text, raw] = ["body", "rawBody"].map(|key| ["attributes", "request", "http", key]);
        let parsed = is_parsed.then_some(&["parsed_body"][..]);
        let mut paths = [&text[..], &raw[..]].into_iter().chain(parsed);
        let reader = if paths.clone().any(names) {
            Some(READER)
        } else {
            (is_parsed && paths.any(may_read)).then_some(LIKELY_READER)
        };
        Self {
            is_parsed,
            parsed_paths: reads
                .map_or_else(|| vec![Vec::new()], |reads| reads.paths_below("parsed_body")),
            names_forms: BodyForms { text: names(&text), raw: names(&raw) },
            reads_forms: BodyForms { text: may_read(&text), raw: may_read(&raw) },
            reader,
            sees_truncation: is_parsed && may_read(&["truncated_body"]),
        }
    }

    pub fn is_needed(&self) -> bool {
        self.reader.is_some()
    }

    /// Refuses the request if the policy needs a body that is not fully available. Otherwise a rule
    /// such as `not input.parsed_body.admin` would pass for any body that it cannot see.
    pub fn require(&self, http: &Http) -> Result<(), Refusal> {
        let Some(reader) = self.reader else { return Ok(()) };
        http.require_uncompressed()?;
        if self.sees_truncation && matches!(http.sent.body, Body::Partial(_)) {
            return Ok(());
        }
        // A policy that names both forms is written for an Envoy that sends text too.
        let bytes = match self.names_forms {
            BodyForms { text: false, raw: true } => http.exact_body(reader)?,
            BodyForms { text: true, raw: true } => http.body_bytes(reader)?,
            BodyForms { raw: false, .. } => http.whole_body(reader)?,
        };
        if is_short(http, &bytes) && !self.sees_truncation {
            return Err(Refusal::partial_body());
        }
        Ok(())
    }
}

fn is_short(http: &Http, bytes: &[u8]) -> bool {
    let length = http.header("content-length").and_then(|length| length.parse::<usize>().ok());
    length.is_some_and(|length| bytes.len() < length)
}

pub enum Unparsed {
    /// The body is malformed, for this reason.
    Invalid(&'static str),
    NoRoom(Refusal),
}

impl From<&'static str> for Unparsed {
    fn from(what: &'static str) -> Self {
        Self::Invalid(what)
    }
}

/// Returns `parsed_body` (or null) and `truncated_body`. A body that the policy does not read is
/// not parsed, and so is not refused for being malformed.
pub fn parse(http: &Http, bytes: &[u8], body_use: &BodyUse) -> Result<(Value, bool), Unparsed> {
    let kind = http.header("content-type").unwrap_or_default();
    let is = |name| kind.to_ascii_lowercase().contains(name);
    let parseable = !bytes.is_empty()
        && ["application/json", "application/x-www-form-urlencoded", "multipart/form-data"]
            .into_iter()
            .any(is);
    let truncated =
        matches!(http.sent.body, Body::Partial(_)) || (parseable && is_short(http, bytes));
    if truncated || !parseable || body_use.reader.is_none() {
        return Ok((Value::Null, truncated));
    }
    if !is("multipart/form-data") && has_too_many_values(bytes, !is("application/json")) {
        return Err(TOO_MANY_VALUES.into());
    }
    http.hold_parsed_body().map_err(Unparsed::NoRoom)?;
    let text = String::from_utf8_lossy(bytes);
    let parsed = if is("application/json") {
        let paths: Vec<_> = body_use.parsed_paths.iter().map(Vec::as_slice).collect();
        rego::unmarshal(&text).or_else(|_| only_paths(&text, &paths))?
    } else if is("multipart/form-data") {
        multipart(kind, &text)?
    } else {
        rego::decode_query(&text).map_err(|_| "the form has a `;` or a broken escape")?
    };
    Ok((parsed, false))
}

/// Parses only the parts of a JSON text on these paths. Go accepts deeper nesting and larger
/// numbers than our Rego values do, which is harmless in parts that the policy never reads.
fn only_paths(json: &str, paths: &[&[String]]) -> Result<Value, &'static str> {
    let whole = json::with_whole_characters(json.as_bytes());
    let fields = serde_json::from_slice::<BTreeMap<String, &RawValue>>(&whole).ok();
    let Some(fields) = fields.filter(|_| paths.iter().all(|path| !path.is_empty())) else {
        return rego::unmarshal(json).map_err(|_| match serde_json::from_str(json) {
            Ok(IgnoredAny) => "the body nests too deeply, or holds a huge number",
            Err(_) => "the body is not valid JSON",
        });
    };
    let mut read = Vec::new();
    for (name, field) in &fields {
        let below: Vec<_> =
            paths.iter().filter_map(|path| path.strip_prefix(std::slice::from_ref(name))).collect();
        if !below.is_empty() {
            read.push((name.as_str(), only_paths(field.get(), &below)?));
        }
    }
    Ok(value::object(read))
}

fn multipart(kind: &str, text: &str) -> Result<Value, Unparsed> {
    const INVALID: &str = "the body is not a valid multipart form";
    let parts = multipart::parse(kind, text).ok_or(INVALID)?;
    let json = parts.iter().filter(|part| part.is_json).map(|part| part.content.as_bytes());
    if json.clone().map(json::count).sum::<usize>() > json::MAX_VALUES {
        return Err(TOO_MANY_VALUES.into());
    }
    memory::hold(json.map(json::parsed_bytes).sum()).map_err(Unparsed::NoRoom)?;
    let mut fields: BTreeMap<String, Vec<Value>> = BTreeMap::new();
    for Field { name, is_json, content } in parts {
        let content =
            if is_json { rego::unmarshal(&content).map_err(|_| INVALID)? } else { content.into() };
        fields.entry(name).or_default().push(content);
    }
    Ok(value::object(fields))
}
