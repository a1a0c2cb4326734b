//! A client for the API server of the Kubernetes cluster that we run in.

use super::http::HttpCall;
use super::service::{self, ServiceError, env_var, join_url, read_text, read_token};
use crate::base::jose;
use crate::base::secret::Secret;
use base64::Engine;
use base64::engine::general_purpose::STANDARD;
use http::{Method, StatusCode};
use serde::Deserialize;
use serde::de::DeserializeOwned;
use std::collections::HashMap;
use std::path::PathBuf;
use tokio::sync::Semaphore;

const SERVICE: &str = "the Kubernetes API server";
const ACCOUNT_FOLDER: &str = "/var/run/secrets/kubernetes.io/serviceaccount";
const MOUNT_TOKEN: &str = "mount the pod's service account token";
/// Asks for a list without its objects' contents.
const METADATA_ONLY: &str = "application/json;as=PartialObjectMetadataList;g=meta.k8s.io;v=v1";
const PAGE: &str = "250";
static SECRET_READS: Semaphore = Semaphore::const_new(64);

#[derive(Clone, Debug, PartialEq, Eq, Hash)]
pub struct Cluster {
    address: String,
    /// The service account's folder. Its `token`, `ca.crt` and `namespace` are read on each use,
    /// since they rotate.
    account: PathBuf,
}

/// Names a Kubernetes secret. The namespace defaults to the pod's own.
#[derive(Clone, Debug, PartialEq, Eq, Hash)]
pub struct SecretName {
    pub namespace: Option<String>,
    pub name: String,
}

fn account_folder() -> PathBuf {
    env_var("EZAUTHZ_SERVICE_ACCOUNT_DIR").unwrap_or_else(|| ACCOUNT_FOLDER.to_owned()).into()
}

fn or_default(namespace: &str) -> String {
    Some(namespace.trim()).filter(|name| !name.is_empty()).unwrap_or("default").to_owned()
}

/// Like [`Cluster::namespace`], for a load of the configuration, which may block.
pub fn namespace_at_load() -> String {
    let in_file = || std::fs::read_to_string(account_folder().join("namespace")).ok();
    or_default(&env_var("KUBERNETES_POD_NAMESPACE").or_else(in_file).unwrap_or_default())
}

/// The token of the service account that we run as.
pub async fn own_token() -> Result<Secret, ServiceError> {
    read_token(&account_folder().join("token"), MOUNT_TOKEN).await
}

impl Cluster {
    pub fn of_process() -> Result<Self, ServiceError> {
        let host = env_var("KUBERNETES_SERVICE_HOST")
            .ok_or("ezauthz is not in a Kubernetes cluster: KUBERNETES_SERVICE_HOST is not set")?;
        let host = if host.contains(':') { format!("[{host}]") } else { host };
        let port = env_var("KUBERNETES_SERVICE_PORT").unwrap_or_else(|| "443".to_owned());
        Ok(Self { address: format!("https://{host}:{port}"), account: account_folder() })
    }

    /// The `iss` of the pod's token. `None` if there is no token; `Some(None)` if it has no `iss`.
    #[expect(clippy::option_option, reason = "two things can be missing")]
    pub fn own_issuer(&self) -> Option<Option<String>> {
        let token = std::fs::read(self.account.join("token")).ok()?;
        // A token that is not text is reported when the cluster's keys are fetched with it.
        let claims = str::from_utf8(token.trim_ascii()).ok().and_then(jose::unverified_claims);
        Some(claims.and_then(|claims| claims.get("iss")?.as_str().map(str::to_owned)))
    }

    /// The pod's namespace, or `default` if neither the environment nor the service account names
    /// one.
    pub async fn namespace(&self) -> Result<String, ServiceError> {
        let path = self.account.join("namespace");
        let named = match env_var("KUBERNETES_POD_NAMESPACE") {
            Some(name) => name,
            None => match read_text(&path).await {
                Err(error) if error.kind() == std::io::ErrorKind::NotFound => String::new(),
                read => read.map_err(|error| {
                    let remedy = "mend it, or set KUBERNETES_POD_NAMESPACE";
                    ServiceError(format!("cannot read {}: {error}; {remedy}", path.display()))
                })?,
            },
        };
        Ok(or_default(&named))
    }

    async fn call(&self, method: Method, path: &[&str]) -> Result<HttpCall, ServiceError> {
        let token = read_token(&self.account.join("token"), MOUNT_TOKEN).await?;
        let call = HttpCall::new(method, join_url(&self.address, path.iter().copied())?);
        // The key set is served only as `application/jwk-set+json`.
        let call = call.header("accept", "application/json, */*").idempotent();
        Ok(call.bearer(token.expose()).trusting(self.account.join("ca.crt").to_str()))
    }

