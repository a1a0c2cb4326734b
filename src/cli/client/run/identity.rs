//! Keeps the caller's token current for as long as the program runs.

use super::notices::Notices;
use crate::base::format::text::decode;
use crate::base::format::time::since_1970;
use crate::cli::client::token::{self, MAX_FILE_BYTES, Source, Token};
use crate::clients::files;
use anyhow::{Context, Result, ensure};
use std::path::Path;
use std::time::{Duration, SystemTime};
use tokio::sync::watch;
use tokio::time::{sleep, timeout};

const READ_LIMIT: Duration = Duration::from_secs(2);
const SHORTEST_PAUSE: Duration = Duration::from_secs(1);
const LONGEST_PAUSE: Duration = Duration::from_secs(600);
const PAUSE_AFTER_FAILURE: Duration = Duration::from_secs(10);

pub struct Identity {
    source: Source,
    last_good: watch::Sender<Token>,
    notices: Notices,
}

impl Identity {
    pub fn new(token: Token, source: Source, notices: Notices) -> Self {
        Self { source, last_good: watch::Sender::new(token), notices }
    }

    /// The token for a request that starts now. An expired one is still sent: the server allows some
    /// leeway, and its clock is the one that counts.
    pub async fn token(&self) -> Token {
        if let Source::File(path) = &self.source {
            self.accept(self.read(Path::new(path)).await).await;
        }
        let token = self.last_good.borrow().clone();
        if token.time("exp").is_some_and(|expiry| expiry < now()) {
            let remedy = match &self.source {
                Source::Once => {
                    "one from EZOIDC_TOKEN or a pipe cannot be renewed; name a file in --token-path, and keep it current"
                }
                Source::File(_) => "its file has no newer one; write one there",
                Source::GitHub { .. } => "GitHub has given no newer one",
            };
            self.notices.say("expiry", &format!("the token has expired, and {remedy}")).await;
        }
        token
    }

    /// Asks GitHub again halfway through each token's life, so that no request waits for it. Returns
    /// at once for any other source.
    pub async fn keep_renewing(&self) {
        let Source::GitHub { audience, limit } = &self.source else { return };
        let mut is_failing = false;
        loop {
            let pause = half_life(&self.last_good.borrow());
            sleep(if is_failing { pause.min(PAUSE_AFTER_FAILURE) } else { pause }).await;
            let renewed = token::of_github_job(Some(audience), *limit).await;
            is_failing = renewed.is_err();
            self.accept(renewed.map(|(token, _)| token)).await;
        }
    }

    async fn read(&self, path: &Path) -> Result<Token> {
        let reading = async {
            let contents = timeout(READ_LIMIT, files::read(path, MAX_FILE_BYTES)).await;
            let contents = contents.ok().context("it did not end in time")??;
            let token = Token::new(&decode(&contents.bytes)?, "it")?.context("it is empty")?;
            // A file that is rewritten in place can be read half-written.
            let had_expiry = self.last_good.borrow().time("exp").is_some();
            ensure!(!had_expiry || token.time("exp").is_some(), "it is not a whole token");
            Ok(token)
        };
        reading.await.with_context(|| format!("cannot read the token file {}", path.display()))
    }

    async fn accept(&self, renewed: Result<Token>) {
        match renewed {
            Ok(token) => drop(self.last_good.send_replace(token)),
            Err(error) => {
                self.notices
                    .say("renewal", &format!("the last token stays in use: {error:#}"))
                    .await;
            }
        }
    }
}

fn now() -> Duration {
    since_1970(SystemTime::now())
}

/// Counts from `iat` if the token has one, so that a wrong clock here does not matter.
fn half_life(token: &Token) -> Duration {
    let issued = token.time("iat").unwrap_or_else(now);
    let life = token.time("exp").map_or(Duration::MAX, |expiry| expiry.saturating_sub(issued));
    (life / 2).clamp(SHORTEST_PAUSE, LONGEST_PAUSE)
}
