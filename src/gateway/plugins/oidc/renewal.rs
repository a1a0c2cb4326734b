//! Refreshes a session exactly once, however many requests find its token expired. A provider that
//! rotates refresh tokens treats reuse as theft, and ends the login.

use super::context::LoginContext;
use super::failure::Failure;
use super::grants::Grants;
use super::seal::random;
use super::session::Session;
use super::session_redis::SessionRedis;
use super::store::Sessions;
use crate::base::cache::{Detached, Entry, Expiring, Key};
use crate::gateway::platform::Platform;
use std::sync::Arc;
use std::time::Duration;
use tokio::time::{Instant, sleep};

/// How long a refresh's result is cached for requests that still send the old cookie.
const GRACE: Duration = Duration::from_secs(300);
const CACHE_BYTES: u64 = 64 << 20;
/// The most refreshes by which a request's cookie may be out of date.
const MAX_STEPS: usize = 64;
/// The backoff after a failed refresh, unless the provider sends `Retry-After`.
const USUAL_PAUSE: Duration = Duration::from_secs(10);
const LONGEST_PAUSE: Duration = Duration::from_secs(60);
const POLL: Duration = Duration::from_millis(25);
/// How long to wait for another node's refresh. Shorter than the shipped Envoy timeout.
const LOCK_WAIT: Duration = Duration::from_secs(4);

/// The refreshes of this node, each keyed by the id and generation of the session that it replaces.
struct Refreshes {
    done: Expiring<Arc<Session>, Failure>,
    /// Each failure is cached until its backoff ends.
    failed: Expiring<Failure, ()>,
    /// Holds no entry: it only lets one request at a time wait for the lock in Redis.
    waiting: Expiring<Arc<Session>, Failure>,
}

impl Default for Refreshes {
    fn default() -> Self {
        Self {
            done: Expiring::new(CACHE_BYTES),
            failed: Expiring::new(4 << 20),
            waiting: Expiring::new(0),
        }
    }
}

fn refreshes(platform: &dyn Platform) -> Arc<Refreshes> {
    platform.resources().of_plugin()
}

/// Refreshes have their own pool of detached tasks, so that other slow loads cannot fill it and
/// cost a user their login. Like every bound on the process, it is a static.
static POOL: Detached = Detached::new();

pub struct Renewal {
    pub grants: Grants,
    pub sessions: Sessions,
    /// How many seconds before its expiry a token is refreshed.
    pub leeway: u64,
}

/// The cache key of a session's generation. The id is random and secret, so the key needs no
/// settings; routes that share a session must share its refresh too.
pub fn key(session: &Session) -> Key {
    Key::of(&format!("{} {}", session.id, session.generation))
}

impl Renewal {
    pub fn is_due(&self, session: &Session, now: u64) -> bool {
        // Cap the leeway: one as long as the token's lifetime would refresh on every request.
        let leeway = self.leeway.min(session.expires.saturating_sub(session.renewed) / 2);
        session.expires <= now + leeway
    }

    /// Refreshes the session. The refresh outlives a dropped request, or the new token would be
    /// lost.
    pub async fn renew(
        self: &Arc<Self>,
        mut session: Arc<Session>,
        context: LoginContext<'_>,
    ) -> Result<Arc<Session>, Failure> {
        let platform = context.open_sessions()?;
        for _ in 0..MAX_STEPS {
            let (this, platform) = (self.clone(), platform.clone());
            session =
                POOL.run(async move { Box::pin(this.step(&session, &*platform)).await }).await?;
            if session.renewed >= context.now || !self.is_due(&session, context.now) {
                return Ok(session);
            }
        }
        Err(Failure::refused("the browser keeps sending an old session cookie"))
    }

    pub fn recent_failure(session: &Session, platform: &dyn Platform) -> Option<Failure> {
        refreshes(platform).failed.get(key(session))
    }

    /// The session's newest generation in this node's cache. Makes no network call.
    pub fn newest(mut session: Arc<Session>, platform: &dyn Platform) -> Arc<Session> {
        for _ in 0..MAX_STEPS {
            let Some(next) = refreshes(platform).done.get(key(&session)) else { break };
            session = next;
        }
        session
    }

    async fn step(
        &self,
        session: &Session,
        platform: &dyn Platform,
    ) -> Result<Arc<Session>, Failure> {
        let Some(redis) = &self.sessions.redis else {
            return self.refresh_single_flight(session, platform).await;
        };
        let load = async {
            let value = self.refresh_with_redis_lock(redis, session, platform).await?;
            Ok(Entry { value, expires: None, bytes: 0 })
        };
        refreshes(platform).waiting.get_or_load(key(session), Box::pin(load)).await
    }

    async fn refresh_single_flight(
        &self,
        session: &Session,
        platform: &dyn Platform,
    ) -> Result<Arc<Session>, Failure> {
        let load = async {
            let next = self.grants.refresh(platform, session).await;
            if let Err(failure @ (Failure::Throttled(..) | Failure::Unavailable(_))) = &next {
                tracing::warn!(error = failure.why(), "cannot refresh a session");
                let asked = if let Failure::Throttled(_, asked) = failure { *asked } else { None };
                let expires =
                    Some(Instant::now() + asked.unwrap_or(USUAL_PAUSE).min(LONGEST_PAUSE));
                let entry = Entry { value: failure.clone(), expires, bytes: failure.why().len() };
                if Self::recent_failure(session, platform).is_none() {
                    refreshes(platform).failed.insert(key(session), entry);
                }
            }
            let next = next?;
            let bytes = serde_json::to_vec(&next).map_or(0, |json| json.len());
            Ok(Entry { value: Arc::new(next), expires: Some(Instant::now() + GRACE), bytes })
        };
        refreshes(platform).done.get_or_load(key(session), Box::pin(load)).await
    }

    async fn refresh_with_redis_lock(
        &self,
        redis: &SessionRedis,
        session: &Session,
        platform: &dyn Platform,
    ) -> Result<Arc<Session>, Failure> {
        let lock = redis.key("refresh", &format!("{} {}", session.id, session.generation));
        // The lock outlasts four calls (discovery, keys, token, userinfo), and expires if its node
        // dies.
        let lease = (4 * self.grants.client.provider.timeout).as_secs() + 2;
        let (ours, deadline) = (random()?, Instant::now() + LOCK_WAIT);
        loop {
            // Read the holder back instead of using the reply to `SET`, which may have been
            // retried.
            redis
                .run::<()>(redis::cmd("SET").arg(&lock).arg(&ours).arg("NX").arg("EX").arg(lease))
                .await?;
            let holder: Option<String> = redis.run(redis::cmd("GET").arg(&lock)).await?;
            let current = self.sessions.fetch(redis, &session.id).await?;
            if current.generation > session.generation {
                return Ok(Arc::new(current));
            } else if holder.as_ref() == Some(&ours) {
                break;
            } else if Instant::now() >= deadline {
                return Err(Failure::unavailable("another node is still refreshing the session"));
            }
            sleep(POLL).await;
        }
        let outcome = match self.refresh_single_flight(session, platform).await {
            Ok(next) => self.sessions.save(&next).await.map(|()| next),
            failed => failed,
        };
        // If this fails, the lock expires by itself.
        let _ = redis.run::<()>(redis::cmd("DEL").arg(&lock)).await;
        outcome
    }
}
