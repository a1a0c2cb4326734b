//! Compiles the configuration file and the stored objects into an immutable snapshot.
//!
//! May use: `base`, `clients`, `secrets`, `rego`, `model`, `limits`, `token`, `policy`, `gateway`,
//! `store`.

mod compiled;
mod egress_checks;
mod environment;
pub mod file;
mod known_secrets;
mod managed_envoy;
pub mod objects;
mod policies;
pub mod revocations;
mod schema;
mod snapshot;
mod sources;

#[cfg(test)]
pub mod tests;

pub use compiled::CompiledConfig;
pub use environment::Environment;
pub use file::admin::{Access, KeyRole};
pub use file::listeners::Role;
pub use file::outputs::{Destination, Tracing};
pub use file::policy_files::{PolicyFiles, parse_document};
pub use file::settings::Protocol;
pub use file::tls::Tls;
pub use file::values::Address;
pub use file::watched_files::WatchedFiles;
pub use known_secrets::KnownSecrets;
pub use managed_envoy::ManagedEnvoy;
pub use policies::Module;
pub use schema::schema;
pub use snapshot::Snapshot;
pub use sources::ConfigSources;

use crate::base::diagnostic::{Diagnostics, Location};
use crate::store::{Contents, StoreConfig};
use file::File;
use std::path::Path;
use std::sync::Arc;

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

/// Like [`load`], for `why`, which compiles the result itself.
pub fn load_sources(
    path: &Path,
    stored: Option<Contents>,
) -> Result<Arc<ConfigSources>, Diagnostics> {
    let (environment, mut diagnostics) =
        (Arc::new(Environment::for_candidate()), Diagnostics::default());
    let file = File::read(path, &environment, &mut WatchedFiles::default(), &mut diagnostics);
    let Some(file) = file.map(Arc::new) else { return Err(diagnostics) };
    CompiledConfig::new(file.clone(), stored.clone(), &mut diagnostics);
    if diagnostics.has_errors() { Err(diagnostics) } else { Ok(ConfigSources::new(&file, stored)) }
}

/// Returns the store that the file configures, without checking the stored objects against the
/// file.
pub fn store_of(path: &Path) -> Result<StoreConfig, Diagnostics> {
    let (environment, mut diagnostics) =
        (Arc::new(Environment::of_process()), Diagnostics::default());
    let file = File::read(path, &environment, &mut WatchedFiles::default(), &mut diagnostics);
    if let Some(file) = file.filter(|_| !diagnostics.has_errors()) {
        if let Some(config) = &file.server_settings.store {
            return Ok(config.clone());
        }
        let remedy = "set `admin.key` or `admin.store`";
        diagnostics.push(Location::file(path).error("this configuration has no store", remedy));
    }
    Err(diagnostics)
}
