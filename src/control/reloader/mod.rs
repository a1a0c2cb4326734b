//! The reloader, which keeps the snapshot up to date with the files and the store. One task applies
//! every change, so that no update is lost to a race.

mod busy_files;
mod changes;
mod serving;
mod stored;
mod watcher;

use super::store_sync::StoreReplica;
use super::writer::{Editor, Job, View};
use crate::base::diagnostic::{Diagnostics, Location, Severity};
use crate::base::telemetry::logs::log_at;
use crate::base::telemetry::metrics;
use crate::config::file::File;
use crate::config::{CompiledConfig, Role, Snapshot};
use serving::{Candidate, Serving};
use std::path::Path;
use std::sync::Arc;
use tokio::sync::{Notify, mpsc, watch};
use tracing::Level;
use watcher::{Event, Reading, Watcher};

pub struct Reloader {
    sources: Sources,
    /// The base for the next edit. Kept only if there is a store.
    serving: Option<Serving>,
    /// Whether the latest files, and the latest stored objects, were refused in whole or in part.
    is_stale: [bool; 2],
    /// Whether the files have changes that could not be read.
    is_behind: bool,
    /// Why the latest files were refused, so that a retry does not log it again.
    file_errors: Option<String>,
    /// `run` takes this.
    watcher: Option<(Watcher, mpsc::Receiver<Event>)>,
    current: watch::Sender<Arc<Snapshot>>,
    views: watch::Sender<Option<View>>,
    editor: Editor,
    jobs: mpsc::Receiver<Job>,
}

struct Sources {
    path: Arc<Path>,
    link: Option<StoreReplica>,
}

/// Runs `work` on the blocking pool. `None` if it panics.
async fn off_thread<T: Send + 'static>(work: impl FnOnce() -> T + Send + 'static) -> Option<T> {
    tokio::task::spawn_blocking(work).await.ok()
}

impl Sources {
    fn error(&self, message: &str, remedy: &str) -> Diagnostics {
        let mut diagnostics = Diagnostics::default();
        diagnostics.push(Location::new(self.path.display().to_string(), 0).error(message, remedy));
        diagnostics
    }

    /// Opens the store if needed, and compiles a reading of the files. `current` is set on a
    /// reload. On success, the diagnostics are warnings.
    async fn load(
        &mut self,
        Reading { file, mut diagnostics, candidate }: Reading,
        current: Option<&Snapshot>,
    ) -> Result<(Serving, Diagnostics), Diagnostics> {
        let Some(file) = file else { return Err(diagnostics) };
        let place = Location::new(self.path.display().to_string(), 0);
        current.iter().for_each(|current| check_change(current, &file, &place, &mut diagnostics));
        file.server_settings
            .decision_log
            .iter()
            .for_each(|log| log.check(&place, &mut diagnostics));
        let mut opened = None;
        if !diagnostics.has_errors() {
            match self.connect(&file, current.is_none()).await {
                Ok(link) => opened = link,
                Err(error) => {
                    let error = error.to_string();
                    let (message, remedy) =
                        error.rsplit_once("; ").unwrap_or((&error, "try again"));
                    return Err(self.error(message, remedy));
                }
            }
        }
        let stored = opened.as_ref().or(self.link.as_ref()).map(|link| link.contents.clone());
        let unfit = current.map(|current| current.unfit.clone());
        let compiled = off_thread(move || {
            let live = CompiledConfig::for_server(
                Arc::new(file),
                stored.clone(),
                unfit.as_ref(),
                &mut diagnostics,
            );
            if diagnostics.has_errors() {
                return Err(diagnostics);
            }
            let candidate =
                candidate.and_then(|(file, diagnostics)| Candidate::new(file, stored, diagnostics));
            Ok((Serving { live, candidate }, diagnostics))
        });
        let crashed = self.error("loading crashed", "report this as a bug");
        let compiled = compiled.await.ok_or(crashed)??;
        self.link = opened.or(self.link.take());
        Ok(compiled)
    }
}

impl Reloader {
    /// Loads the first snapshot, or returns its errors. Waits while etcd is unavailable.
    pub async fn start(path: &Path) -> Result<Self, Diagnostics> {
        let (sender, events) = mpsc::channel(1);
        let (watcher, reading) = Watcher::start(path, sender).await;
        let mut sources = Sources { path: path.into(), link: None };
        let (serving, found) = sources.load(reading, None).await?;
        let snapshot = serving.activate(false).await.ok_or_else(|| found.clone())?;
        log(&found);
        let (current, views) = (watch::Sender::new(Arc::new(snapshot)), watch::Sender::new(None));
        let (editor, jobs) = Editor::new(views.subscribe());
        let mut reloader = Self {
            sources,
            serving: None,
            is_stale: [false; 2],
            is_behind: false,
            file_errors: None,
            watcher: Some((watcher, events)),
            current,
            views,
            editor,
            jobs,
        };
        reloader.keep(serving);
        Ok(reloader)
    }

