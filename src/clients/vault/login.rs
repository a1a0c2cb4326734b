//! Obtains and caches the Vault token: a given one, or one from an `AppRole` or Kubernetes login.

use super::Vault;
use crate::base::cache::{Entry, Expiring, Key};
use crate::base::redact::Mask;
use crate::base::secret::Secret;
use crate::clients::http::HttpReply;
use crate::clients::kubernetes;
use crate::clients::service::{self, ServiceError, env_var};
use http::{Method, StatusCode};
use serde::Deserialize;
use serde_json::{Value, json};
use std::path::PathBuf;
use std::sync::LazyLock;
use std::time::Duration;
use tokio::time::Instant;

const LONGEST_LOGIN: Duration = Duration::from_hours(24);
const LONGEST_TOKEN: Duration = Duration::from_hours(365 * 24);
/// The minimum time between logins when the token seems revoked. Each login leaves a token in Vault
/// until its lease ends, so 403s must not cause many.
const RELOGIN_INTERVAL: Duration = Duration::from_secs(5);
/// The minimum time between logins when a valid token gets a 403. The role may have gained
/// policies.
const ROLE_CHANGE_INTERVAL: Duration = Duration::from_mins(5);

/// How long refused `AppRole` credentials are not retried. Vault locks out all users of a role
/// after five refused logins, and resets that count after 15 minutes.
const REFUSED_LOGIN_PAUSE: Duration = Duration::from_mins(16);

static REFUSED_LOGINS: LazyLock<Expiring<ServiceError, ()>> =
    LazyLock::new(|| Expiring::new(1 << 20));
static SESSIONS: LazyLock<Expiring<Session, ServiceError>> =
    LazyLock::new(|| Expiring::new(1 << 20));

#[derive(Clone, Debug, PartialEq, Eq, Hash)]
pub enum Login {
    /// No token is sent, as for `vault proxy`, which adds its own.
    None,
    Token(Credential),
    AppRole {
        mount: String,
        role_id: Credential,
        /// `None` for a role that is bound only to IP addresses.
        secret_id: Option<Credential>,
    },
    Kubernetes {
        mount: String,
        role: String,
    },
}

#[derive(Clone, Debug, PartialEq, Eq, Hash)]
pub enum Credential {
    Given(Secret),
    /// A file that is read on each use, since an agent may replace it.
    File(PathBuf),
}

/// A token obtained by logging in.
#[derive(Clone)]
struct Session {
    token: Secret,
    started: Instant,
    /// The lease granted at login. Zero for a token that does not expire.
    lease: Duration,
}

/// The reply to a login or a renewal.
#[derive(Deserialize)]
pub(super) struct Leased {
    pub auth: Lease,
}

#[derive(Deserialize)]
pub(super) struct Lease {
    client_token: String,
    pub lease_duration: u64,
}

impl Credential {
    /// Reads the environment variable `name`, or else uses the file that `name_FILE` names.
    fn of_process(name: &str) -> Option<Self> {
        let file = || env_var(&format!("{name}_FILE")).map(|path| Self::File(path.into()));
        env_var(name).map(Secret::new).map(Self::Given).or_else(file)
    }

    async fn read(&self) -> Result<Secret, ServiceError> {
        match self {
            Self::Given(secret) => Ok(secret.clone()),
            Self::File(path) => service::read_token(path, "have Vault's agent write it").await,
        }
    }
}

impl Login {
    pub(super) fn of_process() -> Self {
        let mount = |name, usual: &str| env_var(name).unwrap_or_else(|| usual.to_owned());
        if let Some(token) = Credential::of_process("VAULT_TOKEN") {
            Self::Token(token)
        } else if let Some(role) = env_var("VAULT_KUBERNETES_ROLE") {
            Self::Kubernetes { mount: mount("VAULT_KUBERNETES_MOUNT", "kubernetes"), role }
        } else if let Some(role_id) = Credential::of_process("VAULT_ROLE_ID") {
            let secret_id = Credential::of_process("VAULT_SECRET_ID");
            Self::AppRole { mount: mount("VAULT_APPROLE_MOUNT", "approle"), role_id, secret_id }
        } else {
            Self::None
        }
    }
}

impl Vault {
    /// The cache key of this login. It adds the secret, which `Debug` hides, so that two logins
    /// differ.
    pub(super) fn key(&self) -> Key {
        let given = match &self.login {
            Login::Token(Credential::Given(secret))
            | Login::AppRole { role_id: Credential::Given(secret), .. } => &**secret.expose(),
            _ => "",
        };
        Key::of(&format!("{self:?} {given}"))
    }

    /// The current token, if any. Logs in if no session is cached.
    pub(super) async fn token(&self) -> Result<Option<Secret>, ServiceError> {
        let (mount, body) = match &self.login {
            Login::None => return Ok(None),
            Login::Token(token) => return token.read().await.map(Some),
            _ if let Some(session) = SESSIONS.get(self.key()) => return Ok(Some(session.token)),
            Login::Kubernetes { mount, role } => {
                (mount, json!({"role": role, "jwt": &**kubernetes::own_token().await?.expose()}))
            }
            Login::AppRole { mount, role_id, secret_id } => {
                let secret_id = match secret_id {
                    Some(secret_id) => secret_id.read().await?,
                    None => Secret::new(""),
                };
                let role_id = role_id.read().await?;
                (mount, json!({"role_id": &**role_id.expose(), "secret_id": &**secret_id.expose()}))
            }
        };
        let session = SESSIONS.get_or_load(self.key(), Box::pin(self.log_in(mount, &body))).await?;
        Ok(Some(session.token))
    }

