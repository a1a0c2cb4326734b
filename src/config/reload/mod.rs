//! Keeps the snapshot in step with the files and the store. One task makes every change, so none
//! is lost to another.

mod serving;
mod stored;

use super::editor::{Editor, Job, View};
use super::file::File;
use super::files::Files;
use super::link::Link;
use super::{Assembly, Environment, Role, Snapshot};
use crate::diagnostic::{Diagnostics, Place, Severity};
use crate::metrics;
use crate::telemetry::log_at;
use serving::{Candidate, Serving};
use std::path::Path;
use std::sync::Arc;
use std::time::Duration;
use tokio::sync::{Notify, mpsc, watch};
use tokio::time::MissedTickBehavior;
use tracing::Level;

const POLL_INTERVAL: Duration = Duration::from_millis(250);
/// How many polls in a row must find the files the same, so that no half-written file is loaded.
const SETTLED_POLLS: usize = 2;

pub struct Reloader {
    sources: Sources,
    /// With a store, what the next edit starts from.
    serving: Option<Serving>,
    /// Whether the latest files, and the latest stored objects, were refused.
    is_stale: [bool; 2],
    current: watch::Sender<Arc<Snapshot>>,
    views: watch::Sender<Option<View>>,
    editor: Editor,
    jobs: mpsc::Receiver<Job>,
}

struct Sources {
    path: Arc<Path>,
    /// The second is for the candidate.
    environments: [Arc<Environment>; 2],
    /// The files as they were for the last load, good or bad.
    files: Files,
    link: Option<Link>,
}

/// `None` if it panics.
async fn off_thread<T: Send + 'static>(work: impl FnOnce() -> T + Send + 'static) -> Option<T> {
    tokio::task::spawn_blocking(work).await.ok()
}

impl Sources {
    fn error(&self, message: &str, remedy: &str) -> Diagnostics {
        let mut found = Diagnostics::default();
        found.push(Place::new(self.path.display().to_string(), 0).error(message, remedy));
        found
    }

    /// With `current`, it is a reload. The diagnostics beside a success are warnings.
    async fn load(
        &mut self,
        current: Option<&Snapshot>,
    ) -> Result<(Serving, Diagnostics), Diagnostics> {
        let (path, [environment, rehearsing]) = (self.path.clone(), self.environments.clone());
        let read = off_thread(move || {
            let (mut files, mut found, mut of_candidate) = Default::default();
            let file = File::read(&path, &environment, &mut files, &mut found);
            let shadow = file.as_ref().and_then(|file| file.setup.shadow.as_deref());
            let candidate =
                shadow.map(|path| File::read(path, &rehearsing, &mut files, &mut of_candidate));
            (file, found, candidate.map(|file| (file, of_candidate)), files)
        });
        let crashed = self.error("loading crashed", "report this as a bug");
        let Some((file, mut found, candidate, files)) = read.await else {
            self.files = self.files.now();
            return Err(crashed);
        };
        self.files = files;
        let Some(file) = file else { return Err(found) };
        let place = Place::new(self.path.display().to_string(), 0);
        current.iter().for_each(|current| check_change(current, &file, &place, &mut found));
        file.setup.decision_log.iter().for_each(|log| log.check(&place, &mut found));
        let mut opened = None;
        if !found.has_errors() {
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
        let compiled = off_thread(move || {
            let live = Assembly::new(Arc::new(file), stored.clone(), &mut found);
            if found.has_errors() {
                return Err(found);
            }
            let candidate = candidate.and_then(|(file, found)| Candidate::new(file, stored, found));
            Ok((Serving { live, candidate }, found))
        });
        let compiled = compiled.await.ok_or(crashed)??;
        self.link = opened.or(self.link.take());
        Ok(compiled)
    }

    async fn look(&self) -> Files {
        let files = self.files.clone();
        off_thread(move || files.now()).await.unwrap_or_default()
    }
}

impl Reloader {
    /// Loads the first snapshot, or gives what is wrong with it. It waits while etcd is away.
    pub async fn start(path: &Path) -> Result<Self, Diagnostics> {
        let environments = [Environment::of_process(), Environment::rehearsing()].map(Arc::new);
        let mut sources =
            Sources { path: path.into(), environments, files: Files::default(), link: None };
        let (serving, found) = sources.load(None).await?;
        let snapshot = serving.activate(false).await.ok_or_else(|| found.clone())?;
        log(&found);
        let (current, views) = (watch::Sender::new(Arc::new(snapshot)), watch::Sender::new(None));
        let (editor, jobs) = Editor::new(views.subscribe());
        let mut reloader =
            Self { sources, serving: None, is_stale: [false; 2], current, views, editor, jobs };
        reloader.keep(serving);
        Ok(reloader)
    }

