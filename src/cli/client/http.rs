//! Sends one HTTP request with a bearer token, and words its errors for the user.

use crate::base::redact::Mask;
use crate::base::secret::Secret;
use crate::clients;
use anyhow::{Result, anyhow, bail};
use reqwest::{StatusCode, header};
use std::time::Duration;
use url::Url;

const CONNECT_LIMIT: Duration = Duration::from_secs(10);
const MAX_REPLY_BYTES: usize = 64 << 20;
const MAX_QUOTED_CHARS: usize = 300;

pub struct Reply {
    pub status: StatusCode,
    pub headers: header::HeaderMap,
    pub body: Vec<u8>,
}

/// A POST if there is a `json` body, else a GET. A redirect is returned, and never followed.
pub async fn send(
    url: &Url,
    token: &Secret,
    json: Option<Vec<u8>>,
    limit: Duration,
) -> Result<Reply> {
    let client = client(url, limit)?;
    let request = match json {
        Some(body) => {
            client.post(url.clone()).header(header::CONTENT_TYPE, "application/json").body(body)
        }
        None => client.get(url.clone()),
    };
    let request = request.header(header::ACCEPT, "application/json").bearer_auth(token.expose());
    let mut reply = request.send().await.map_err(described)?;
    let body = read_body(&mut reply, MAX_REPLY_BYTES).await?;
    Ok(Reply { status: reply.status(), headers: reply.headers().clone(), body })
}

pub async fn read_body(reply: &mut reqwest::Response, max_bytes: usize) -> Result<Vec<u8>> {
    let mut body = Vec::new();
    while let Some(chunk) = reply.chunk().await.map_err(described)? {
        if body.len() + chunk.len() > max_bytes {
            bail!("the reply is larger than {} MiB", max_bytes >> 20);
        }
        body.extend(chunk);
    }
    Ok(body)
}

fn client(url: &Url, limit: Duration) -> Result<reqwest::Client> {
    clients::http::builder_for(clients::http::is_loopback(url))
        .redirect(reqwest::redirect::Policy::none())
        .connect_timeout(CONNECT_LIMIT)
        .timeout(limit)
        .build()
        .map_err(described)
}

pub fn described(error: reqwest::Error) -> anyhow::Error {
    if error.is_timeout() {
        return anyhow!("no answer in time; check the address, or raise --timeout");
    }
    let error = anyhow::Error::from(error.without_url());
    let cause = error.root_cause().to_string();
    if cause.to_lowercase().contains("certificate") {
        anyhow!("{cause}; check the host's name, or put its CA's certificate in SSL_CERT_FILE")
    } else {
        anyhow!("{cause}; check the address, its scheme, and that the server runs")
    }
}

impl Reply {
    pub fn header(&self, name: &str) -> Option<&str> {
        self.headers.get(name)?.to_str().ok()
    }
}

/// Sanitizes a server's text for an error message: truncated, on one line, and with `token`
/// redacted.
pub fn quoted(text: &str, token: &Secret) -> String {
    // Keep enough extra text to match a whole token that starts in the part shown.
    let start: String = text.chars().take(MAX_QUOTED_CHARS + 4 * token.expose().len()).collect();
    let masked = Mask::of([token]).apply(&start);
    masked.chars().take(MAX_QUOTED_CHARS).map(|c| if c.is_control() { ' ' } else { c }).collect()
}
