//! Compiles the configuration file and the stored objects into an immutable snapshot.
//!
//! May use: `base`, `clients`, `secrets`, `rego`, `model`, `limits`, `token`, `policy`, `gateway`,
//! `store`.

mod compiled;
pub mod file;
pub mod objects;

#[cfg(test)]
pub mod tests;

pub use compiled::CompiledConfig;
pub use file::admin::Access;

pub use file::ServerSettings;
pub use file::listeners::Role;
pub use file::outputs::{Destination, Protocol, Tracing};
pub use file::policy_files::{PolicyFiles, parse_document};
pub use file::watched_files::WatchedFiles;

pub use file::schema::schema;
pub use file::tls::Tls;
pub use file::values::Address;
pub use file::variables::Module;

use crate::base::diagnostic::Diagnostics;
use crate::base::erased::Erased;
use crate::clients::kubernetes::Cluster;
use crate::gateway::router::Router;
use crate::secrets::references::SecretCache;
use crate::store::{Contents, StoreConfig};
use crate::token::{KeySets, Verifier};
use file::File;
use std::collections::HashMap;
use std::path::Path;
use std::sync::Arc;

/// A complete, valid configuration. A request uses one snapshot from start to end.
pub struct Snapshot {
    pub router: Erased<Router>,
    pub server_settings: Arc<ServerSettings>,
    pub verifier: Arc<Verifier>,
    pub secrets: Arc<SecretCache>,
    /// Identifies the configuration. Equal on all nodes with the same files and stored objects.
    pub revision: Arc<str>,
    /// The candidate configuration that `shadow` names, if it is valid.
    pub candidate: Option<Arc<Snapshot>>,
    pub unfit: objects::unfit::Unfit,
    /// Keeps the token of the `vault` provider alive while the snapshot serves.
    pub vault_renewal: Option<Arc<crate::clients::vault::Renewal>>,
}

/// The inputs and caches that a load needs besides the files. They persist across reloads.
#[derive(Default)]
pub struct Environment {
    /// The process's environment variables.
    variables: HashMap<String, String>,
    secrets: Arc<SecretCache>,
    /// The Kubernetes cluster that we run in.
    cluster: Option<Cluster>,
    key_sets: KeySets,
    cache_keys: crate::policy::variables::CacheKeys,
    purpose: Purpose,
}

#[derive(Clone, Copy, Default, PartialEq, Eq)]
enum Purpose {
    #[default]
    Serving,
    /// Policies trace why their rules fail, which is slower.
    Explaining,
    /// For a candidate configuration, which must share no state with the live one.
    Candidate,
}

impl Environment {
    pub fn of_process() -> Self {
        let variables = std::env::vars_os()
            .filter_map(|(name, value)| name.into_string().ok().zip(value.into_string().ok()));
        Self {
            variables: variables.collect(),
            cluster: Cluster::of_process().ok(),
            ..Self::default()
        }
    }

    pub fn explaining() -> Self {
        Self { purpose: Purpose::Explaining, cluster: None, ..Self::of_process() }
    }

    pub fn for_candidate() -> Self {
        let secrets = Arc::new(SecretCache::of_stand_ins());
        Self { purpose: Purpose::Candidate, cluster: None, secrets, ..Self::of_process() }
    }
}

pub struct Loaded {
    /// `None` if `diagnostics` has an error.
    pub snapshot: Option<Snapshot>,
    pub diagnostics: Diagnostics,
}

/// Reads and validates the configuration, without network access. The configured store is not
/// opened: `stored` supplies its contents.
pub fn load(path: &Path, environment: Environment, stored: Option<Contents>) -> Loaded {
    let mut diagnostics = Diagnostics::default();
    let file =
        File::read(path, &Arc::new(environment), &mut WatchedFiles::default(), &mut diagnostics);
    let compiled = file.map(|file| CompiledConfig::new(Arc::new(file), stored, &mut diagnostics));
    let snapshot =
        compiled.filter(|_| !diagnostics.has_errors()).and_then(|whole| whole.snapshot(None));
    Loaded { snapshot, diagnostics }
}

/// Returns the store that the file configures, without checking the stored objects against the
/// file.
pub fn store_of(path: &Path) -> Result<StoreConfig, Diagnostics> {
    let (environment, mut diagnostics) =
        (Arc::new(Environment::of_process()), Diagnostics::default());
    let file = File::read(path, &environment, &mut WatchedFiles::default(), &mut diagnostics);
    match file.filter(|_| !diagnostics.has_errors()).map(|file| file.server_settings.store.clone())
    {
        Some(Some(location)) => return Ok(location),
        Some(None) => diagnostics.push(
            crate::base::diagnostic::Location::new(path.display().to_string(), 0)
                .error("this configuration has no store", "set `admin.key` or `admin.store`"),
        ),
        None => {}
    }
    Err(diagnostics)
}
