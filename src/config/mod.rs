//! From the configuration file to an immutable snapshot.

mod consumers;
mod files;
mod issuers;
mod limits;
mod listeners;
mod objects;
mod policy_files;
mod reload;
mod routes;
mod secrets;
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
use crate::plugins::limit::Shared;
use crate::plugins::{Configured, Toolkit};
use crate::references::{Resolver, Store};
use crate::request::Screening;
use crate::routing::{Parts, Router};
use crate::services::kubernetes::Cluster;
use crate::token::{KeySets, Verifier};
use crate::variables::Compiled;
use crate::yaml::Document;
use listeners::Listeners;
use objects::{Objects, PROXY_LISTS};
use settings::Settings;
use std::collections::HashMap;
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
    pub secrets: Arc<Store>,
}

/// What a load uses besides the files. It outlives each snapshot.
#[derive(Default)]
pub struct Environment {
    /// The process's environment.
    variables: HashMap<String, String>,
    secrets: Arc<Store>,
    /// The Kubernetes cluster that we run in.
    cluster: Option<Cluster>,
    key_sets: KeySets,
    /// Whether policies record why their rules fail, which is slower.
    traced: bool,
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
        Self { traced: true, cluster: None, ..Self::of_process() }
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
        let mut settings: Settings = self.document.decode_without(&PROXY_LISTS, self.found)?;
        let listeners = self.listeners(&settings);
        let verifier = Arc::new(self.verifier(&settings));
        let (Compiled { policy, injects }, library) = self.policy(&mut settings, &verifier);
        let (policy, has_policy) = (policy.map(Arc::new), self.document.has(&["policy"]));
        let Environment { variables, secrets, traced, .. } = self.environment;
        let toolkit = Arc::new(Toolkit {
            verifier: verifier.clone(),
            policy: policy.clone(),
            has_policy,
            library: library.into(),
            limits: Shared::default(),
            traced: *traced,
        });
        let resolver = Resolver {
            environment: variables,
            vaults: HashMap::new(),
            default_vault: None,
            store: secrets,
        };
        let (root, ignored) = (self.document.root(), Default::default());
        let mut objects = Objects {
            root,
            source: self.text,
            toolkit: &toolkit,
            resolver,
            found: self.found,
            ignored,
            global_wait: Duration::ZERO,
        };
        objects.secret_stores();
        objects.plugin_metadata();
        let (variables_api, global) = (objects.variables_api(), objects.global_rules());
        objects.global_wait = global.iter().map(Configured::longest_wait).sum();
        let (routes, consumers) = (objects.routes(&global), objects.consumers());
        objects.warn_of_ignored();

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
        let routes = Some(routes).filter(|_| !implicit_route);
        let router = Router::new(Parts {
            toolkit,
            policy: policy?,
            screening,
            limits,
            routes,
            global,
            consumers,
            variables_api,
        });
        let log_level = settings.log_level.map_or(LevelFilter::INFO, |level| level.0);
        Some(Snapshot { router, listeners, log_level, verifier, secrets: secrets.clone() })
    }
}
