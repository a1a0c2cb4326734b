//! The parsed configuration file and the files that it names, before stored objects are added.

pub mod admin;
pub mod development;
pub mod egress;
pub mod envoy;
mod issuers;
pub mod listeners;
mod loader;
pub mod outputs;
pub mod policy_files;
pub mod settings;
pub mod tls;
pub mod values;
pub mod variables;
pub mod watched_files;

use super::environment::Environment;
use crate::base::diagnostic::{Diagnostic, Diagnostics, Location};
use crate::base::format::yaml::{Document, Fragment};
use crate::model::request::ValidationSettings;
use crate::policy::host::Limits;
use crate::policy::variables::Parts;
use crate::store::StoreConfig;
use crate::token::Verifier;
use admin::Access;
use development::DevelopmentIssuer;
use envoy::EnvoySettings;
use listeners::{Listeners, Role};
use loader::Loader;
use outputs::{DecisionLog, Tracing};
use settings::{ENVOY_LISTS, PROXY_LISTS, Settings};
use std::path::{Path, PathBuf};
use std::sync::{Arc, OnceLock};
use std::time::Duration;
use tracing::level_filters::LevelFilter;
use variables::PolicySources;
use watched_files::WatchedFiles;

pub const DEFAULT_POLICY_TIMEOUT: Duration = Duration::from_secs(1);

/// The server's own settings, as opposed to those that decide requests.
pub struct ServerSettings {
    pub listeners: Listeners,
    pub log_level: LevelFilter,
    /// `None` while the Admin API is off.
    pub admin: Option<Access>,
    pub store: Option<StoreConfig>,
    pub decision_log: Option<Arc<DecisionLog>>,
    pub tracing: Option<Arc<Tracing>>,
    pub shadow: Option<PathBuf>,
    /// `None` without the `envoy` key.
    pub envoy: Option<Arc<EnvoySettings>>,
    pub development_issuer: Option<DevelopmentIssuer>,
}

pub struct File {
    pub environment: Arc<Environment>,
    pub text: Arc<str>,
    pub root: Fragment,
    pub server_settings: Arc<ServerSettings>,
    pub verifier: Arc<Verifier>,
    pub sources: PolicySources,
    pub validation: ValidationSettings,
    pub limits: Limits,
    pub has_implicit_route: bool,
    pub allow_anonymous_signing: bool,
    /// The error to report if the policy injects secrets. Set only if untrusted callers can reach
    /// `authz.listen`.
    pub exposure: Option<Diagnostic>,
    traced: OnceLock<Arc<Self>>,
}

impl File {
    pub fn envoy(&self) -> Option<&Arc<EnvoySettings>> {
        self.server_settings.envoy.as_ref()
    }

    /// A copy whose policies are traced. It holds no cache, key set or connection of the server's,
    /// so it can be kept long after a reload.
    pub fn traced(&self) -> Arc<Self> {
        let copy = || Self {
            environment: Arc::new(self.environment.for_past_decisions()),
            text: self.text.clone(),
            root: self.root.clone(),
            server_settings: self.server_settings.clone(),
            verifier: Arc::new(self.verifier.without_keys()),
            sources: PolicySources {
                parts: Parts { traced: true, ..self.sources.parts.clone() },
                digest: self.sources.digest.clone(),
            },
            limits: self.limits.clone(),
            exposure: None,
            traced: OnceLock::new(),
            ..*self
        };
        self.traced.get_or_init(|| Arc::new(copy())).clone()
    }

    /// Whether the top-level list `key` is left to the proxy, and so is not compiled.
    pub fn ignores_list(&self, key: &str) -> bool {
        PROXY_LISTS.contains(&key) && !(self.envoy().is_some() && ENVOY_LISTS.contains(&key))
    }

    /// Reads and parses the file. Continues past errors where it can, so that one run reports all.
    pub fn read(
        path: &Path,
        environment: &Arc<Environment>,
        files: &mut WatchedFiles,
        diagnostics: &mut Diagnostics,
    ) -> Option<Self> {
        let name = path.display().to_string();
        let whole_file = Location::new(name.as_str(), 0);
        let text = files.text(path).map_err(|error| {
            whole_file.error(
                format!("cannot read the file: {error}"),
                "check the file and its path, which `-c FILE` gives",
            )
        });
        let parsed =
            text.and_then(|text| match Document::parse(&name, &text)? {
                document if document.is_empty() => Err(whole_file
                    .error("the file is empty", "give it `policy`, `issuers` and `audience`")),
                document => Ok((document, text)),
            });
        let (document, text) = parsed.map_err(|error| diagnostics.push(error)).ok()?;
        let folder = path.parent().unwrap_or(Path::new(""));
        Loader { path, folder, document: &document, environment, files, diagnostics }.file(text)
    }
}

impl Loader<'_> {
    fn file(mut self, text: String) -> Option<File> {
        self.document.duplicates.iter().for_each(|error| self.diagnostics.push(error.clone()));
        let mut settings: Settings = self.document.decode_without(
            &PROXY_LISTS,
            settings::misplaced_key,
            self.diagnostics,
        )?;
        let listeners = self.listeners(&settings);
        let verifier = Arc::new(self.verifier(&settings));

        let is_guarded = settings.authz.allow_any_client
            || self.document.has(&["authz", "tls", "allowed_clients"])
            || listeners.get(Role::Authz).address.is_local();
        let exposure = self.document.location(&["authz", "listen"]).error(
            "the policy injects secrets, and any caller who reaches this address could ask for them",
            "set `authz.tls.allowed_clients`, or `authz.allow_any_client: true` if the network lets only the proxy in",
        );
        let admin = self.access(&settings.admin, &listeners.get(Role::Admin).address);
        let store = self.store(settings.admin.store.take(), admin.is_some());
        let sources = self.policy_sources(&mut settings, &verifier, &text, store.is_some());
        let is_fleet = matches!(store, Some(StoreConfig::Etcd(_)));
        let envoy = settings
            .envoy
            .take()
            .map(|section| Arc::new(self.envoy(section, &listeners, is_fleet)));
        let server_settings = ServerSettings {
            development_issuer: self.development_issuer(&settings, &listeners, envoy.as_deref()),
            envoy,
            store,
            decision_log: settings.decision_log.and_then(|log| self.decision_log(log)),
            tracing: settings.tracing.and_then(|tracing| self.tracing(tracing)),
            shadow: settings.shadow.map(|shadow| self.shadow(&shadow)),
            log_level: settings.log_level.map_or(LevelFilter::INFO, |level| level.0),
            listeners,
            admin,
        };
        Some(File {
            environment: self.environment.clone(),
            text: text.into(),
            traced: OnceLock::new(),
            root: self.document.root(),
            server_settings: Arc::new(server_settings),
            verifier,
            sources,
            validation: ValidationSettings {
                allow_encoded_slashes: settings.authz.allow_encoded_slashes,
                trusted_hops: settings.authz.trusted_hops,
            },
            limits: Limits {
                time: settings.policy_timeout.map_or(DEFAULT_POLICY_TIMEOUT, |limit| limit.0),
                hosts: settings.allow_net.map(|hosts| hosts.0.into()),
            },
            has_implicit_route: settings.policy.is_some() && !self.document.has(&["routes"]),
            allow_anonymous_signing: settings.allow_anonymous_signing,
            exposure: Some(exposure).filter(|_| !is_guarded),
        })
    }
}
