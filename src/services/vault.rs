//! Vault's key-value engines, versions 1 and 2.

use super::{ServiceError, below, kubernetes, setting};
use crate::cache::{Entry, Expiring, Key};
use crate::outbound::{HttpCall, HttpReply};
use crate::secret::Secret;
use http::{Method, StatusCode};
use serde::Deserialize;
use serde_json::{Map, Value, json};
use std::collections::HashMap;
use std::sync::LazyLock;
use std::time::Duration;
use tokio::sync::Semaphore;
use tokio::time::Instant;

const SERVICE: &str = "Vault";
const MOUNT_TTL: Duration = Duration::from_secs(300);
const LONGEST_LOGIN: Duration = Duration::from_hours(24);
/// Each login leaves a token in Vault until its lease ends, so refusals must cause few. This is the
/// wait if the token seems revoked.
const RELOGIN_INTERVAL: Duration = Duration::from_secs(5);
/// And this if it is valid: the role may have been given more policies since.
const ROLE_CHANGE_INTERVAL: Duration = Duration::from_mins(5);

/// For reads that a request waits for.
static READS: Semaphore = Semaphore::const_new(64);
static LOGINS: LazyLock<Expiring<(Secret, Instant), ServiceError>> =
    LazyLock::new(|| Expiring::new(1 << 20));
static MOUNTS: LazyLock<Expiring<Mount, ServiceError>> = LazyLock::new(|| Expiring::new(4 << 20));

/// A secret's values by field. One that is not a string is its JSON text.
pub type Fields = HashMap<String, Secret>;

#[derive(Clone, Debug, PartialEq, Eq, Hash)]
pub struct Vault {
    pub address: String,
    pub namespace: Option<String>,
    pub login: Login,
}

#[derive(Clone, Debug, PartialEq, Eq, Hash)]
pub enum Login {
    Token(Secret),
    Kubernetes { mount: String, role: String },
}

#[derive(Clone, Default, Deserialize)]
struct Mount {
    /// With a slash at its end.
    path: String,
    options: Option<MountOptions>,
}

#[derive(Clone, Deserialize)]
struct MountOptions {
    version: Option<String>,
}

#[derive(Deserialize)]
struct Data<T> {
    data: T,
}

impl Vault {
    pub fn of_process() -> Result<Self, ServiceError> {
        let login = match (setting("VAULT_TOKEN"), setting("VAULT_KUBERNETES_ROLE")) {
            (Some(token), _) => Login::Token(Secret::new(token)),
            (None, Some(role)) => Login::Kubernetes {
                mount: setting("VAULT_KUBERNETES_MOUNT").unwrap_or_else(|| "kubernetes".to_owned()),
                role,
            },
            (None, None) => {
                return Err("Vault needs a login; set VAULT_TOKEN or VAULT_KUBERNETES_ROLE".into());
            }
        };
        let address = setting("VAULT_ADDR").ok_or("Vault has no address; set VAULT_ADDR")?;
        Ok(Self { address, namespace: setting("VAULT_NAMESPACE"), login })
    }

    /// The newest version of the secret at `path`, which is written as for `vault kv get`.
    pub async fn read(&self, path: &str) -> Result<Fields, ServiceError> {
        let hint = if path.contains("/data/") { "; leave out `data/`" } else { "" };
        let _turn = READS.acquire().await;
        self.find(path)
            .await?
            .ok_or_else(|| ServiceError(format!("Vault has no secret `{path}`{hint}")))
    }

