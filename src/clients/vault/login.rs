//! Obtains and caches the Vault token: a given one, or one from an `AppRole` or Kubernetes login.

use super::server::{Action, Login, Vault};
use crate::base::cache::{Entry, Expiring, Key};
use crate::base::expiry;
use crate::base::redact::Mask;
use crate::base::secret::Secret;
use crate::clients::http::HttpReply;
use crate::clients::kubernetes;
use crate::clients::service::{self, ServiceError};
use http::{Method, StatusCode};
use serde::Deserialize;
use serde_json::{Value, json};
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

/// The results of logging in.
pub(super) struct Sessions {
    by_login: LazyLock<Expiring<Session, ServiceError>>,
    refused: LazyLock<Expiring<ServiceError, ()>>,
}

impl Default for Sessions {
    fn default() -> Self {
        Self {
            by_login: LazyLock::new(|| Expiring::new(1 << 20)),
            refused: LazyLock::new(|| Expiring::new(1 << 20)),
        }
    }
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

impl Sessions {
    /// The current token, if any. Logs in if no session is cached.
    pub(super) async fn token(&self, vault: &Vault) -> Result<Option<Secret>, ServiceError> {
        let (mount, body) = match &vault.login {
            Login::None => return Ok(None),
            Login::Token(token) => return token.read().await.map(Some),
            _ if let Some(session) = self.by_login.get(vault.key()) => {
                return Ok(Some(session.token));
            }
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
        let login = Box::pin(self.log_in(vault, mount, &body));
        Ok(Some(self.by_login.get_or_load(vault.key(), login).await?.token))
    }

    async fn log_in(
        &self,
        vault: &Vault,
        mount: &str,
        body: &Value,
    ) -> Result<Entry<Session>, ServiceError> {
        let (started, mount) = (Instant::now(), mount.trim_matches('/'));
        let call = vault.call(Method::POST, &format!("auth/{mount}/login"), None)?.json(body);
        let (service, ids) =
            (format!("Vault's login `{mount}`"), Key::of(&format!("{vault:?} {body}")));
        if let Some(error) = self.refused.get(ids) {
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
            self.refused.insert(ids, Entry { value: error.clone(), expires, bytes });
            return Err(error);
        }
        let Leased { auth } = service::read(&service, &reply)?;
        let lease = Duration::from_secs(auth.lease_duration);
        let session = Session { token: Secret::new(auth.client_token), started, lease };
        Ok(entry(vault, session, started, lease))
    }

    /// Extends the cached session after a renewal. A lease that has shrunk to under half is near
    /// its maximum TTL, and is left to expire.
    pub(super) fn extend(&self, vault: &Vault, token: &Secret, asked: Instant, lease: Duration) {
        let session = self.by_login.get(vault.key());
        if let Some(session) = session.filter(|it| it.token == *token && lease >= it.lease / 2) {
            self.by_login.insert(vault.key(), entry(vault, session, asked, lease));
        }
    }

    /// Sends a GET with our token. After a 403, logs in again and retries, if that may help.
    pub(super) async fn ask(
        &self,
        vault: &Vault,
        action: Action,
        path: &str,
    ) -> Result<HttpReply, ServiceError> {
        let token = self.token(vault).await?;
        let reply = vault.ask(action, path, token.as_ref()).await?;
        if reply.status != StatusCode::FORBIDDEN {
            return Ok(reply);
        }
        let is_ours = |session: &Session| Some(&session.token) == token.as_ref();
        if let Some(session) = self.by_login.get(vault.key()).filter(is_ours)
            && is_worth_replacing(vault, &session).await?
            && self.by_login.get(vault.key()).as_ref().is_some_and(is_ours)
        {
            self.by_login.remove(vault.key());
        }
        match self.token(vault).await? {
            newer if newer != token => vault.ask(action, path, newer.as_ref()).await,
            _ => Ok(reply),
        }
    }
}

/// The cache entry for `session`, whose `lease` is counted from `asked`.
fn entry(vault: &Vault, session: Session, asked: Instant, lease: Duration) -> Entry<Session> {
    let lifetime = Some(lease).filter(|time| !time.is_zero());
    let expires = match vault.login {
        // A secret ID may be single-use, so keep its token until the lease ends.
        Login::AppRole { .. } => asked + lifetime.unwrap_or(LONGEST_TOKEN).min(LONGEST_TOKEN),
        _ => expiry::renewal(asked, LONGEST_LOGIN, lifetime),
    };
    Entry { expires: Some(expires), bytes: session.token.expose().len(), value: session }
}

/// Whether to log in again, after Vault has refused this session's token for some path.
async fn is_worth_replacing(vault: &Vault, session: &Session) -> Result<bool, ServiceError> {
    let age = session.started.elapsed();
    // An AppRole secret ID may be single-use, so only a Kubernetes login gives up a valid
    // token.
    let can_repeat = matches!(vault.login, Login::Kubernetes { .. });
    if age < RELOGIN_INTERVAL || (can_repeat && age >= ROLE_CHANGE_INTERVAL) {
        return Ok(age >= RELOGIN_INTERVAL);
    }
    let own = vault.send(Method::GET, "auth/token/lookup-self", Some(&session.token)).await?;
    Ok(own.status == StatusCode::FORBIDDEN)
}

#[cfg(test)]
mod tests {
    use super::*;
    use crate::clients::vault::Credential;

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
            let expires = entry(&vault, session, started, lease).expires;
            assert_eq!(expires, Some(started + Duration::from_secs(seconds)));
        }
    }
}
