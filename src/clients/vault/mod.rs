//! A client for Vault's key-value engines, versions 1 and 2.

mod login;
mod renewal;
mod server;

pub use renewal::Renewal;
pub use server::{Credential, Login, Vault};

use super::http::HttpReply;
use super::service::{self, ServiceError};
use super::weak_map::WeakMap;
use crate::base::cache::{Entry, Expiring, Key};
use crate::base::secret::Secret;
use http::StatusCode;
use login::Sessions;
use serde::Deserialize;
use serde_json::{Map, Value};
use server::{Action, Data, SERVICE};
use std::collections::HashMap;
use std::sync::{Arc, LazyLock};
use std::time::Duration;
use tokio::sync::Semaphore;
use tokio::time::Instant;

const MOUNT_TTL: Duration = Duration::from_secs(300);

/// Bounds the concurrent reads that requests wait for.
static READS: Semaphore = Semaphore::const_new(64);

/// A secret's values by field name. A value that is not a string is given as JSON text.
pub type Fields = HashMap<String, Secret>;

/// The logins, token renewals and known mounts of every Vault in use.
pub struct VaultClient {
    sessions: Arc<Sessions>,
    renewals: WeakMap<Renewal>,
    mounts: LazyLock<Expiring<Mount, ServiceError>>,
}

impl Default for VaultClient {
    fn default() -> Self {
        let mounts: LazyLock<_> = LazyLock::new(|| Expiring::new(4 << 20));
        Self { sessions: Arc::default(), renewals: WeakMap::default(), mounts }
    }
}

#[derive(Clone, Default, Deserialize)]
struct Mount {
    /// The mount's path, with a trailing slash.
    path: String,
    options: Option<MountOptions>,
}

#[derive(Clone, Deserialize)]
struct MountOptions {
    version: Option<String>,
}

impl VaultClient {
    /// Starts renewing the token. `None` if there is no token, or a new login is always possible.
    pub fn keep_renewed(&self, vault: &Vault) -> Option<Arc<Renewal>> {
        matches!(vault.login, Login::Token(_) | Login::AppRole { .. }).then(|| {
            let renewal = self.renewals.get(&format!("{:?}", vault.key()));
            renewal.start(&self.sessions, vault);
            renewal
        })
    }

    /// The newest version of the secret at `path`, which is written as for `vault kv get`. `None`
    /// if the secret does not exist.
    pub async fn read(&self, vault: &Vault, path: &str) -> Result<Option<Fields>, ServiceError> {
        let _permit = READS.acquire().await;
        self.find(vault, path).await
    }

    /// The keys under `path`, as `vault kv list` gives them: a folder's ends in `/`. Vault has no
    /// paging.
    pub async fn list(&self, vault: &Vault, path: &str) -> Result<Vec<String>, ServiceError> {
        #[derive(Deserialize)]
        struct Keys {
            keys: Vec<String>,
        }
        let _permit = READS.acquire().await;
        let Some((reply, _)) = self.ask(vault, Action::List, path).await? else {
            return Ok(Vec::new());
        };
        Ok(service::read::<Data<Keys>>(SERVICE, &reply)?.data.keys)
    }

    /// Like `read`, but the caller must bound concurrency.
    pub async fn find(&self, vault: &Vault, path: &str) -> Result<Option<Fields>, ServiceError> {
        let Some((reply, is_versioned)) = self.ask(vault, Action::Read, path).await? else {
            return Ok(None);
        };
        let fields: Map<String, Value> = if is_versioned {
            service::read::<Data<Data<_>>>(SERVICE, &reply)?.data.data
        } else {
            service::read::<Data<_>>(SERVICE, &reply)?.data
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

    /// The engine's reply, and whether the engine is of version 2. `None` if nothing is at `path`.
    async fn ask(
        &self,
        vault: &Vault,
        action: Action,
        path: &str,
    ) -> Result<Option<(HttpReply, bool)>, ServiceError> {
        let key = Key::of(&format!("{:?}", (&vault.address, &vault.namespace, path)));
        let mount = self.mounts.get_or_load(key, self.mount(vault, path)).await?;
        let versioned = mount.options.and_then(|options| options.version).is_some_and(|v| v == "2");
        // In a namespace, the mount's path may start with the namespace's.
        let mounts =
            std::iter::successors(Some(mount.path.as_str()), |rest| Some(rest.split_once('/')?.1));
        let whole = format!("{path}/");
        let inner = mounts
            .filter(|mount| versioned && !mount.is_empty())
            .find_map(|mount| Some((mount, whole.strip_prefix(mount)?)));
        let tree = if action == Action::List { "metadata" } else { "data" };
        let target = inner.map(|(mount, inner)| format!("{mount}{tree}/{inner}"));
        let target = target.as_deref().map_or(path, |target| target.trim_end_matches('/'));
        let reply = self.sessions.ask(vault, action, target).await?;
        if !reply.status.is_success() {
            // Forget the mount: its engine may have been replaced by one of the other version.
            self.mounts.remove(key);
        }
        if is_no_such_secret(&reply) {
            return Ok(None);
        } else if reply.status == StatusCode::FORBIDDEN && vault.login == Login::None {
            return Err(ServiceError(format!(
                "{}; it was sent no token, so use `vault proxy`, or set VAULT_TOKEN, VAULT_TOKEN_FILE, VAULT_ROLE_ID or VAULT_KUBERNETES_ROLE",
                service::refusal(SERVICE, &reply)
            )));
        }
        Ok(Some((reply, inner.is_some())))
    }

    /// Looks up the mount of `path`, as Vault's CLI does. Any token that may read below it may ask.
    async fn mount(&self, vault: &Vault, path: &str) -> Result<Entry<Mount>, ServiceError> {
        let lookup = format!("sys/internal/ui/mounts/{path}");
        let reply = self.sessions.ask(vault, Action::Read, &lookup).await?;
        let value = match reply.status {
            // Assume version 1. The read that follows reports the error, if there is one.
            StatusCode::NOT_FOUND | StatusCode::FORBIDDEN => Mount::default(),
            _ => service::read::<Data<Mount>>(SERVICE, &reply)?.data,
        };
        Ok(Entry { value, expires: Some(Instant::now() + MOUNT_TTL), bytes: path.len() })
    }
}

/// Whether the secret does not exist: a 404 with an empty `errors`, or with a deleted version's
/// metadata. Any other 404 comes from a proxy, or is about a mount or a namespace.
fn is_no_such_secret(reply: &HttpReply) -> bool {
    if reply.status != StatusCode::NOT_FOUND {
        return false;
    }
    let body: Value = serde_json::from_slice(&reply.body).unwrap_or_default();
    body.get("errors").and_then(Value::as_array).is_some_and(Vec::is_empty)
        || body.pointer("/data/metadata/deletion_time").is_some()
}