    /// The cache entry for `session`, whose `lease` is counted from `asked`.
    fn entry(&self, session: Session, asked: Instant, lease: Duration) -> Entry<Session> {
        let lifetime = Some(lease).filter(|time| !time.is_zero());
        let expires = match self.login {
            // A secret ID may be single-use, so keep its token until the lease ends.
            Login::AppRole { .. } => asked + lifetime.unwrap_or(LONGEST_TOKEN).min(LONGEST_TOKEN),
            _ => crate::base::expiry::renewal(asked, LONGEST_LOGIN, lifetime),
        };
        Entry { expires: Some(expires), bytes: session.token.expose().len(), value: session }
    }

    async fn log_in(&self, mount: &str, body: &Value) -> Result<Entry<Session>, ServiceError> {
        let (started, mount) = (Instant::now(), mount.trim_matches('/'));
        let call = self.call(Method::POST, &format!("auth/{mount}/login"), None)?.json(body);
        let (service, ids) =
            (format!("Vault's login `{mount}`"), Key::of(&format!("{self:?} {body}")));
        if let Some(error) = REFUSED_LOGINS.get(ids) {
            return Err(error);
        }
        let reply = service::send(&service, &call).await?;
        if let Some(role_id) = body["role_id"].as_str().filter(|_| !reply.status.is_success()) {
            // Redact the role ID: for a role without a secret ID, it is the whole credential.
            let refusal = service::refusal(&service, &reply).0;
            let refusal = Mask::of([Secret::new(role_id)]).apply(&refusal);
            if reply.status == StatusCode::FORBIDDEN {
                let hint =
                    "refused logins may have locked the role; see `vault read sys/locked-users`";
                return Err(ServiceError(format!("{refusal}; {hint}")));
            } else if reply.status != StatusCode::BAD_REQUEST {
                return Err(ServiceError(refusal));
            }
            let error = ServiceError(format!("{refusal}; give it a new secret id"));
            let (expires, bytes) = (Some(started + REFUSED_LOGIN_PAUSE), error.0.len());
            REFUSED_LOGINS.insert(ids, Entry { value: error.clone(), expires, bytes });
            return Err(error);
        }
        let Leased { auth } = service::read(&service, &reply)?;
        let lease = Duration::from_secs(auth.lease_duration);
        Ok(self.entry(
            Session { token: Secret::new(auth.client_token), started, lease },
            started,
            lease,
        ))
    }

    /// Extends the cached session after a renewal. A lease that has shrunk to under half is near
    /// its maximum TTL, and is left to expire.
    pub(super) fn extend_login(&self, token: &Secret, asked: Instant, lease: Duration) {
        let session = SESSIONS.get(self.key());
        if let Some(session) = session.filter(|it| it.token == *token && lease >= it.lease / 2) {
            SESSIONS.insert(self.key(), self.entry(session, asked, lease));
        }
    }

    /// Sends a GET with our token. After a 403, logs in again and retries, if that may help.
    pub(super) async fn get(&self, path: &str) -> Result<HttpReply, ServiceError> {
        let token = self.token().await?;
        let reply = self.send(Method::GET, path, token.as_ref()).await?;
        if reply.status != StatusCode::FORBIDDEN {
            return Ok(reply);
        }
        let is_ours = |session: &Session| Some(&session.token) == token.as_ref();
        if let Some(session) = SESSIONS.get(self.key()).filter(is_ours)
            && self.is_worth_replacing(&session).await?
            && SESSIONS.get(self.key()).as_ref().is_some_and(is_ours)
        {
            SESSIONS.remove(self.key());
        }
        match self.token().await? {
            newer if newer != token => self.send(Method::GET, path, newer.as_ref()).await,
            _ => Ok(reply),
        }
    }

    /// Whether to log in again, after Vault has refused this session's token for some path.
    async fn is_worth_replacing(&self, session: &Session) -> Result<bool, ServiceError> {
        let age = session.started.elapsed();
        // An AppRole secret ID may be single-use, so only a Kubernetes login gives up a valid
        // token.
        let can_repeat = matches!(self.login, Login::Kubernetes { .. });
        if age < RELOGIN_INTERVAL || (can_repeat && age >= ROLE_CHANGE_INTERVAL) {
            return Ok(age >= RELOGIN_INTERVAL);
        }
        let own = self.send(Method::GET, "auth/token/lookup-self", Some(&session.token)).await?;
        Ok(own.status == StatusCode::FORBIDDEN)
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn only_a_login_that_can_be_repeated_gives_up_its_token_early() {
        let (mount, role_id) = (String::new(), Credential::Given(Secret::new("id")));
        let (started, lease) = (Instant::now(), Duration::from_secs(100));
        for (login, seconds) in [
            (Login::AppRole { mount: mount.clone(), role_id, secret_id: None }, 100),
            (Login::Kubernetes { mount, role: String::new() }, 80),
        ] {
            let vault = Vault { address: String::new(), namespace: None, login };
            let session = Session { token: Secret::new("token"), started, lease };
            let expires = vault.entry(session, started, lease).expires;
            assert_eq!(expires, Some(started + Duration::from_secs(seconds)));
        }
    }
}
