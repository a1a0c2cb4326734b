//! Session storage and timeouts, in the browser's cookies or in Redis.

use super::client::Client;
use super::context::LoginContext;
use super::cookies::{CookieKind, Jar};
use super::failure::Failure;
use super::seal::{Seal, Sealed};
use super::session::Session;
use super::session_redis::SessionRedis;
use super::settings::{Settings, Storage};
use crate::base::format::text::without_line_end;
use crate::gateway::chain::LoadContext;
use crate::model::logouts::{Logout, Logouts};
use crate::model::request::Http;
use serde::{Deserialize, Serialize};
use std::collections::BTreeSet;
use std::sync::Arc;

const MIN_SECRET_CHARS: usize = 16;
const MAX_SECRETS: usize = 8;
/// Without `absolute_timeout`, the seconds that Redis keeps a session after its last refresh.
const LONGEST_STAY: u64 = 30 * 86_400;

pub struct Sessions {
    pub seal: Seal,
    pub jar: Jar,
    pub redis: Option<SessionRedis>,
    logouts: Arc<Logouts>,
    /// Whether `logout_path` is outside `cookie_path`, so that logout needs a `Handle` cookie.
    needs_handle: bool,
    /// The idle and absolute timeouts, in seconds. `None` is no limit.
    idle: Option<u64>,
    absolute: Option<u64>,
}

/// The cookie's content when the session itself is stored in Redis.
#[derive(Serialize, Deserialize)]
struct Ticket {
    id: String,
}

impl Sealed for Ticket {
    const PURPOSE: &str = "ticket";
}

/// Identifies a session well enough to end it, but cannot be used to resume it.
#[derive(Clone, Serialize, Deserialize)]
pub struct Handle {
    id: String,
    /// The login time. Unknown, and not needed, for a session in Redis.
    logged_in: u64,
}

impl Sealed for Handle {
    const PURPOSE: &str = "handle";
}

impl Handle {
    fn of(session: &Session) -> Self {
        Self { id: session.id.clone(), logged_in: session.logged_in }
    }
}

/// When a session was last used. It is a separate cookie, so that a slow response cannot overwrite
/// newer tokens with older ones.
#[derive(Serialize, Deserialize)]
struct Seen {
    id: String,
    time: u64,
}

impl Sealed for Seen {
    const PURPOSE: &str = "seen";
}

/// The settings that decide who can log in, as input to key derivation. A session decrypts only
/// under the same settings, so any change to this text ends every session.
fn binding(settings: &Settings, client: &Client) -> String {
    let sorted = |texts: &[String]| texts.iter().cloned().collect::<BTreeSet<_>>();
    // A route that requires a second factor must not accept a login made without one.
    let demands = [settings.required_acr(), settings.authorization_params.get("max_age")];
    serde_json::json!([
        client.provider.discovery.as_str(),
        client.id,
        client.provider.verifies_tls,
        client.issuers.as_deref().map(sorted),
        sorted(&settings.token_signing_alg_values_expected.0),
        settings.accept_none_alg,
        settings.accept_unsupported_alg,
        settings.use_pkce != Some(false),
        settings.use_nonce != Some(false),
        demands,
    ])
    .to_string()
}

impl Sessions {
    pub fn load(
        settings: &Settings,
        client: &Client,
        loading: &mut LoadContext<'_>,
    ) -> Option<Self> {
        let session = &settings.session;
        let secrets = session.secret.0.iter().map(|secret| without_line_end(secret));
        let is_usable = (1..=MAX_SECRETS).contains(&secrets.len())
            && secrets.clone().all(|secret| secret.chars().count() >= MIN_SECRET_CHARS);
        let seal = Seal::new(secrets, &binding(settings, client)).filter(|_| is_usable).or_else(|| {
            loading.fail(
                "session",
                "a browser login needs `session.secret`: one to eight texts of 16 characters or more",
                "make one with `openssl rand -base64 32`, or set `bearer_only: true`",
            )
        });
        let callback = settings.redirect_uri.as_ref();
        let is_https = callback.is_some_and(|address| address.0.text.starts_with("https:"));
        let jar = Jar::load(session, is_https, loading);
        let redis = match (session.storage, &session.redis) {
            (Storage::Redis, Some(given)) => Some(SessionRedis::load(given, loading)?),
            (Storage::Redis, None) => {
                return loading.fail(
                    "session",
                    "`storage: redis` needs `session.redis`",
                    "give it `host` and `port`",
                );
            }
            (Storage::Cookie, Some(_)) => {
                return loading.fail(
                    "session",
                    "`session.redis` is not used, so sessions would be kept in cookies",
                    "set `session.storage: redis`, or remove `session.redis`",
                );
            }
            (Storage::Cookie, None) => None,
        };
        let limit = |seconds: u32| (seconds > 0).then_some(u64::from(seconds));
        // Each use renews a session, so `rolling_timeout` acts as an idle timeout too.
        let idle = [session.idling_timeout.unwrap_or(900), session.rolling_timeout.unwrap_or(3600)];
        let jar = jar?;
        Some(Self {
            seal: seal?,
            needs_handle: !jar.reaches(settings.logout_path()),
            jar,
            redis,
            logouts: loading.deps.resources.logouts.clone(),
            idle: idle.into_iter().filter_map(limit).min(),
            absolute: limit(session.absolute_timeout.or(session.cookie.lifetime).unwrap_or(86_400)),
        })
    }

