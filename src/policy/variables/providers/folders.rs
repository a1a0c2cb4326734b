//! Asks the stores for the names in a folder, to find a family's members.

use crate::base::redact::shown_path;
use crate::base::telemetry::metrics;
use crate::clients::aws::ssm;
use crate::clients::service::ServiceError;
use crate::clients::vault::Vault;
use crate::clients::{Clients, files, kubernetes};
use crate::policy::variables::families::Folder;
use crate::policy::variables::source::LoadError;

const MAX_ENTRIES: usize = 10_000;

/// The names of the entries. A folder that does not exist has none.
pub async fn entries(clients: &Clients, folder: &Folder) -> Result<Vec<String>, LoadError> {
    let provider = match folder {
        Folder::Environment => return Ok(ask(clients, folder).await?),
        Folder::Directory { .. } => "file",
        Folder::Ssm { .. } => "aws.ssm",
        Folder::Namespaces | Folder::Secrets { .. } | Folder::Keys(_) => "kubernetes.secret",
        Folder::Vault { .. } | Folder::Fields { .. } => "vault",
    };
    let names = metrics::all().call(provider, Box::pin(ask(clients, folder))).await?;
    if names.len() > MAX_ENTRIES {
        return Err(LoadError::new(format!("a folder has more than {MAX_ENTRIES} entries")));
    }
    Ok(names)
}

/// Stops soon after it has more than `MAX_ENTRIES`.
async fn ask(clients: &Clients, folder: &Folder) -> Result<Vec<String>, ServiceError> {
    match folder {
        Folder::Environment => {
            Ok(std::env::vars_os().filter_map(|(name, _)| name.into_string().ok()).collect())
        }
        Folder::Directory { path, nested } => files::list(path, *nested, MAX_ENTRIES)
            .await
            .map_err(|error| ServiceError(format!("cannot list {}: {error}", shown_path(path)))),
        Folder::Ssm { path, nested } => ssm::list(&clients.aws, path, *nested, MAX_ENTRIES).await,
        Folder::Namespaces => kubernetes::list_namespaces(MAX_ENTRIES).await,
        Folder::Secrets { namespace } => {
            kubernetes::list_secrets(namespace.as_deref(), MAX_ENTRIES).await
        }
        Folder::Keys(secret) => {
            let found = kubernetes::read_secret(secret).await?;
            Ok(found.into_iter().flat_map(|secret| secret.values.into_keys()).collect())
        }
        Folder::Vault { path, nested } => {
            let keys = clients.vault.list(&Vault::of_process()?, path).await?;
            let chosen = keys.iter().filter(|key| key.ends_with('/') == *nested);
            Ok(chosen.map(|key| key.trim_end_matches('/').to_owned()).collect())
        }
        Folder::Fields { path } => {
            let found = clients.vault.read(&Vault::of_process()?, path).await?;
            Ok(found.into_iter().flatten().map(|(name, _)| name).collect())
        }
    }
}
