//! Reads secrets from their stores: files, AWS SSM, Kubernetes and Vault.

use super::version::Version;
use crate::base::format::text;
use crate::base::redact::shown_path;
use crate::base::secret::Secret;
use crate::base::telemetry::metrics;
use crate::clients::aws::ssm;
use crate::clients::vault::Vault;
use crate::clients::{Clients, files, kubernetes};
use crate::policy::variables::source::{LoadError, SecretLocation};
use std::collections::{BTreeSet, HashMap};
use std::path::Path;
use tokio::sync::OnceCell;
use tokio::time::Instant;

const MAX_FILE_BYTES: u64 = 1 << 20;

type Batch<'a> = (Vec<&'a str>, OnceCell<Vec<Result<Secret, LoadError>>>);

/// The store reads that a request may need. They run lazily, so a variable waits only for its own
/// store, and a variable that another request is already loading triggers no read.
pub struct StoreReads<'a> {
    /// A time at or before the start of every read.
    pub asked: Instant,
    batches: Vec<Batch<'a>>,
    /// Maps each SSM parameter's name to its index in `batches`.
    parameters: HashMap<&'a str, usize>,
}

impl<'a> StoreReads<'a> {
    pub fn of(locations: impl Iterator<Item = SecretLocation<'a>>, asked: Instant) -> Self {
        let name =
            |location| if let SecretLocation::Ssm(name) = location { Some(name) } else { None };
        let names: BTreeSet<&str> = locations.filter_map(name).collect();
        let batches: Vec<Batch<'a>> = ssm::batches(names.into_iter())
            .into_iter()
            .map(|names| (names, OnceCell::new()))
            .collect();
        let parameters = (0..)
            .zip(&batches)
            .flat_map(|(position, (names, _))| names.iter().map(move |name| (*name, position)))
            .collect();
        Self { asked, batches, parameters }
    }

    pub async fn read(
        &self,
        clients: &Clients,
        location: SecretLocation<'_>,
    ) -> Result<Version, LoadError> {
        let single = |value| Version::new(location, self.asked, [(String::new(), Some(value))]);
        match location {
            SecretLocation::File(path) => {
                let (text, links) = metrics::all().call("file", file(path)).await?;
                Ok(links.iter().fold(single(text), |version, (link, to)| version.marked(link, to)))
            }
            SecretLocation::Ssm(name) => self.parameter(clients, name).await.map(single),
            SecretLocation::Kubernetes(secret) => {
                let absent = || format!("Kubernetes has no secret `{}`", secret.name);
                let read = Box::pin(async {
                    kubernetes::read_secret(secret)
                        .await?
                        .ok_or_else(|| LoadError::absent(absent()))
                });
                let found = metrics::all().call("kubernetes.secret", read).await?;
                // A secret in our own namespace can be named with or without it, so mark the
                // resolved name.
                let version = Version::new(location, self.asked, found.values);
                Ok(version.marked(&(found.namespace, &secret.name), &found.version))
            }
            SecretLocation::Vault(path) => {
                let hint = if path.contains("/data/") { "; leave out `data/`" } else { "" };
                let absent = || LoadError::absent(format!("Vault has no secret `{path}`{hint}"));
                let read = Box::pin(async {
                    clients.vault.read(&Vault::of_process()?, path).await?.ok_or_else(absent)
                });
                let fields = metrics::all().call("vault", read).await?.into_iter();
                Ok(Version::new(
                    location,
                    self.asked,
                    fields.map(|(name, text)| (name, Some(text))),
                ))
            }
        }
    }

    async fn parameter(&self, clients: &Clients, name: &str) -> Result<Secret, LoadError> {
        let unplanned = || LoadError::new("its call was not planned; report this as a bug");
        let batch = self.parameters.get(name).and_then(|position| self.batches.get(*position));
        let (names, call) = batch.ok_or_else(unplanned)?;
        let ask = || {
            Box::pin(async {
                // Metrics count the call as an error only if it returns no value at all.
                let getting = async {
                    let found = ssm::get_parameters(&clients.aws, names).await;
                    let absent =
                        |name| LoadError::absent(format!("AWS SSM has no parameter `{name}`"));
                    let values = names.iter().zip(found);
                    let values: Vec<_> =
                        values.map(|(name, found)| found?.ok_or_else(|| absent(name))).collect();
                    if values.iter().any(Result::is_ok) { Ok(values) } else { Err(values) }
                };
                let (Ok(values) | Err(values)) = metrics::all().call("aws.ssm", getting).await;
                values
            })
        };
        let mut found = names.iter().zip(call.get_or_init(ask).await);
        found.find(|(one, _)| **one == name).ok_or_else(unplanned)?.1.clone()
    }
}

/// Reads a file as text, without the byte-order mark that some editors add.
async fn file(path: &Path) -> Result<(Secret, Vec<files::Symlink>), LoadError> {
    let unreadable = |cause: &str| format!("cannot read {}: {cause}", shown_path(path));
    let contents = Box::pin(files::read(path, MAX_FILE_BYTES)).await;
    let contents = contents.map_err(|error| {
        let kind = if files::is_absence(&error) { LoadError::absent } else { LoadError::new };
        kind(unreadable(&error.to_string()))
    })?;
    let text = text::decode(&contents.bytes)
        .map_err(|_| LoadError::new(unreadable("it is not text; store it in base64")))?;
    Ok((Secret::new(text), contents.links))
}