    pub async fn get<T: DeserializeOwned>(&self, path: &[&str]) -> Result<T, ServiceError> {
        service::ask(SERVICE, &self.call(Method::GET, path).await?).await
    }

    /// The names of the objects at `path`. Stops once it has more than `max`.
    async fn names(&self, path: &[&str], max: usize) -> Result<Vec<String>, ServiceError> {
        #[derive(Default, Deserialize)]
        #[serde(default)]
        struct Object {
            metadata: Metadata,
            items: Option<Vec<Object>>,
        }
        let (mut names, mut next) = (Vec::new(), String::new());
        let _turn = SECRET_READS.acquire().await;
        loop {
            let mut call = self.call(Method::GET, path).await?.header("accept", METADATA_ONLY);
            call.url.query_pairs_mut().append_pair("limit", PAGE).append_pair("continue", &next);
            let page: Object = service::ask(SERVICE, &call).await?;
            names.extend(page.items.into_iter().flatten().map(|item| item.metadata.name));
            next = page.metadata.r#continue;
            if next.is_empty() || names.len() > max {
                return Ok(names);
            }
        }
    }

    /// Sends a POST. It is retried, so it must be safe to repeat, as a `TokenRequest` is.
    pub async fn post<T: DeserializeOwned>(
        &self,
        path: &[&str],
        body: &serde_json::Value,
    ) -> Result<T, ServiceError> {
        service::ask(SERVICE, &self.call(Method::POST, path).await?.json(body)).await
    }
}

/// The metadata of an object, or of a list.
#[derive(Default, Deserialize)]
#[serde(default, rename_all = "camelCase")]
struct Metadata {
    name: String,
    resource_version: String,
    r#continue: String,
}

pub async fn list_namespaces(max: usize) -> Result<Vec<String>, ServiceError> {
    Cluster::of_process()?.names(&["api", "v1", "namespaces"], max).await
}

/// The names of the secrets in a namespace, by default the pod's own.
pub async fn list_secrets(
    namespace: Option<&str>,
    max: usize,
) -> Result<Vec<String>, ServiceError> {
    let cluster = Cluster::of_process()?;
    let namespace = match namespace {
        Some(namespace) => namespace.to_owned(),
        None => cluster.namespace().await?,
    };
    cluster.names(&["api", "v1", "namespaces", &namespace, "secrets"], max).await
}

/// One version of a secret.
pub struct SecretVersion {
    pub namespace: String,
    /// The `resourceVersion`, which changes with each write.
    pub version: String,
    /// The secret's values by key. A value that is not text is `None`.
    pub values: HashMap<String, Option<Secret>>,
}

/// `None` if there is no such secret.
pub async fn read_secret(secret: &SecretName) -> Result<Option<SecretVersion>, ServiceError> {
    #[derive(Deserialize)]
    struct Reply {
        #[serde(default)]
        data: HashMap<String, String>,
        #[serde(default)]
        metadata: Metadata,
    }
    let cluster = Cluster::of_process()?;
    let namespace = match &secret.namespace {
        Some(namespace) => namespace.clone(),
        None => cluster.namespace().await?,
    };
    let _turn = SECRET_READS.acquire().await;
    let path = ["api", "v1", "namespaces", &namespace, "secrets", &secret.name];
    let reply = service::send(SERVICE, &cluster.call(Method::GET, &path).await?).await?;
    // A 404 without this reason comes from a proxy.
    let status = || serde_json::from_slice::<serde_json::Value>(&reply.body).unwrap_or_default();
    if reply.status == StatusCode::NOT_FOUND && status().get("reason") == Some(&"NotFound".into()) {
        return Ok(None);
    }
    let Reply { data, metadata } = service::read(SERVICE, &reply)?;
    let text = |encoded| String::from_utf8(STANDARD.decode(encoded).ok()?).ok().map(Secret::new);
    let values = data.into_iter().map(|(key, encoded)| (key, text(encoded))).collect();
    Ok(Some(SecretVersion { namespace, version: metadata.resource_version, values }))
}

#[cfg(test)]
mod tests {
    use super::*;

    #[tokio::test]
    async fn a_namespace_file_that_cannot_be_read_does_not_mean_default() {
        let folder = tempfile::tempdir().unwrap();
        let cluster = Cluster { address: String::new(), account: folder.path().to_owned() };
        assert_eq!(cluster.namespace().await.ok().as_deref(), Some("default"));
        std::fs::write(folder.path().join("namespace"), b"sh\xffp").unwrap();
        assert!(cluster.namespace().await.is_err_and(|error| error.0.contains("cannot read")));
    }
}
