//! The live compiled configuration, and the `shadow` candidate beside it.

use super::{log, off_thread};
use crate::base::diagnostic::Diagnostics;
use crate::base::telemetry::{logs, metrics};
use crate::clients::vault::Vault;
use crate::config::file::File;
use crate::config::objects::unfit::Unfit;
use crate::config::{Assembly, Snapshot};
use crate::policy::variables::Source;
use crate::store::Contents;
use std::sync::Arc;
use std::time::Duration;

/// How long a new snapshot waits for Vault. After that it is served, and the secrets arrive later.
const SECRETS_WAIT: Duration = Duration::from_secs(3);

/// The most errors of unfit objects to log at once.
const MAX_LOGGED: usize = 100;

/// Logs the errors that are new since `before`, and returns whether there were any.
pub fn log_unfit(unfit: &Unfit, before: &Unfit) -> bool {
    let new = unfit.errors().filter(|(subject, error)| {
        before.get(subject).is_none_or(|earlier| !earlier.errors.contains(error))
    });
    let mut found = Diagnostics::default();
    new.take(MAX_LOGGED).for_each(|(_, error)| found.push(error.clone()));
    if found.has_errors() {
        log(&found);
        let message =
            "a stored object does not fit this node; the requests that it might decide are refused";
        tracing::error!(objects = unfit.count(), "{message}");
    }
    found.has_errors()
}

#[derive(Clone)]
pub struct Serving {
    pub live: Assembly,
    pub candidate: Option<Candidate>,
}

#[derive(Clone)]
pub struct Candidate {
    file: Arc<File>,
    /// `None` while the candidate's file does not compile with the stored objects.
    assembly: Option<Assembly>,
}

impl Candidate {
    /// Compiles a candidate. Its errors are logged, and never affect the live configuration.
    pub fn new(
        file: Option<File>,
        stored: Option<Contents>,
        mut found: Diagnostics,
    ) -> Option<Self> {
        let Some(file) = file.filter(|_| !found.has_errors()).map(Arc::new) else {
            Self::report(&found);
            return None;
        };
        let assembly = Assembly::new(file.clone(), stored, &mut found);
        Self::report(&found);
        Some(Self { file, assembly: Some(assembly).filter(|_| !found.has_errors()) })
    }

    fn with(&self, stored: &Contents) -> Self {
        let mut found = Diagnostics::default();
        let assembly = match &self.assembly {
            Some(assembly) => {
                let next = assembly.with(stored.clone(), &mut found);
                next.unfit().report(&mut found, |_| true);
                next
            }
            None => Assembly::new(self.file.clone(), Some(stored.clone()), &mut found),
        };
        if found.has_errors() == self.assembly.is_some() {
            Self::report(&found);
        }
        Self { file: self.file.clone(), assembly: Some(assembly).filter(|_| !found.has_errors()) }
    }

    fn report(found: &Diagnostics) {
        metrics::all().reload("shadow", !found.has_errors());
        log(found);
        if found.has_errors() {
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
            self.candidate.as_ref().and_then(|one| one.assembly.as_ref()?.snapshot(None));
        let mut snapshot = self.live.snapshot(candidate.map(Arc::new))?;
        logs::set_level(snapshot.setup.log_level);
        snapshot.verifier.start();
        let mut sources = snapshot.router.configured_variables().iter().flat_map(|it| &it.source);
        if sources.any(|source| matches!(source, Source::Vault { .. })) {
            snapshot.vault_renewal = Vault::of_process().ok().and_then(|it| it.keep_renewed());
        }
        snapshot.secrets.refresh(is_edit, SECRETS_WAIT).await;
        metrics::all().set_revision(&snapshot.revision);
        let unfit = self.live.unfit();
        metrics::all().store_unfit.set(unfit.count().try_into().unwrap_or(i64::MAX));
        if !is_edit {
            log_unfit(unfit, &Unfit::default());
        }
        Some(snapshot)
    }

    /// `live` is `self.live` after applying `stored`. Recompiles the candidate to match.
    pub async fn followed_by(&self, live: Assembly, stored: Contents) -> Self {
        let live = Assembly::at(live, stored.clone());
        let Some(candidate) = self.candidate.clone() else { return Self { live, candidate: None } };
        Self { live, candidate: off_thread(move || candidate.with(&stored)).await }
    }
}