    pub fn snapshots(&self) -> watch::Receiver<Arc<Snapshot>> {
        self.current.subscribe()
    }

    pub fn editor(&self) -> Editor {
        self.editor.clone()
    }

    /// Reloads when a file has changed and settled, or when `asked` is notified. Also applies the
    /// store's changes and the editor's writes.
    pub async fn run(mut self, asked: Arc<Notify>) {
        let Some((watcher, events)) = self.watcher.take() else { return };
        tokio::join!(watcher.run(asked), self.make_changes(events));
    }

    async fn make_changes(mut self, mut events: mpsc::Receiver<Event>) {
        loop {
            let news = async {
                match &mut self.sources.link {
                    Some(link) => link.next_event().await,
                    None => std::future::pending().await,
                }
            };
            tokio::select! {
                () = news => {}
                Some(event) = events.recv() => match event {
                    Event::Read { reading, is_repeat, loaded } => {
                        let _ = loaded.send(self.reload(*reading, is_repeat).await);
                    }
                    Event::Behind(is_behind) => {
                        self.is_behind = is_behind;
                        self.show();
                    }
                },
                Some(Job { plan, asked, reply }) = self.jobs.recv() => if !reply.is_closed() {
                    let _ = reply.send(self.write(plan, asked).await);
                },
            }
            self.follow_store().await;
        }
    }

    /// Keeps `serving` as the base for edits. Without a store it is dropped, since it holds the
    /// file's text, which may be large.
    fn keep(&mut self, serving: Serving) {
        self.is_stale = [self.is_stale[0], serving.live.unfit().count() > 0];
        self.serving = Some(serving).filter(|_| self.sources.link.is_some());
        self.sources.link.iter_mut().for_each(|link| link.has_news = false);
        self.show();
    }

    fn show(&self) {
        let view = self.serving.as_ref().zip(self.sources.link.as_ref()).map(|(serving, link)| {
            View { compiled: serving.live.clone(), stored: link.contents.clone() }
        });
        self.views.send_replace(view);
        metrics::all().config_stale.set((self.is_behind || self.is_stale.contains(&true)).into());
    }

    async fn publish(&mut self, serving: Serving, is_edit: bool) {
        if let Some(snapshot) = serving.activate(is_edit).await {
            // Publish the view first: this snapshot may turn on the Admin API, which needs one.
            self.keep(serving);
            self.current.send_replace(Arc::new(snapshot));
        }
    }

    /// Returns whether `reading` is now being served.
    async fn reload(&mut self, reading: Reading, is_repeat: bool) -> bool {
        let current = self.current.borrow().clone();
        let loaded = self.sources.load(reading, Some(&current)).await;
        let errors = loaded.as_ref().err().map(Diagnostics::in_one_line);
        if is_repeat && errors.is_some() && errors == self.file_errors {
            return false;
        }
        self.file_errors = errors;
        self.is_stale = [loaded.is_err(), self.is_stale[1]];
        metrics::all().reload("file", loaded.is_ok());
        match loaded {
            Ok((serving, found)) => {
                self.publish(serving, false).await;
                log(&found);
                tracing::info!("reloaded the configuration");
            }
            Err(found) => {
                self.refuse(&found, "reload failed; the previous configuration stays in use")
            }
        }
        self.file_errors.is_none()
    }

    fn refuse(&self, diagnostics: &Diagnostics, message: &str) {
        self.show();
        log(diagnostics);
        tracing::error!(errors = diagnostics.count(Severity::Error), "{message}");
    }
}

/// Refuses the changes that need a restart.
fn check_change(current: &Snapshot, next: &File, place: &Location, diagnostics: &mut Diagnostics) {
    let (before, after) = (&current.server_settings.listeners, &next.server_settings.listeners);
    for role in
        Role::ALL.into_iter().filter(|role| before.get(*role).address != after.get(*role).address)
    {
        diagnostics.push(
            place.error(format!("`{}` has changed", role.key()), "restart to change an address"),
        );
    }
    // A file that lost its `routes`, perhaps by truncation, must not expose what they protected.
    if next.has_implicit_route && !current.router.has_implicit_route() {
        diagnostics.push(
            place
                .error("a reload cannot introduce the implicit route", "keep `routes`, or restart"),
        );
    }
}

fn log(diagnostics: &Diagnostics) {
    for diagnostic in diagnostics.iter() {
        let level = if diagnostic.severity == Severity::Error { Level::ERROR } else { Level::WARN };
        log_at!(level, location = %diagnostic.place, remedy = diagnostic.remedy, "{}", diagnostic.message);
    }
}