    /// The same, and `None` if Vault says that there is none. The caller bounds how many are under way.
    pub async fn find(&self, path: &str) -> Result<Option<Fields>, ServiceError> {
        let key = Key::of(&format!("{:?}", (&self.address, &self.namespace, path)));
        let mount = MOUNTS.get_or_load(key, self.mount(path)).await?;
        let versioned = mount.options.and_then(|options| options.version).is_some_and(|v| v == "2");
        // In a namespace, the mount's path may start with the namespace's.
        let mounts =
            std::iter::successors(Some(mount.path.as_str()), |rest| Some(rest.split_once('/')?.1));
        let inner = mounts
            .filter(|mount| versioned && !mount.is_empty())
            .find_map(|mount| Some((mount, path.strip_prefix(mount)?)));
        let reply = match inner {
            Some((mount, inner)) => self.get(&format!("{mount}data/{inner}")).await?,
            None => self.get(path).await?,
        };
        if !reply.status.is_success() {
            // The engine may have been replaced by one of the other version.
            MOUNTS.remove(key);
        }
        if reply.status == StatusCode::NOT_FOUND {
            return Ok(None);
        }
        let fields: Map<String, Value> = match inner {
            Some(_) => super::read::<Data<Data<_>>>(SERVICE, &reply)?.data.data,
            None => super::read::<Data<_>>(SERVICE, &reply)?.data,
        };
        let text = |value| match value {
            Value::Null => None,
            Value::String(text) => Some(Secret::new(text)),
            other => Some(Secret::new(other.to_string())),
        };
        Ok(Some(
            fields.into_iter().filter_map(|(name, value)| Some((name, text(value)?))).collect(),
        ))
    }

    /// Any token that may read below a mount may ask this, as Vault's own command does.
    async fn mount(&self, path: &str) -> Result<Entry<Mount>, ServiceError> {
        let reply = self.get(&format!("sys/internal/ui/mounts/{path}")).await?;
        let value = match reply.status {
            // The read that follows says what is wrong, if anything is.
            StatusCode::NOT_FOUND | StatusCode::FORBIDDEN => Mount::default(),
            _ => super::read::<Data<Mount>>(SERVICE, &reply)?.data,
        };
        Ok(Entry { value, expires: Some(Instant::now() + MOUNT_TTL), bytes: path.len() })
    }

    fn call(&self, method: Method, path: &str) -> Result<HttpCall, ServiceError> {
        let url = below(&self.address, std::iter::once("v1").chain(path.split('/')))?;
        let mut call = HttpCall::new(method, url).trusting(setting("VAULT_CACERT").as_deref());
        if let Some(namespace) = &self.namespace {
            call = call.header("x-vault-namespace", namespace);
        }
        Ok(call.header("x-vault-request", "true"))
    }

    async fn get(&self, path: &str) -> Result<HttpReply, ServiceError> {
        let with = async |token: &Secret, path: &str| {
            let call = self.call(Method::GET, path)?.header("x-vault-token", token.expose());
            super::send(SERVICE, &call).await
        };
        let (mount, role) = match &self.login {
            Login::Token(token) => return with(token, path).await,
            Login::Kubernetes { mount, role } => (mount, role),
        };
        let key = Key::of(&format!("{self:?}"));
        let (token, since) = LOGINS.get_or_load(key, self.log_in(mount, role)).await?;
        let reply = with(&token, path).await?;
        if reply.status != StatusCode::FORBIDDEN || since.elapsed() < RELOGIN_INTERVAL {
            return Ok(reply);
        }
        if since.elapsed() < ROLE_CHANGE_INTERVAL
            && with(&token, "auth/token/lookup-self").await?.status.is_success()
        {
            return Ok(reply);
        }
        if LOGINS.get(key).is_some_and(|(current, _)| current == token) {
            LOGINS.remove(key);
        }
        with(&LOGINS.get_or_load(key, self.log_in(mount, role)).await?.0, path).await
    }

    async fn log_in(
        &self,
        mount: &str,
        role: &str,
    ) -> Result<Entry<(Secret, Instant)>, ServiceError> {
        #[derive(Deserialize)]
        struct Reply {
            auth: Lease,
        }
        #[derive(Deserialize)]
        struct Lease {
            client_token: String,
            lease_duration: u64,
        }
        let (asked, token) = (Instant::now(), kubernetes::own_token().await?);
        let call = self.call(Method::POST, &format!("auth/{}/login", mount.trim_matches('/')))?;
        let call = call.json(&json!({"role": role, "jwt": &**token.expose()}));
        let Reply { auth } = super::ask("Vault's Kubernetes login", &call).await?;
        let lifetime =
            Some(Duration::from_secs(auth.lease_duration)).filter(|time| !time.is_zero());
        Ok(Entry {
            expires: Some(crate::credential::renewal(asked, LONGEST_LOGIN, lifetime)),
            bytes: auth.client_token.len(),
            value: (Secret::new(auth.client_token), asked),
        })
    }
}
