//! A client for Vault's key-value engines, versions 1 and 2.

mod login;
mod renewal;

pub use login::{Credential, Login};
pub use renewal::Renewal;

use super::http::{HttpCall, HttpReply};
use super::service::{ServiceError, env_var, join_url};
use crate::base::cache::{Entry, Expiring, Key};
use crate::base::secret::Secret;
use http::{Method, StatusCode};
use serde::Deserialize;
use serde_json::{Map, Value};
use std::collections::HashMap;
use std::sync::LazyLock;
use std::time::Duration;
use tokio::sync::Semaphore;
use tokio::time::Instant;

const SERVICE: &str = "Vault";
const MOUNT_TTL: Duration = Duration::from_secs(300);

/// Bounds the concurrent reads that requests wait for.
static READS: Semaphore = Semaphore::const_new(64);
static MOUNTS: LazyLock<Expiring<Mount, ServiceError>> = LazyLock::new(|| Expiring::new(4 << 20));

/// A secret's values by field name. A value that is not a string is given as JSON text.
pub type Fields = HashMap<String, Secret>;

#[derive(Clone, Debug, PartialEq, Eq, Hash)]
pub struct Vault {
    pub address: String,
    pub namespace: Option<String>,
    pub login: Login,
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

#[derive(Deserialize)]
struct Data<T> {
    data: T,
}

impl Vault {
    /// Drops a trailing slash from `address`, so that both spellings share one login.
    pub fn new(address: &str, namespace: Option<String>, login: Login) -> Self {
        Self { address: address.trim_end_matches('/').to_owned(), namespace, login }
    }

    pub fn of_process() -> Result<Self, ServiceError> {
        let address = env_var("VAULT_AGENT_ADDR").or_else(|| env_var("VAULT_ADDR"));
        let address = address.ok_or("Vault has no address; set VAULT_ADDR")?;
        Ok(Self::new(&address, env_var("VAULT_NAMESPACE"), Login::of_process()))
    }

    /// The process's own login if `address` is its own Vault. Any other address gets no
    /// credentials.
    pub fn login_for(address: &str) -> Login {
        let own =
            Self::of_process().ok().filter(|own| own.address == address.trim_end_matches('/'));
        own.map_or(Login::None, |own| own.login)
    }

    /// The newest version of the secret at `path`, which is written as for `vault kv get`.
    pub async fn read(&self, path: &str) -> Result<Fields, ServiceError> {
        let hint = if path.contains("/data/") { "; leave out `data/`" } else { "" };
        let _turn = READS.acquire().await;
        self.find(path)
            .await?
            .ok_or_else(|| ServiceError(format!("Vault has no secret `{path}`{hint}")))
    }

    /// Like `read`, but returns `None` if the secret does not exist. The caller must bound
    /// concurrency.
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
            // Forget the mount: its engine may have been replaced by one of the other version.
            MOUNTS.remove(key);
        }
        if is_no_such_secret(&reply) {
            return Ok(None);
        } else if reply.status == StatusCode::FORBIDDEN && self.login == Login::None {
            return Err(ServiceError(format!(
                "{}; it was sent no token, so use `vault proxy`, or set VAULT_TOKEN, VAULT_TOKEN_FILE, VAULT_ROLE_ID or VAULT_KUBERNETES_ROLE",
                super::service::refusal(SERVICE, &reply)
            )));
        }
        let fields: Map<String, Value> = match inner {
            Some(_) => super::service::read::<Data<Data<_>>>(SERVICE, &reply)?.data.data,
            None => super::service::read::<Data<_>>(SERVICE, &reply)?.data,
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

    /// Looks up the mount of `path`, as Vault's CLI does. Any token that may read below it may ask.
    async fn mount(&self, path: &str) -> Result<Entry<Mount>, ServiceError> {
        let reply = self.get(&format!("sys/internal/ui/mounts/{path}")).await?;
        let value = match reply.status {
            // Assume version 1. The read that follows reports the error, if there is one.
            StatusCode::NOT_FOUND | StatusCode::FORBIDDEN => Mount::default(),
            _ => super::service::read::<Data<Mount>>(SERVICE, &reply)?.data,
        };
        Ok(Entry { value, expires: Some(Instant::now() + MOUNT_TTL), bytes: path.len() })
    }

    fn call(
        &self,
        method: Method,
        path: &str,
        token: Option<&Secret>,
    ) -> Result<HttpCall, ServiceError> {
        let url = join_url(&self.address, std::iter::once("v1").chain(path.split('/')))?;
        let call = HttpCall::new(method, url).trusting(env_var("VAULT_CACERT").as_deref());
        let headers = [
            ("x-vault-request", Some("true")),
            ("x-vault-namespace", self.namespace.as_deref()),
            ("x-vault-token", token.map(|token| &**token.expose())),
        ];
        let headers = headers.into_iter().filter_map(|(name, text)| Some((name, text?)));
        Ok(headers.fold(call.repeatable(), |call, (name, text)| call.header(name, text)))
    }

    async fn send(
        &self,
        method: Method,
        path: &str,
        token: Option<&Secret>,
    ) -> Result<HttpReply, ServiceError> {
        super::service::send(SERVICE, &self.call(method, path, token)?).await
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
