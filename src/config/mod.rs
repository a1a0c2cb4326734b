//! From the configuration file to an immutable snapshot.

mod files;
mod issuers;
mod listeners;
mod opa;
mod policy_files;
mod reload;
mod routes;
mod settings;
mod tls;
mod values;
mod variables;

#[cfg(test)]
pub mod tests;

pub use files::Files;
pub use listeners::Role;
pub use policy_files::{PolicyFiles, parse_document};
pub use reload::Reloader;
pub use tls::Tls;
pub use values::{Address, FromText, OneOrMany, Text};

use crate::diagnostic::{Diagnostics, Place};
use crate::request::Screening;
use crate::routing::Router;
use crate::services::kubernetes::Cluster;
use crate::token::{KeySets, Verifier};
use crate::variables::Compiled;
use crate::yaml::Document;
use listeners::Listeners;
use settings::Settings;
use std::path::Path;
use std::sync::Arc;
use std::time::Duration;
use tracing::level_filters::LevelFilter;

const DEFAULT_POLICY_TIMEOUT: Duration = Duration::from_secs(1);

/// A whole, valid configuration. A request sees one from start to end.
pub struct Snapshot {
    pub router: Router,
    pub listeners: Listeners,
    log_level: LevelFilter,
    pub verifier: Arc<Verifier>,
}

/// What a load uses besides the files. It outlives each snapshot.
#[derive(Default)]
pub struct Environment {
    port: Option<String>,
    /// The Kubernetes cluster that we run in.
    cluster: Option<Cluster>,
    key_sets: KeySets,
    /// Whether policies record why their rules fail, which is slower.
    traced: bool,
}

impl Environment {
    pub fn of_process() -> Self {
        Self {
            port: std::env::var("PORT").ok(),
            cluster: Cluster::of_process().ok(),
            ..Self::default()
        }
    }

    pub fn explaining() -> Self {
        Self { traced: true, ..Self::default() }
    }
}

pub struct Loaded {
    /// `None` if `found` has an error.
    pub snapshot: Option<Snapshot>,
    pub found: Diagnostics,
    files: Files,
}

/// Reads and validates everything, with no network access.
pub fn load(path: &Path, environment: &Environment) -> Loaded {
    let (mut files, mut found) = (Files::default(), Diagnostics::default());
    let name = path.display().to_string();
    let whole_file = Place::new(name.as_str(), 0);
    let text = files.text(path).map_err(|error| {
        whole_file.error(format!("cannot read the file: {error}"), "name it with `-c FILE`")
    });
    let snapshot = match text.and_then(|text| Ok((Document::parse(&name, &text)?, text))) {
        Ok((document, _)) if document.is_empty() => {
            Err(whole_file.error("the file is empty", "give it `policy`, `issuers` and `audience`"))
        }
        Ok((document, text)) => {
            let folder = path.parent().unwrap_or(Path::new(""));
            Ok(Loader {
                path,
                folder,
                text: &text,
                document: &document,
                environment,
                files: &mut files,
                found: &mut found,
            }
            .snapshot())
        }
        Err(error) => Err(error),
    };
    let snapshot =
        snapshot.map_err(|error| found.push(error)).ok().flatten().filter(|_| !found.has_errors());
    Loaded { snapshot, found, files }
}

struct Loader<'a> {
    path: &'a Path,
    /// What the file's relative paths start from.
    folder: &'a Path,
    text: &'a str,
    document: &'a Document,
    environment: &'a Environment,
    files: &'a mut Files,
    found: &'a mut Diagnostics,
}

impl Loader<'_> {
    fn error(&mut self, path: &[&str], message: impl Into<String>, remedy: &str) {
        self.found.push(self.document.place(path).error(message, remedy));
    }

    fn snapshot(mut self) -> Option<Snapshot> {
        self.document.duplicates.iter().for_each(|error| self.found.push(error.clone()));
        let mut settings: Settings = self.document.decode(self.found)?;
        let listeners = self.listeners(&settings);
        let verifier = Arc::new(self.verifier(&settings));
        let (Compiled { policy, injects }, mut library) = self.policy(&mut settings, &verifier);
        let policy = policy.map(Arc::new);
        let listed = settings.routes.take().unwrap_or_default();
        let routes =
            self.routes(listed, &mut library, policy.as_ref().map(|policy| (&verifier, policy)));

        let authz = listeners.get(Role::Authz);
        let guarded = settings.authz.allow_any_client
            || self.document.has(&["authz", "tls", "allowed_clients"]);
        if injects && !authz.address.is_local() && !guarded {
            self.error(
                &["authz", "listen"],
                "the policy injects secrets, and any caller who reaches this address could ask for them",
                "set `authz.tls.allowed_clients`, or `authz.allow_any_client: true` if the network lets only the proxy in",
            );
        }
        let screening = Screening {
            allow_encoded_slashes: settings.authz.allow_encoded_slashes,
            trusted_hops: settings.authz.trusted_hops,
        };
        let implicit_route = settings.policy.is_some() && !self.document.has(&["routes"]);
        let limits = crate::rego::Limits {
            time: settings.policy_timeout.map_or(DEFAULT_POLICY_TIMEOUT, |limit| limit.0),
            hosts: settings.allow_net.map(|hosts| hosts.0.into()),
        };
        let router = Router::new(
            verifier.clone(),
            policy?,
            screening,
            limits,
            Some(routes).filter(|_| !implicit_route),
        );
        let log_level = settings.log_level.map_or(LevelFilter::INFO, |level| level.0);
        Some(Snapshot { router, listeners, log_level, verifier })
    }
}
