//! What the clients of JSON services share: their error, URLs, and reading replies and tokens.

use super::http::{FetchError, HttpCall, HttpReply};
use crate::base::format::{http_url, text};
use crate::base::redact::detect::{secrets_in_body, secrets_in_pairs};
use crate::base::redact::{Mask, shown_path};
use crate::base::secret::Secret;
use crate::clients;
use serde::de::DeserializeOwned;
use serde_json::Value;
use std::path::Path;
use url::Url;

const MAX_EXPLANATION_BYTES: usize = 1000;
const MAX_FILE_BYTES: u64 = 1 << 20;
const MAX_REFUSAL_BYTES: usize = 64 << 10;

/// A failure's cause and remedy. Never contains any part of a loaded secret.
#[derive(Clone, Debug, PartialEq, Eq, thiserror::Error)]
#[error("{0}")]
pub struct ServiceError(pub String);

impl From<&str> for ServiceError {
    fn from(cause: &str) -> Self {
        Self(cause.to_owned())
    }
}

impl From<FetchError> for ServiceError {
    fn from(error: FetchError) -> Self {
        Self(error.to_string())
    }
}

/// The trimmed value of an environment variable. `None` if it is unset or blank.
pub fn env_var(name: &str) -> Option<String> {
    std::env::var(name).ok().map(|text| text.trim().to_owned()).filter(|text| !text.is_empty())
}

pub async fn read_text(path: &Path) -> std::io::Result<String> {
    let contents = super::files::read(path, MAX_FILE_BYTES).await?;
    text::decode(&contents.bytes).map_err(|_| std::io::Error::other("it is not text"))
}

/// Reads a file that holds one credential.
pub async fn read_token(path: &Path, remedy: &str) -> Result<Secret, ServiceError> {
    let cause = match read_text(path).await {
        Ok(text) if !text.trim().is_empty() => return Ok(Secret::new(text.trim())),
        Ok(_) => "it is empty".to_owned(),
        Err(error) => error.to_string(),
    };
    Err(ServiceError(format!("cannot read {}: {cause}; {remedy}", shown_path(path))))
}

/// Appends `segments` to the path of `base`. Each is escaped, so that it stays one segment.
pub fn join_url<'a>(
    base: &str,
    segments: impl IntoIterator<Item = &'a str>,
) -> Result<Url, ServiceError> {
    const NO_URL: &str = "the service's address is not a URL; start it with `https://`";
    let mut url = http_url::parse(base).ok_or(NO_URL)?;
    let mut path = url.path_segments_mut().map_err(|()| NO_URL)?;
    path.pop_if_empty();
    for segment in segments {
        // URLs cannot escape these segments, and the URL parser drops tabs and line breaks.
        if matches!(segment, "" | "." | "..") || segment.contains(char::is_control) {
            return Err("a name or id is empty, only dots, or has a control character".into());
        }
        path.push(segment);
    }
    drop(path);
    Ok(url)
}

/// Makes the call, and reads a successful reply as JSON.
pub async fn ask<T: DeserializeOwned>(service: &str, call: &HttpCall) -> Result<T, ServiceError> {
    read(service, &send(service, call).await?)
}

pub async fn send(service: &str, call: &HttpCall) -> Result<HttpReply, ServiceError> {
    let reply = Box::pin(clients::http::send(call))
        .await
        .map_err(|error| ServiceError(format!("cannot reach {service}: {error}")))?;
    Ok(if reply.status.is_success() { reply } else { masked(call, reply) })
}

/// Redacts the call's own credentials from an error reply. AWS, for one, echoes them.
pub fn masked(call: &HttpCall, reply: HttpReply) -> HttpReply {
    let sent = secrets_in_pairs(&call.headers).into_iter().chain(secrets_in_body(&call.body));
    let body = reply.body.get(..MAX_REFUSAL_BYTES).unwrap_or(&reply.body);
    // Reserialize JSON, so that it uses only the escapes that the mask recognizes.
    let json = serde_json::from_slice::<Value>(body).map(|json| json.to_string());
    let text = json.unwrap_or_else(|_| String::from_utf8_lossy(body).into_owned());
    HttpReply { body: Mask::of(sent).apply(&text).into(), ..reply }
}

pub fn read<T: DeserializeOwned>(service: &str, reply: &HttpReply) -> Result<T, ServiceError> {
    if !reply.status.is_success() {
        return Err(refusal(service, reply));
    }
    // Discard the parser's message, which would quote the reply.
    serde_json::from_slice(&reply.body).map_err(|_| {
        ServiceError(format!("the reply of {service} is not the JSON that its API describes"))
    })
}

/// The error for an unsuccessful reply: its status, and the text of the usual error fields.
pub fn refusal(service: &str, reply: &HttpReply) -> ServiceError {
    let body: Value = serde_json::from_slice(&reply.body).unwrap_or_default();
    let fields = [
        "/__type",
        "/error",
        "/error_description",
        "/message",
        "/Message",
        "/errors/0",
        "/errors/0/message",
    ];
    let words = fields.iter().filter_map(|field| body.pointer(field)?.as_str());
    let words: String = words.map(|text| format!(": {}", text.trim())).collect();
    // Omit long text. Truncating could leave the start of an echoed secret, which no mask matches.
    let words = if words.len() > MAX_EXPLANATION_BYTES { "" } else { &words };
    ServiceError(format!("{service} answered {}{words}", reply.status.as_u16()))
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn a_segment_stays_one_segment() {
        let url = join_url("https://example.com/api/v3/", ["a", "../b?c#d%2e\\ é"]).unwrap();
        assert_eq!(url.as_str(), "https://example.com/api/v3/a/..%2Fb%3Fc%23d%252e%5C%20%C3%A9");
        for wrong in ["", ".", "..", ".\t."] {
            assert!(join_url("https://example.com", [wrong]).is_err(), "{wrong:?}");
        }
        assert!(join_url("example.com:8200", ["a"]).is_err());
    }
}
