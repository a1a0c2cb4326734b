//! Requests to other services.

mod send;

pub use send::{AllowedHosts, Caching, HttpCall, HttpReply, OPTIONS, Transport, is_allowed, send};

use std::sync::OnceLock;
use std::time::Duration;

const TIMEOUT: Duration = Duration::from_secs(10);
const MAX_REDIRECTS: usize = 3;

#[derive(Debug, thiserror::Error)]
pub enum FetchError {
    #[error("{0}")]
    Transport(String),
    /// The call was not made.
    #[error("{0}")]
    Invalid(String),
    #[error("the reply has status {0}")]
    Status(u16),
    #[error("the reply is larger than {0} bytes")]
    TooLarge(usize),
}

impl From<reqwest::Error> for FetchError {
    /// The chain of causes, without the URL: its query may hold a secret.
    fn from(error: reqwest::Error) -> Self {
        Self::Transport(format!("{:#}", anyhow::Error::from(error.without_url())))
    }
}

fn builder() -> reqwest::ClientBuilder {
    reqwest::Client::builder().user_agent(concat!("ezauthz/", env!("CARGO_PKG_VERSION")))
}

fn client() -> Result<&'static reqwest::Client, FetchError> {
    static CLIENT: OnceLock<reqwest::Client> = OnceLock::new();
    if let Some(client) = CLIENT.get() {
        return Ok(client);
    }
    let redirects = reqwest::redirect::Policy::custom(|attempt| {
        let was_secure = attempt.previous().iter().any(|url| url.scheme() == "https");
        if attempt.previous().len() > MAX_REDIRECTS
            || (was_secure && attempt.url().scheme() != "https")
        {
            attempt.error("too many redirects, or one from https to http")
        } else {
            attempt.follow()
        }
    });
    let client = builder().timeout(TIMEOUT).redirect(redirects).build()?;
    Ok(CLIENT.get_or_init(|| client))
}

/// The body of a 200 reply to a GET.
pub async fn get(url: &url::Url, max_bytes: usize) -> Result<Vec<u8>, FetchError> {
    let reply = client()?.get(url.clone()).header("accept", "application/json, */*").send().await?;
    if reply.status() != reqwest::StatusCode::OK {
        return Err(FetchError::Status(reply.status().as_u16()));
    }
    read_body(reply, max_bytes).await
}

async fn read_body(mut reply: reqwest::Response, max_bytes: usize) -> Result<Vec<u8>, FetchError> {
    let mut body = Vec::new();
    while let Some(chunk) = reply.chunk().await? {
        if body.len() + chunk.len() > max_bytes {
            return Err(FetchError::TooLarge(max_bytes));
        }
        body.extend(chunk);
    }
    Ok(body)
}
