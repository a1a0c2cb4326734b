//! Renews a token in the background, so that a periodic one lasts while no request uses it.

use super::login::Leased;
use super::{Data, Login, SERVICE, Vault};
use crate::outbound::Lines;
use crate::services::{self, ServiceError};
use http::Method;
use serde::Deserialize;
use std::sync::{Arc, LazyLock, OnceLock};
use std::time::Duration;
use tokio::time::{Instant, sleep};
use tokio_util::task::AbortOnDropHandle;

const SHORTEST_PAUSE: Duration = Duration::from_millis(500);
/// Also for a token that needs no renewal: its file may get one that does.
const LONGEST_PAUSE: Duration = Duration::from_mins(1);

/// The token is renewed for as long as this is held.
#[derive(Default)]
pub struct Renewal(OnceLock<AbortOnDropHandle<()>>);

#[derive(Deserialize)]
struct TokenFacts {
    #[serde(default)]
    renewable: bool,
}

impl Vault {
    /// `None` if there is no token of ours, or a new one is always to be had.
    pub fn keep_renewed(&self) -> Option<Arc<Renewal>> {
        static RENEWALS: LazyLock<Lines<Renewal>> = LazyLock::new(Lines::default);
        matches!(self.login, Login::Token(_) | Login::AppRole { .. }).then(|| {
            let renewal = RENEWALS.get(&format!("{:?}", self.key()));
            renewal
                .0
                .get_or_init(|| AbortOnDropHandle::new(tokio::spawn(self.clone().renew_ever())));
            renewal
        })
    }

    async fn renew_ever(self) {
        let (mut after_failure, mut complaint) = (SHORTEST_PAUSE, None);
        // Through an outage, it tries often enough not to miss the end of a short lease.
        let mut longest_after_failure = LONGEST_PAUSE;
        loop {
            let outcome = Box::pin(self.renew()).await;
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
            if let Some(error) = problem.as_ref().filter(|_| problem != complaint) {
                tracing::warn!(%error, "cannot renew the token for Vault");
            }
            complaint = problem;
            sleep(pause).await;
        }
    }

    /// The new lease. `None` for a token that cannot be renewed.
    async fn renew(&self) -> Result<Option<Duration>, ServiceError> {
        let Some(token) = self.token().await? else { return Ok(None) };
        let facts = self.send(Method::GET, "auth/token/lookup-self", Some(&token)).await?;
        if !services::read::<Data<TokenFacts>>(SERVICE, &facts)?.data.renewable {
            return Ok(None);
        }
        let asked = Instant::now();
        let reply = self.send(Method::POST, "auth/token/renew-self", Some(&token)).await?;
        let lease = services::read::<Leased>(SERVICE, &reply)?.auth.lease_duration;
        self.extend_login(&token, asked, Duration::from_secs(lease));
        Ok(Some(Duration::from_secs(lease)))
    }
}