    pub fn snapshots(&self) -> watch::Receiver<Arc<Snapshot>> {
        self.current.subscribe()
    }

    pub fn editor(&self) -> Editor {
        self.editor.clone()
    }

    /// Reloads when a file has changed and settled, and when `asked` is notified. Follows the store,
    /// and makes the editor's writes.
    pub async fn run(mut self, asked: Arc<Notify>) {
        let (mut last_seen, mut unchanged) = (self.sources.files.clone(), 0);
        let mut polls = tokio::time::interval(POLL_INTERVAL);
        polls.set_missed_tick_behavior(MissedTickBehavior::Delay);
        loop {
            let news = async {
                match &mut self.sources.link {
                    Some(link) => link.hear().await,
                    None => std::future::pending().await,
                }
            };
            tokio::select! {
                () = news => {}
                () = asked.notified() => self.reload().await,
                _ = polls.tick() => {
                    let seen = self.sources.look().await;
                    unchanged = if seen == last_seen { unchanged + 1 } else { 0 };
                    if seen != self.sources.files && unchanged >= SETTLED_POLLS {
                        self.reload().await;
                    }
                    (last_seen, unchanged) = (seen, unchanged.min(SETTLED_POLLS));
                }
                Some(Job { plan, asked, reply }) = self.jobs.recv() => if !reply.is_closed() {
                    let _ = reply.send(self.write(plan, asked).await);
                },
            }
            self.follow_store().await;
        }
    }

    /// Without a store nothing is kept, since the file's text may be large.
    fn keep(&mut self, serving: Serving) {
        self.serving = Some(serving).filter(|_| self.sources.link.is_some());
        self.sources.link.iter_mut().for_each(|link| link.has_news = false);
        self.is_stale = [self.is_stale[0], false];
        self.show();
    }

    fn show(&self) {
        let view = self.serving.as_ref().zip(self.sources.link.as_ref()).map(|(serving, link)| {
            View { assembly: serving.live.clone(), stored: link.contents.clone() }
        });
        self.views.send_replace(view);
        metrics::all().config_stale.set(self.is_stale.contains(&true).into());
    }

    async fn publish(&mut self, serving: Serving, is_edit: bool) {
        if let Some(snapshot) = serving.activate(is_edit).await {
            // First, so that an Admin API which this snapshot turns on has something to show.
            self.keep(serving);
            self.current.send_replace(Arc::new(snapshot));
        }
    }

    async fn reload(&mut self) {
        let current = self.current.borrow().clone();
        let loaded = self.sources.load(Some(&current)).await;
        // A file changed while it was being read. The polls that follow load it once it has settled.
        if self.sources.look().await != self.sources.files {
            self.sources.link.take_if(|_| self.serving.is_none());
            return;
        }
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
    }

    fn refuse(&self, found: &Diagnostics, message: &str) {
        self.show();
        log(found);
        tracing::error!(errors = found.count(Severity::Error), "{message}");
    }
}

/// Refuses the changes that need a restart.
fn check_change(current: &Snapshot, next: &File, place: &Place, found: &mut Diagnostics) {
    let (before, after) = (&current.setup.listeners, &next.setup.listeners);
    for role in
        Role::ALL.into_iter().filter(|role| before.get(*role).address != after.get(*role).address)
    {
        found.push(
            place.error(format!("`{}` has changed", role.key()), "restart to change an address"),
        );
    }
    // A file that has lost its `routes`, perhaps by being cut short, must not open up what they guarded.
    if next.has_implicit_route && !current.router.has_implicit_route() {
        found.push(
            place
                .error("a reload cannot introduce the implicit route", "keep `routes`, or restart"),
        );
    }
}

fn log(found: &Diagnostics) {
    for diagnostic in found.iter() {
        let level = if diagnostic.severity == Severity::Error { Level::ERROR } else { Level::WARN };
        log_at!(level, location = %diagnostic.place, remedy = diagnostic.remedy, "{}", diagnostic.message);
    }
}
