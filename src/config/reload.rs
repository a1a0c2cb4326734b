//! Keeps the snapshot in step with the files.

use super::files::Files;
use super::{Environment, Loaded, Role, Snapshot, load};
use crate::diagnostic::{Diagnostics, Place, Severity};
use crate::telemetry::{self, log_at};
use std::path::{Path, PathBuf};
use std::sync::Arc;
use std::time::Duration;
use tokio::sync::{Notify, watch};
use tracing::Level;

const POLL_INTERVAL: Duration = Duration::from_millis(250);
/// How many polls in a row must find the files the same, so that no half-written file is loaded.
const SETTLED_POLLS: usize = 2;

/// How long a new snapshot waits for Vault. After that it serves, and the secrets follow.
const SECRETS_WAIT: Duration = Duration::from_secs(3);

pub struct Reloader {
    path: Arc<PathBuf>,
    environment: Arc<Environment>,
    /// The files as they were for the last load, good or bad.
    files: Files,
    current: watch::Sender<Arc<Snapshot>>,
}

impl Reloader {
    /// Loads the first snapshot, or gives what is wrong with it.
    pub async fn start(path: &Path) -> Result<Self, Diagnostics> {
        let (path, environment) = (Arc::new(path.to_owned()), Arc::new(Environment::of_process()));
        let Loaded { snapshot, found, files } = load_off_thread(&path, &environment).await;
        let snapshot = snapshot.ok_or_else(|| found.clone())?;
        activate(&snapshot, &found).await;
        Ok(Self { path, environment, files, current: watch::Sender::new(Arc::new(snapshot)) })
    }

    pub fn snapshots(&self) -> watch::Receiver<Arc<Snapshot>> {
        self.current.subscribe()
    }

    /// Reloads when a file has changed and settled, and when `asked` is notified.
    pub async fn run(mut self, asked: Arc<Notify>) {
        let (mut last_seen, mut unchanged) = (self.files.clone(), 0);
        loop {
            let was_asked = tokio::time::timeout(POLL_INTERVAL, asked.notified()).await.is_ok();
            let seen = self.look().await;
            unchanged = if seen == last_seen { unchanged + 1 } else { 0 };
            if was_asked || (seen != self.files && unchanged >= SETTLED_POLLS) {
                self.reload().await;
            }
            (last_seen, unchanged) = (seen, unchanged.min(SETTLED_POLLS));
        }
    }

    async fn look(&self) -> Files {
        let files = self.files.clone();
        tokio::task::spawn_blocking(move || files.now()).await.unwrap_or_default()
    }

    async fn reload(&mut self) {
        let Loaded { snapshot, mut found, files } =
            load_off_thread(&self.path, &self.environment).await;
        self.files = files;
        // A file changed while it was being read. The polls that follow load it once it has settled.
        if self.look().await != self.files {
            return;
        }
        if let Some(next) = &snapshot {
            check_change(
                &self.current.borrow(),
                next,
                &Place::new(self.path.display().to_string(), 0),
                &mut found,
            );
        }
        match snapshot.filter(|_| !found.has_errors()) {
            Some(next) => {
                activate(&next, &found).await;
                self.current.send_replace(Arc::new(next));
                tracing::info!("reloaded the configuration");
            }
            None => {
                log(&found);
                tracing::error!(
                    errors = found.count(Severity::Error),
                    "reload failed; the previous configuration stays in use"
                );
            }
        }
    }
}

async fn load_off_thread(path: &Arc<PathBuf>, environment: &Arc<Environment>) -> Loaded {
    let (owned, environment) = (path.clone(), environment.clone());
    tokio::task::spawn_blocking(move || load(&owned, &environment)).await.unwrap_or_else(|_| {
        let (mut found, mut files) = (Diagnostics::default(), Files::default());
        found.push(
            Place::new(path.display().to_string(), 0)
                .error("loading crashed", "report this as a bug"),
        );
        let _ = files.bytes(path);
        Loaded { snapshot: None, found, files }
    })
}

/// Refuses the changes that need a restart.
fn check_change(current: &Snapshot, next: &Snapshot, place: &Place, found: &mut Diagnostics) {
    for role in Role::ALL
        .into_iter()
        .filter(|role| current.listeners.get(*role).address != next.listeners.get(*role).address)
    {
        found.push(
            place.error(format!("`{}` has changed", role.key()), "restart to change an address"),
        );
    }
    // A file that has lost its `routes`, perhaps by being cut short, must not open up what they guarded.
    if next.router.has_implicit_route() && !current.router.has_implicit_route() {
        found.push(
            place
                .error("a reload cannot introduce the implicit route", "keep `routes`, or restart"),
        );
    }
}

async fn activate(snapshot: &Snapshot, found: &Diagnostics) {
    telemetry::set_level(snapshot.log_level);
    log(found);
    snapshot.verifier.start();
    snapshot.secrets.refresh(SECRETS_WAIT).await;
}

fn log(found: &Diagnostics) {
    for diagnostic in found.iter() {
        let level = if diagnostic.severity == Severity::Error { Level::ERROR } else { Level::WARN };
        log_at!(level, location = %diagnostic.place, remedy = diagnostic.remedy, "{}", diagnostic.message);
    }
}
