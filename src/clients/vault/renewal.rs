//! Renews the Vault token in the background, so that a periodic token survives while it is unused.

use super::login::{Leased, Sessions};
use super::server::{Data, SERVICE, Vault};
use crate::clients::service::{self, ServiceError};
use http::Method;
use serde::Deserialize;
use std::sync::{Arc, OnceLock};
use std::time::Duration;
use tokio::time::{Instant, sleep};
use tokio_util::task::AbortOnDropHandle;

const SHORTEST_PAUSE: Duration = Duration::from_millis(500);
/// Also the polling interval for a non-renewable token, since its file may get a renewable one.
const LONGEST_PAUSE: Duration = Duration::from_mins(1);

/// A handle to the renewal task, which runs until this is dropped.
#[derive(Default)]
pub struct Renewal(OnceLock<AbortOnDropHandle<()>>);

#[derive(Deserialize)]
struct TokenFacts {
    #[serde(default)]
    renewable: bool,
}

impl Renewal {
    /// Starts the task, unless it has been started already.
    pub(super) fn start(&self, sessions: &Arc<Sessions>, vault: &Vault) {
        let spawn = || tokio::spawn(keep_renewing(sessions.clone(), vault.clone()));
        self.0.get_or_init(|| AbortOnDropHandle::new(spawn()));
    }
}

async fn keep_renewing(sessions: Arc<Sessions>, vault: Vault) {
    let (mut after_failure, mut last_problem) = (SHORTEST_PAUSE, None);
    // Caps the backoff, so that retries during an outage do not miss the end of a short lease.
    let mut longest_after_failure = LONGEST_PAUSE;
    loop {
        let outcome = Box::pin(renew(&sessions, &vault)).await;
        let pause = match &outcome {
            Ok(lease) => {
                longest_after_failure = lease.map_or(LONGEST_PAUSE, |lease| lease / 20);
                lease.map_or(LONGEST_PAUSE, |lease| lease / 3)
            }
            Err(_) => after_failure.min(longest_after_failure),
        };
        let pause = pause.clamp(SHORTEST_PAUSE, LONGEST_PAUSE);
        after_failure = if outcome.is_ok() { SHORTEST_PAUSE } else { pause * 2 };
        let problem = outcome.err();
        if let Some(error) = problem.as_ref().filter(|_| problem != last_problem) {
            tracing::warn!(%error, "cannot renew the token for Vault");
        }
        last_problem = problem;
        sleep(pause).await;
    }
}

/// Renews the token, and returns the new lease. `None` if the token is not renewable.
async fn renew(sessions: &Sessions, vault: &Vault) -> Result<Option<Duration>, ServiceError> {
    let Some(token) = sessions.token(vault).await? else { return Ok(None) };
    let facts = vault.send(Method::GET, "auth/token/lookup-self", Some(&token)).await?;
    if !service::read::<Data<TokenFacts>>(SERVICE, &facts)?.data.renewable {
        return Ok(None);
    }
    let asked = Instant::now();
    let reply = vault.send(Method::POST, "auth/token/renew-self", Some(&token)).await?;
    let lease = service::read::<Leased>(SERVICE, &reply)?.auth.lease_duration;
    sessions.extend(vault, &token, asked, Duration::from_secs(lease));
    Ok(Some(Duration::from_secs(lease)))
}
