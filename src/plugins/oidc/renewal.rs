//! Refreshes a session once, however many requests find its token expired. A provider that rotates
//! refresh tokens takes a second use of one for theft, and ends the login.

use super::Visit;
use super::client::Failure;
use super::grants::Grants;
use super::seal::random;
use super::session::Session;
use super::shared::Shared;
use super::store::Sessions;
use crate::cache::{Detached, Entry, Expiring, Key};
use crate::world::World;
use std::sync::{Arc, LazyLock};
use std::time::Duration;
use tokio::time::{Instant, sleep};

/// How long a request with the earlier cookie gets the result of a refresh.
const GRACE: Duration = Duration::from_secs(300);
const CACHE_BYTES: u64 = 64 << 20;
/// How many refreshes a late request may be behind.
const MAX_STEPS: usize = 64;
/// After a refresh has failed.
const USUAL_PAUSE: Duration = Duration::from_secs(10);
const LONGEST_PAUSE: Duration = Duration::from_secs(60);
const POLL: Duration = Duration::from_millis(25);
/// Shorter than the shipped Envoy timeout.
const LOCK_WAIT: Duration = Duration::from_secs(4);

type Renewals = LazyLock<Expiring<Arc<Session>, Failure>>;

/// By the generation that each one follows.
static REFRESHED: Renewals = LazyLock::new(|| Expiring::new(CACHE_BYTES));
/// Why a session's refresh has failed, for as long as the provider should be left alone.
static FAILED: LazyLock<Expiring<Failure, ()>> = LazyLock::new(|| Expiring::new(4 << 20));
/// Apart from other loads, so that a slow store cannot take the room and cost a login.
static REFRESHES: Detached = Detached::new();

pub struct Renewal {
    pub grants: Grants,
    pub sessions: Sessions,
    /// Seconds before its end at which a token is due.
    pub leeway: u64,
}

/// A session's id is random and secret, so no settings need to be in the key: routes that share a
/// session must share its refresh too.
pub fn key(session: &Session) -> Key {
    Key::of(&format!("{} {}", session.id, session.generation))
}

impl Renewal {
    pub fn is_due(&self, session: &Session, now: u64) -> bool {
        // A leeway as long as the token's life would refresh on every request.
        let leeway = self.leeway.min(session.expires.saturating_sub(session.renewed) / 2);
        session.expires <= now + leeway
    }

    /// The refresh goes on if the request is dropped, or its new token would be lost.
    pub async fn renew(
        self: &Arc<Self>,
        mut session: Arc<Session>,
        visit: Visit<'_>,
    ) -> Result<Arc<Session>, Failure> {
        let world = visit.live()?;
        for _ in 0..MAX_STEPS {
            let this = self.clone();
            session =
                REFRESHES.run(async move { Box::pin(this.step(&session, world)).await }).await?;
            if session.renewed >= visit.now || !self.is_due(&session, visit.now) {
                return Ok(session);
            }
        }
        Err(Failure::refused("the browser keeps sending an old session cookie"))
    }

    pub fn recent_failure(session: &Session) -> Option<Failure> {
        FAILED.get(key(session))
    }

    /// The newest generation that this node knows of, without a call.
    pub fn newest(mut session: Arc<Session>) -> Arc<Session> {
        for _ in 0..MAX_STEPS {
            let Some(next) = REFRESHED.get(key(&session)) else { break };
            session = next;
        }
        session
    }

    async fn step(&self, session: &Session, world: &dyn World) -> Result<Arc<Session>, Failure> {
        static WAITING: Renewals = LazyLock::new(|| Expiring::new(0));
        let Some(shared) = &self.sessions.shared else {
            return self.once_a_node(session, world).await;
        };
        let load = async {
            let value = self.once_a_fleet(shared, session, world).await?;
            Ok(Entry { value, expires: None, bytes: 0 })
        };
        WAITING.get_or_load(key(session), Box::pin(load)).await
    }

    async fn once_a_node(
        &self,
        session: &Session,
        world: &dyn World,
    ) -> Result<Arc<Session>, Failure> {
        let load = async {
            let next = self.grants.refresh(world, session).await;
            if let Err(failure @ (Failure::Throttled(..) | Failure::Unavailable(_))) = &next {
                tracing::warn!(error = failure.why(), "cannot refresh a session");
                let asked = if let Failure::Throttled(_, asked) = failure { *asked } else { None };
                let expires =
                    Some(Instant::now() + asked.unwrap_or(USUAL_PAUSE).min(LONGEST_PAUSE));
                let entry = Entry { value: failure.clone(), expires, bytes: failure.why().len() };
                if Self::recent_failure(session).is_none() {
                    FAILED.insert(key(session), entry);
                }
            }
            let next = next?;
            let bytes = serde_json::to_vec(&next).map_or(0, |json| json.len());
            Ok(Entry { value: Arc::new(next), expires: Some(Instant::now() + GRACE), bytes })
        };
        REFRESHED.get_or_load(key(session), Box::pin(load)).await
    }

    async fn once_a_fleet(
        &self,
        shared: &Shared,
        session: &Session,
        world: &dyn World,
    ) -> Result<Arc<Session>, Failure> {
        let lock = shared.key("refresh", &format!("{} {}", session.id, session.generation));
        // It outlasts discovery, the keys, the token and userinfo, and frees itself if its node dies.
        let lease = (4 * self.grants.client.provider.timeout).as_secs() + 2;
        let (ours, deadline) = (random()?, Instant::now() + LOCK_WAIT);
        loop {
            // Asking who holds it is right also if the first command had to be sent twice.
            shared
                .run::<()>(redis::cmd("SET").arg(&lock).arg(&ours).arg("NX").arg("EX").arg(lease))
                .await?;
            let holder: Option<String> = shared.run(redis::cmd("GET").arg(&lock)).await?;
            let current = self.sessions.fetch(shared, &session.id).await?;
            if current.generation > session.generation {
                return Ok(Arc::new(current));
            } else if holder.as_ref() == Some(&ours) {
                break;
            } else if Instant::now() >= deadline {
                return Err(Failure::Unavailable(
                    "another node is still refreshing the session".to_owned(),
                ));
            }
            sleep(POLL).await;
        }
        let outcome = match self.once_a_node(session, world).await {
            Ok(next) => self.sessions.save(&next).await.map(|()| next),
            failed => failed,
        };
        // If this fails, the lease runs out.
        let _ = shared.run::<()>(redis::cmd("DEL").arg(&lock)).await;
        outcome
    }
}
