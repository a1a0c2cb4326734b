//! One Vault server, how to log in to it, and a single call to its API.

use crate::base::cache::Key;
use crate::base::secret::Secret;
use crate::clients::http::{HttpCall, HttpReply};
use crate::clients::service::{self, ServiceError, env_var, join_url};
use http::Method;
use serde::Deserialize;
use std::path::PathBuf;

pub(super) const SERVICE: &str = "Vault";

#[derive(Clone, Debug, PartialEq, Eq, Hash)]
pub struct Vault {
    pub address: String,
    pub namespace: Option<String>,
    pub login: Login,
}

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

#[derive(Clone, Copy, PartialEq, Eq)]
pub(super) enum Action {
    Read,
    List,
}

/// The envelope of Vault's replies.
#[derive(Deserialize)]
pub(super) struct Data<T> {
    pub data: T,
}

impl Credential {
    /// Reads the environment variable `name`, or else uses the file that `name_FILE` names.
    fn of_process(name: &str) -> Option<Self> {
        let file = || env_var(&format!("{name}_FILE")).map(|path| Self::File(path.into()));
        env_var(name).map(Secret::new).map(Self::Given).or_else(file)
    }

    pub(super) async fn read(&self) -> Result<Secret, ServiceError> {
        match self {
            Self::Given(secret) => Ok(secret.clone()),
            Self::File(path) => service::read_token(path, "have Vault's agent write it").await,
        }
    }
}

impl Login {
    fn of_process() -> Self {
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

    pub(super) fn call(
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
        Ok(headers.fold(call.idempotent(), |call, (name, text)| call.header(name, text)))
    }

    /// Sends a GET. Proxies pass that more readily than the method `LIST`.
    pub(super) async fn ask(
        &self,
        action: Action,
        path: &str,
        token: Option<&Secret>,
    ) -> Result<HttpReply, ServiceError> {
        let mut call = self.call(Method::GET, path, token)?;
        call.url.set_query((action == Action::List).then_some("list=true"));
        service::send(SERVICE, &call).await
    }

    pub(super) async fn send(
        &self,
        method: Method,
        path: &str,
        token: Option<&Secret>,
    ) -> Result<HttpReply, ServiceError> {
        service::send(SERVICE, &self.call(method, path, token)?).await
    }
}
