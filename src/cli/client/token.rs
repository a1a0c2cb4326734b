//! Gets the caller's token from a file, the environment or GitHub Actions.

use super::http;
use crate::base::format::text::decode;
use crate::base::jose;
use crate::base::secret::Secret;
use anyhow::{Context, Result, anyhow, bail, ensure};
use reqwest::StatusCode;
use serde::{Deserialize, Serialize};
use std::ffi::{OsStr, OsString};
use std::path::Path;
use std::time::Duration;
use tokio::io::AsyncReadExt;
use url::Url;

pub const TOKEN_VARIABLE: &str = "EZOIDC_TOKEN";
pub const PATH_VARIABLE: &str = "EZOIDC_TOKEN_PATH";
pub const GITHUB_URL: &str = "ACTIONS_ID_TOKEN_REQUEST_URL";
pub const GITHUB_TOKEN: &str = "ACTIONS_ID_TOKEN_REQUEST_TOKEN";
pub const MAX_FILE_BYTES: u64 = 1 << 20;
/// The back-off before each retry. GitHub's own toolkit retries this call too.
const GITHUB_PAUSES: [Duration; 3] =
    [Duration::from_millis(200), Duration::from_secs(1), Duration::from_secs(3)];

/// Where a token came from, and so where a newer one may be found.
#[derive(Clone, Deserialize, Serialize)]
pub enum Source {
    /// The environment or a pipe, which give only one token.
    Once,
    File(OsString),
    GitHub {
        audience: String,
        limit: Duration,
    },
}

/// A bearer token, checked to be printable ASCII without spaces.
#[derive(Clone, PartialEq, Eq)]
pub struct Token(Secret);

impl Token {
    /// `None` if `text` is blank.
    pub fn new(text: &str, source: &str) -> Result<Option<Self>> {
        let text = text.trim();
        ensure!(
            text.bytes().all(|byte| byte.is_ascii_graphic()),
            "{source} holds spaces, line breaks or other text; give the token alone, without `Bearer`"
        );
        Ok((!text.is_empty()).then(|| Self(Secret::new(text))))
    }

    fn of_variable(name: &str) -> Result<Option<Self>> {
        Self::new(&std::env::var_os(name).unwrap_or_default().to_string_lossy(), name)
    }

    pub fn secret(&self) -> &Secret {
        &self.0
    }

    /// The first `aud`. It is not verified: the token is the caller's own.
    pub fn audience(&self) -> Option<String> {
        let claims = jose::unverified_claims(self.0.expose())?;
        let audience = claims.get("aud")?;
        audience.get(0).unwrap_or(audience).as_str().map(str::to_owned)
    }

    /// A time claim such as `exp`, in seconds since 1970. It is not verified either.
    pub fn time(&self, claim: &str) -> Option<Duration> {
        let seconds = jose::unverified_claims(self.0.expose())?.get(claim)?.as_f64()?;
        Duration::try_from_secs_f64(seconds).ok()
    }
}

/// The token from the file at `path`, or else from the environment. A blank file is skipped, as in
/// ezoidc.
pub async fn given(path: Option<&OsStr>, limit: Duration) -> Result<Option<(Token, Source)>> {
    if let Some(path) = path.filter(|path| !path.is_empty()).map(Path::new) {
        let reading = tokio::time::timeout(limit, read(path)).await;
        let text = reading.unwrap_or_else(|_| Err(anyhow!("it did not end in time")));
        let text = text.map_err(|error| {
            // `eyJ` starts every JWT, and the message must not quote one.
            if path.to_string_lossy().contains("eyJ") {
                anyhow!("the token path seems to be a token; put that in {TOKEN_VARIABLE}")
            } else {
                anyhow!(
                    "cannot read the token file {}: {error}; correct --token-path or EZOIDC_TOKEN_PATH",
                    path.display()
                )
            }
        })?;
        if let Some(token) = Token::new(&text, "the token file")? {
            let can_be_read_again = path.is_file() && path != "/dev/stdin";
            let source = if can_be_read_again { Source::File(path.into()) } else { Source::Once };
            return Ok(Some((token, source)));
        }
    }
    Ok(Token::of_variable(TOKEN_VARIABLE)?.map(|token| (token, Source::Once)))
}

async fn read(path: &Path) -> Result<String> {
    let mut bytes = Vec::new();
    tokio::fs::File::open(path).await?.take(MAX_FILE_BYTES + 1).read_to_end(&mut bytes).await?;
    ensure!(bytes.len() as u64 <= MAX_FILE_BYTES, "it is larger than 1 MiB");
    decode(&bytes).map_err(Into::into)
}

/// Requests the job's OIDC token from the GitHub Actions runner.
pub async fn of_github_job(audience: Option<&str>, limit: Duration) -> Result<(Token, Source)> {
    let url = std::env::var(GITHUB_URL).ok().filter(|url| !url.is_empty());
    let (Some(url), Some(runner)) = (url, Token::of_variable(GITHUB_TOKEN)?) else {
        if std::env::var_os("GITHUB_ACTIONS").is_some() {
            bail!("this job cannot get a token; give it `permissions: {{id-token: write}}`");
        }
        bail!("there is no token; set {TOKEN_VARIABLE}, or name a file in --token-path");
    };
    // GitHub's default audience is a page on github.com, which would then get the token.
    let audience =
        audience.context("the job's token needs an audience; give --audience or --host")?;
    let mut url = Url::parse(&url).with_context(|| format!("{GITHUB_URL} is not a URL"))?;
    let encoded =
        percent_encoding::utf8_percent_encode(audience, percent_encoding::NON_ALPHANUMERIC);
    let query = url.query().map(|query| format!("{query}&")).unwrap_or_default();
    url.set_query(Some(&format!("{query}audience={encoded}")));
    let token = tokio::time::timeout(limit, ask_github(&url, &runner.0, limit))
        .await
        .unwrap_or_else(|_| {
            Err(anyhow!("no answer in time; run the job again, or raise --timeout"))
        })
        .context("cannot get the job's token from GitHub")?;
    Ok((token, Source::GitHub { audience: audience.to_owned(), limit }))
}

async fn ask_github(url: &Url, runner: &Secret, limit: Duration) -> Result<Token> {
    #[derive(Deserialize)]
    struct Issued {
        value: String,
    }
    let is_final =
        |status: StatusCode| !status.is_server_error() && status != StatusCode::TOO_MANY_REQUESTS;
    let mut reply = http::send(url, runner, None, limit).await;
    for pause in GITHUB_PAUSES {
        if reply.as_ref().is_ok_and(|reply| is_final(reply.status)) {
            break;
        }
        tokio::time::sleep(pause).await;
        reply = http::send(url, runner, None, limit).await;
    }
    let reply = reply?;
    ensure!(
        reply.status == StatusCode::OK,
        "{}; check the audience and the job's `id-token` permission, or run the job again",
        reply.status
    );
    let issued = serde_json::from_slice(&reply.body).map(|Issued { value }| value);
    Token::new(&issued.unwrap_or_default(), "the reply")?
        .with_context(|| format!("the reply has no token; check {GITHUB_URL}"))
}
