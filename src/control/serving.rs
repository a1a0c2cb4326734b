//! The live compiled configuration, and the `shadow` candidate beside it.

use super::blocking::off_thread;
use super::sources::ParsedFile;
use crate::base::diagnostic::{Diagnostics, Severity};
use crate::base::telemetry::logs::log_at;
use crate::base::telemetry::{logs, metrics};
use crate::clients::vault::Vault;
use crate::config::file::File;
use crate::config::objects::broken::BrokenObjects;
use crate::config::{CompiledConfig, Snapshot};
use crate::store::Contents;
use std::sync::Arc;
use std::time::Duration;
use tracing::Level;

/// How long a new snapshot waits for Vault. After that it is served, and the secrets arrive later.
pub const SECRETS_WAIT: Duration = Duration::from_secs(3);

/// The most errors of broken objects to log at once.
const MAX_LOGGED: usize = 100;

pub fn log(diagnostics: &Diagnostics) {
    for diagnostic in diagnostics.iter() {
        let level = if diagnostic.severity == Severity::Error { Level::ERROR } else { Level::WARN };
        log_at!(level, location = %diagnostic.location, remedy = diagnostic.remedy, "{}", diagnostic.message);
    }
}

/// Logs the errors that are new since `before`, and returns whether there were any.
pub fn log_broken(broken: &BrokenObjects, before: &BrokenObjects) -> bool {
    let new = broken.errors().filter(|(item, error)| {
        before.get(item).is_none_or(|earlier| !earlier.errors.contains(error))
    });
    let mut diagnostics = Diagnostics::default();
    new.take(MAX_LOGGED).for_each(|(_, error)| diagnostics.push(error.clone()));
    if diagnostics.has_errors() {
        log(&diagnostics);
        let message =
            "a stored object does not fit this node; the requests that it might decide are refused";
        tracing::error!(objects = broken.count(), "{message}");
    }
    diagnostics.has_errors()
}

#[derive(Clone)]
pub struct Serving {
    pub live: CompiledConfig,
    pub candidate: Option<Candidate>,
}

#[derive(Clone)]
pub struct Candidate {
    file: Arc<File>,
    /// `None` while the candidate's file does not compile with the stored objects.
    compiled: Option<CompiledConfig>,
}

impl Candidate {
    /// Compiles a candidate. Its errors are logged, and never affect the live configuration.
    pub fn new(
        ParsedFile { file, mut diagnostics }: ParsedFile,
        stored: Option<Contents>,
    ) -> Option<Self> {
        let Some(file) = file.filter(|_| !diagnostics.has_errors()).map(Arc::new) else {
            Self::report(&diagnostics);
            return None;
        };
        let compiled = CompiledConfig::new(file.clone(), stored, &mut diagnostics);
        Self::report(&diagnostics);
        Some(Self { file, compiled: Some(compiled).filter(|_| !diagnostics.has_errors()) })
    }

    fn with(&self, stored: &Contents) -> Self {
        let mut diagnostics = Diagnostics::default();
        let compiled = match &self.compiled {
            Some(compiled) => {
                let next = compiled.with(stored.clone(), &mut diagnostics);
                next.broken().report(&mut diagnostics, |_| true);
                next
            }
            None => CompiledConfig::new(self.file.clone(), Some(stored.clone()), &mut diagnostics),
        };
        if diagnostics.has_errors() == self.compiled.is_some() {
            Self::report(&diagnostics);
        }
        Self {
            file: self.file.clone(),
            compiled: Some(compiled).filter(|_| !diagnostics.has_errors()),
        }
    }

    fn report(diagnostics: &Diagnostics) {
        metrics::all().reload("shadow", !diagnostics.has_errors());
        log(diagnostics);
        if diagnostics.has_errors() {
            tracing::error!("the `shadow` configuration is not valid, so nothing is compared");
        } else {
            tracing::info!("comparing decisions with the `shadow` configuration");
        }
    }
}

impl Serving {
    /// Builds the snapshot and starts its background work. With `is_edit`, secrets that are already
    /// cached are not fetched from Vault again.
    pub async fn activate(&self, is_edit: bool) -> Option<Snapshot> {
        let candidate =
            self.candidate.as_ref().and_then(|one| one.compiled.as_ref()?.snapshot(None));
        let mut snapshot = self.live.snapshot(candidate.map(Arc::new))?;
        logs::set_level(snapshot.server_settings.log_level);
        snapshot.verifier.start();
        if snapshot.router.variable_policy().reads_vault() {
            let client = &snapshot.platform.resources.clients.vault;
            snapshot.vault_renewal =
                Vault::of_process().ok().and_then(|it| client.keep_renewed(&it));
        }
        snapshot.secrets.refresh(is_edit, SECRETS_WAIT).await;
        metrics::all().set_revision(&snapshot.revision);
        let revocations = self.live.revocations.iter().count();
        metrics::all().revocations.set(revocations.try_into().unwrap_or(i64::MAX));
        let broken = self.live.broken();
        metrics::all().store_unfit.set(broken.count().try_into().unwrap_or(i64::MAX));
        if !is_edit {
            log_broken(broken, &BrokenObjects::default());
        }
        Some(snapshot)
    }

    /// `live` is `self.live` after applying `stored`. Recompiles the candidate to match.
    pub async fn followed_by(&self, live: CompiledConfig, stored: Contents) -> Self {
        let live = live.at(stored.clone());
        let Some(candidate) = self.candidate.clone() else { return Self { live, candidate: None } };
        Self { live, candidate: off_thread(move || candidate.with(&stored)).await }
    }
}
