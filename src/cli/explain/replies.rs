//! Mock replies to outbound HTTP calls, read from `--reply` or a YAML file.

use crate::base::diagnostic::{Diagnostics, Location};
use crate::base::format::setting_types::{FromText, Text};
use crate::base::format::yaml::Document;
use crate::clients::http::HttpReply;
use crate::config::WatchedFiles;
use crate::gateway::platform::StubReply;
use http::{HeaderMap, HeaderName, HeaderValue, StatusCode};
use serde::Deserialize;
use serde::de::IgnoredAny;
use serde_json::Value as Json;
use std::collections::BTreeMap;
use std::path::Path;

const JSON: &str = "application/json";

#[derive(Deserialize)]
#[serde(deny_unknown_fields)]
struct ReplyFile {
    replies: Vec<ReplySettings>,
}

#[derive(Deserialize)]
#[serde(deny_unknown_fields)]
pub struct ReplySettings {
    method: Option<String>,
    url: Text<url::Url>,
    status: Option<Text<StatusCode>>,
    #[serde(default)]
    headers: BTreeMap<String, String>,
    /// Free-form, so [`body_at`] reads it from the YAML document instead.
    #[serde(rename = "body")]
    _body: Option<IgnoredAny>,
}

/// The body at `path`: a string as it is, and anything else as JSON. For JSON, adds a
/// `content-type` to `headers` unless they have one.
pub fn body_at(document: &Document, path: &[&str], headers: &mut Vec<(String, String)>) -> String {
    match document.json_at(path) {
        None | Some(Json::Null) => String::new(),
        Some(Json::String(text)) => text,
        Some(json) => {
            if headers.iter().all(|(name, _)| !name.eq_ignore_ascii_case("content-type")) {
                headers.push(("content-type".to_owned(), JSON.to_owned()));
            }
            json.to_string()
        }
    }
}

/// Builds the mock replies. `listed` was decoded from the key `replies` of the map at path `at`.
pub fn from_list(
    listed: Vec<ReplySettings>,
    document: &Document,
    at: &[&str],
    diagnostics: &mut Diagnostics,
) -> Vec<StubReply> {
    let read = |(position, settings): (usize, ReplySettings)| {
        let position = position.to_string();
        let at = [at, &["replies", &position, "body"]].concat();
        let mut lines = settings.headers.into_iter().collect();
        let body = body_at(document, &at, &mut lines).into();
        let parse = |(name, text): (String, String)| {
            HeaderName::try_from(name).ok().zip(HeaderValue::from_bytes(text.as_bytes()).ok())
        };
        let Some(headers) = lines.into_iter().map(parse).collect() else {
            let remedy = "remove spaces from its name, and line breaks";
            diagnostics
                .push(document.location(&at).error("a header of this reply is not valid", remedy));
            return None;
        };
        let status = settings.status.map_or(StatusCode::OK, |status| status.0);
        let reply = HttpReply { status, headers, body };
        Some(StubReply { method: settings.method, url: settings.url.0, reply })
    };
    listed.into_iter().enumerate().filter_map(read).collect()
}

/// Parses a YAML file of cases or replies. `remedy` is the advice if the file cannot be read.
pub fn read_document(path: &Path, remedy: &str, diagnostics: &mut Diagnostics) -> Option<Document> {
    let name = path.display().to_string();
    let text = WatchedFiles::default().text(path).map_err(|error| {
        Location::new(name.as_str(), 0).error(format!("cannot read the file: {error}"), remedy)
    });
    let document = text.and_then(|text| Document::parse(&name, &text));
    let document = document.map_err(|error| diagnostics.push(error)).ok()?;
    document.duplicates.iter().for_each(|error| diagnostics.push(error.clone()));
    Some(document)
}

/// Reads mock replies from a YAML file with the key `replies`.
pub fn from_file(path: &Path, diagnostics: &mut Diagnostics) -> Option<Vec<StubReply>> {
    let document = read_document(path, "check its path", diagnostics)?;
    let ReplyFile { replies } = document.decode(diagnostics)?;
    Some(from_list(replies, &document, &[], diagnostics))
}

/// The mock for `--reply`: status 200 to any method, with a JSON content type if the body is JSON.
pub fn from_flag(url: &str, body: String) -> Result<StubReply, &'static str> {
    let kind = serde_json::from_str::<IgnoredAny>(&body).map_or("text/plain", |_| JSON);
    let headers =
        HeaderMap::from_iter([(http::header::CONTENT_TYPE, HeaderValue::from_static(kind))]);
    let reply = HttpReply { status: StatusCode::OK, headers, body: body.into() };
    Ok(StubReply { method: None, url: FromText::from_text(url)?, reply })
}
