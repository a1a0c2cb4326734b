//! Compiles the configuration file and the stored objects into an immutable snapshot.
//!
//! May use: `base`, `clients`, `secrets`, `rego`, `model`, `limits`, `token`, `policy`, `gateway`,
//! `store`.

mod compiled;
pub mod file;
pub mod objects;

#[cfg(test)]
pub mod tests;

pub use compiled::Assembly;
pub use file::admin::Access;

pub use file::Setup;
pub use file::listeners::Role;
pub use file::outputs::{Destination, Protocol, Tracing};
pub use file::policy_files::{PolicyFiles, parse_document};
pub use file::watched_files::Files;

pub use file::schema::schema;
pub use file::tls::Tls;
pub use file::values::Address;
pub use file::variables::Module;

use crate::base::diagnostic::Diagnostics;
use crate::base::erased::Erased;
use crate::clients::kubernetes::Cluster;
use crate::gateway::router::Router;
use crate::secrets::references::Store;
use crate::store::{Contents, Location};
use crate::token::{KeySets, Verifier};
use file::File;
use std::collections::HashMap;
use std::path::Path;
use std::sync::Arc;

/// A complete, valid configuration. A request uses one snapshot from start to end.
pub struct Snapshot {
    pub router: Erased<Router>,
    pub setup: Arc<Setup>,
    pub verifier: Arc<Verifier>,
    pub secrets: Arc<Store>,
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
    secrets: Arc<Store>,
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
    Rehearsing,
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

    pub fn rehearsing() -> Self {
        let secrets = Arc::new(Store::of_stand_ins());
        Self { purpose: Purpose::Rehearsing, cluster: None, secrets, ..Self::of_process() }
    }
}

pub struct Loaded {
    /// `None` if `found` has an error.
    pub snapshot: Option<Snapshot>,
    pub found: Diagnostics,
}

/// Reads and validates the configuration, without network access. The configured store is not
/// opened: `stored` supplies its contents.
pub fn load(path: &Path, environment: Environment, stored: Option<Contents>) -> Loaded {
    let mut found = Diagnostics::default();
    let file = File::read(path, &Arc::new(environment), &mut Files::default(), &mut found);
    let assembly = file.map(|file| Assembly::new(Arc::new(file), stored, &mut found));
    let snapshot = assembly.filter(|_| !found.has_errors()).and_then(|whole| whole.snapshot(None));
    Loaded { snapshot, found }
}

/// Returns the store that the file configures, without checking the stored objects against the
/// file.
pub fn store_of(path: &Path) -> Result<Location, Diagnostics> {
    let (environment, mut found) = (Arc::new(Environment::of_process()), Diagnostics::default());
    let file = File::read(path, &environment, &mut Files::default(), &mut found);
    match file.filter(|_| !found.has_errors()).map(|file| file.setup.store.clone()) {
        Some(Some(location)) => return Ok(location),
        Some(None) => found.push(
            crate::base::diagnostic::Place::new(path.display().to_string(), 0)
                .error("this configuration has no store", "set `admin.key` or `admin.store`"),
        ),
        None => {}
    }
    Err(found)
}