    /// The handle of the request's session, if its cookie decrypts. The session may have ended.
    pub fn handle(&self, http: &Http) -> Option<Handle> {
        let own = self.jar.read(http, CookieKind::Session).and_then(|text| match self.redis {
            Some(_) => self.seal.decrypt(&text).map(|Ticket { id }| Handle { id, logged_in: 0 }),
            None => self.seal.decrypt(&text).as_ref().map(Handle::of),
        });
        own.or_else(|| self.seal.decrypt(&self.jar.read(http, CookieKind::Handle)?))
    }

    /// The request's session, unless it was ended. Does not check timeouts.
    pub async fn find(&self, context: LoginContext<'_>) -> Result<Session, Failure> {
        let text = self.jar.read(context.http, CookieKind::Session);
        let text = text.ok_or_else(|| Failure::refused("the request has no session cookie"))?;
        let closed = || {
            Failure::refused(
                "the session cookie does not open: it is damaged, or was made under another `session.secret`, client or `storage`",
            )
        };
        let Some(redis) = &self.redis else {
            let session: Session = self.seal.decrypt(&text).ok_or_else(closed)?;
            if self.logouts.has_ended(Logout::of(&session.id, session.logged_in)) {
                return Err(Failure::refused("the session has ended"));
            }
            return Ok(session);
        };
        let Ticket { id } = self.seal.decrypt(&text).ok_or_else(closed)?;
        context.open_sessions()?;
        self.fetch(redis, &id).await
    }

    pub async fn fetch(&self, redis: &SessionRedis, id: &str) -> Result<Session, Failure> {
        let text: Option<String> =
            redis.run(redis::cmd("GET").arg(redis.key("session", id))).await?;
        let session = text.and_then(|text| self.seal.decrypt::<Session>(&text));
        session
            .filter(|session| session.id == id)
            .ok_or_else(|| Failure::refused("the session has ended"))
    }

    /// The request's session if it has not timed out, and the cookies that update its last use.
    pub async fn resume(
        &self,
        context: LoginContext<'_>,
    ) -> Result<(Session, Vec<String>), Failure> {
        let (LoginContext { http, now, .. }, session) = (context, self.find(context).await?);
        if self.absolute.is_some_and(|limit| session.logged_in + limit <= now) {
            return Err(Failure::refused("the session is older than `absolute_timeout`"));
        }
        let Some(limit) = self.idle else { return Ok((session, Vec::new())) };
        let seen =
            self.jar.read(http, CookieKind::Seen).and_then(|text| self.seal.decrypt::<Seen>(&text));
        let seen = seen.filter(|seen| seen.id == session.id).map_or(0, |seen| seen.time);
        let idle = now.saturating_sub(seen.max(session.renewed));
        if idle > limit {
            return Err(Failure::refused("the session has been idle for too long"));
        } else if idle < (limit / 10).clamp(1, 60) {
            return Ok((session, Vec::new()));
        }
        let seen = self.seal.encrypt(&Seen { id: session.id.clone(), time: now })?;
        Ok((session, self.jar.write(http, CookieKind::Seen, &seen)?))
    }

    /// The `Set-Cookie` values for a session that is new or has changed.
    pub fn cookies(&self, http: &Http, session: &Session) -> Result<Vec<String>, Failure> {
        let text = match self.redis {
            Some(_) => self.seal.encrypt(&Ticket { id: session.id.clone() })?,
            None => self.seal.encrypt(session)?,
        };
        let mut cookies = self.jar.write(http, CookieKind::Session, &text)?;
        if self.needs_handle {
            let handle = self.seal.encrypt(&Handle::of(session))?;
            cookies.extend(self.jar.write(http, CookieKind::Handle, &handle)?);
        }
        Ok(cookies)
    }

    /// The `Set-Cookie` values that delete the session's cookies.
    pub fn clear(&self, http: &Http) -> Vec<String> {
        let kinds = [CookieKind::Session, CookieKind::Seen].into_iter();
        let kinds = kinds.chain(self.needs_handle.then_some(CookieKind::Handle));
        kinds.flat_map(|kind| self.jar.clear(http, kind)).collect()
    }

    /// Writes the session to Redis, if configured. A refresh cannot revive a session that has
    /// ended.
    pub async fn save(&self, session: &Session) -> Result<(), Failure> {
        let Some(redis) = &self.redis else { return Ok(()) };
        let age = session.renewed.saturating_sub(session.logged_in);
        let stay = self.absolute.map_or(LONGEST_STAY, |limit| limit.saturating_sub(age).max(1));
        let mut command = redis::cmd("SET");
        command.arg(redis.key("session", &session.id)).arg(self.seal.encrypt(session)?);
        command.arg("EX").arg(stay).arg((session.generation > 0).then_some("XX"));
        let saved: Option<String> = redis.run(&command).await?;
        saved.map(drop).ok_or_else(|| Failure::refused("the session has ended"))
    }

    /// Ends the session. No copy of its cookie, from any generation, is accepted afterwards.
    pub async fn end(&self, handle: &Handle, context: LoginContext<'_>) -> Result<(), Failure> {
        if let Some(redis) = &self.redis {
            context.open_sessions()?;
            return redis.run(redis::cmd("DEL").arg(redis.key("session", &handle.id))).await;
        }
        context.platform.end_session(&self.logouts, Logout::of(&handle.id, handle.logged_in)).await;
        Ok(())
    }
}
