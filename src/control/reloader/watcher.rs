//! The file watcher, which polls the files and reads them when they change. It runs concurrently
//! with the reloader's loop, so that a hung read does not block the store's changes.

use super::busy_files::{self, Versions};
use super::changes::{Changes, Poll, SETTLE_TIME};
use super::off_thread;
use crate::base::diagnostic::{Diagnostics, Location};
use crate::config::file::File;
use crate::config::file::watched_files::{Content, has_end_mark};
use crate::config::{Environment, WatchedFiles};
use std::collections::BTreeSet;
use std::path::{Path, PathBuf};
use std::pin::pin;
use std::sync::Arc;
use std::time::Duration;
use tokio::sync::{Notify, mpsc, oneshot};
use tokio::time::{Instant, sleep, timeout};

const POLL_INTERVAL: Duration = Duration::from_millis(250);
const FIRST_RETRY: Duration = Duration::from_secs(1);
const LONGEST_RETRY: Duration = Duration::from_secs(15);
/// The minimum interval between reloads caused only by busy files.
const BUSY_INTERVAL: Duration = Duration::from_secs(2);
/// Before a retry or a busy file's reload, wait this multiple of the last reload's duration.
const REST_FACTOR: u32 = 4;
/// How long a change may go unread, or a file operation take, before the node counts as stale.
const PATIENCE: Duration = Duration::from_secs(10);
/// The most paths that `Marked` keeps before it forgets those no longer in use.
const MAX_MARKED: usize = 10_000;

/// The result of reading and parsing the files once.
#[derive(Default)]
pub struct Reading {
    /// `None` if the file could not be read or parsed; `diagnostics` says why.
    pub file: Option<File>,
    pub diagnostics: Diagnostics,
    /// `file` and `diagnostics` for the candidate that `shadow` names.
    pub candidate: Option<(Option<File>, Diagnostics)>,
}

pub enum Event {
    /// A new reading to compile. `loaded` receives whether it is now being served. `is_repeat`
    /// marks a retry, or another version of a busy file.
    Read { reading: Box<Reading>, is_repeat: bool, loaded: oneshot::Sender<bool> },
    /// Whether the files have changes that could not be read.
    Behind(bool),
}

#[derive(Clone, Copy, PartialEq, Eq)]
enum Cause {
    Signal,
    SettledChange,
    BusyFile,
    Retry,
}

#[derive(Clone)]
struct Reader {
    path: Arc<Path>,
    live: Arc<Environment>,
    candidate: Arc<Environment>,
}

impl Reader {
    fn read(&self, mut files: WatchedFiles, marked: &Marked) -> (Reading, WatchedFiles) {
        let (mut diagnostics, mut of_candidate) = Default::default();
        let file = File::read(&self.path, &self.live, &mut files, &mut diagnostics);
        marked.refuse_unfinished(&files, &mut diagnostics);
        let shadow = file.as_ref().and_then(|file| file.server_settings.shadow.as_deref());
        let candidate =
            shadow.map(|path| File::read(path, &self.candidate, &mut files, &mut of_candidate));
        if candidate.is_some() {
            marked.refuse_unfinished(&files, &mut of_candidate);
        }
        (
            Reading { file, diagnostics, candidate: candidate.map(|file| (file, of_candidate)) },
            files,
        )
    }

    /// The reading to report when a load panics.
    fn crashed(&self) -> Reading {
        let (mut reading, place) = (Reading::default(), self.path.display().to_string());
        reading
            .diagnostics
            .push(Location::new(place, 0).error("loading crashed", "report this as a bug"));
        reading
    }
}

/// The files that ended in `#END` while in use, including ones that have since been removed.
#[derive(Clone, Default)]
struct Marked(BTreeSet<PathBuf>);

impl Marked {
    fn add(&mut self, serving: &WatchedFiles) {
        if self.0.len() > MAX_MARKED {
            self.0.clear();
        }
        let marked = serving.contents().filter(|(_, content)| ends_in_mark(content) == Some(true));
        self.0.extend(marked.map(|(path, _)| path.clone()));
    }

    /// Reports files that used to end in `#END` and no longer do, since they may be half written.
    fn refuse_unfinished(&self, files: &WatchedFiles, diagnostics: &mut Diagnostics) {
        for (path, content) in files.contents() {
            if self.0.contains(path) && ends_in_mark(content) == Some(false) {
                diagnostics.push(Location::new(path.display().to_string(), 0).error(
                    "the file ended in `#END` and no longer does, so it may be half written",
                    "make `#END` its last line, or restart to do without it",
                ));
            }
        }
    }
}

/// Whether a file ends in `#END`. `None` for a folder or a missing path.
fn ends_in_mark(content: &Content) -> Option<bool> {
    let Content::File(bytes) = content else { return None };
    Some(has_end_mark(bytes))
}

pub struct Watcher {
    reader: Reader,
    events: mpsc::Sender<Event>,
    /// The files that the live configuration was read from.
    serving: Arc<WatchedFiles>,
    marked: Arc<Marked>,
    changes: Changes,
    /// When the current wait for files to settle began.
    waiting_since: Option<Instant>,
    /// The busy files for which the last reading fell back to the version in `serving`.
    held: BTreeSet<PathBuf>,
    is_behind: bool,
    /// The backoff before the next retry, after a failed reload.
    retry: Option<Duration>,
    /// When the last reading ended, and how long it took.
    last_reading: (Instant, Duration),
}

impl Watcher {
    /// Creates the watcher and makes the first reading, which it assumes will be served.
    pub async fn start(path: &Path, events: mpsc::Sender<Event>) -> (Self, Reading) {
        let reader = Reader {
            path: path.into(),
            live: Arc::new(Environment::of_process()),
            candidate: Arc::new(Environment::for_candidate()),
        };
        let own = reader.clone();
        let read = off_thread(move || own.read(WatchedFiles::default(), &Marked::default())).await;
        let (reading, files) = read.unwrap_or_else(|| (reader.crashed(), WatchedFiles::default()));
        let (mut changes, mut marked) = (Changes::default(), Marked::default());
        changes.watch(&files);
        marked.add(&files);
        let watcher = Self {
            reader,
            events,
            serving: Arc::new(files),
            marked: Arc::new(marked),
            changes,
            waiting_since: None,
            held: BTreeSet::new(),
            is_behind: false,
            retry: None,
            last_reading: (Instant::now(), Duration::ZERO),
        };
        (watcher, reading)
    }

    /// Reads the files when they have changed and settled, and at once when `asked` is notified.
    pub async fn run(mut self, asked: Arc<Notify>) {
        loop {
            let is_asked = timeout(POLL_INTERVAL, asked.notified()).await.is_ok();
            self.poll().await;
            if let Some(cause) = if is_asked { Some(Cause::Signal) } else { self.cause() } {
                self.reload(cause).await;
            }
            let since = self.waiting_since.take().unwrap_or_else(Instant::now);
            self.waiting_since = self.changes.is_pending().then_some(since);
            let is_overdue = self.waiting_since.is_some_and(|since| since.elapsed() > PATIENCE);
            if is_overdue && !self.is_behind {
                tracing::warn!(
                    "the files keep changing, so the previous configuration stays in use"
                );
            }
            self.report(is_overdue || !self.held.is_empty()).await;
        }
    }

    fn cause(&self) -> Option<Cause> {
        let (ended, took) = self.last_reading;
        let has_rested = |pause: Duration| ended.elapsed() >= pause.max(took * REST_FACTOR);
        if !self.changes.may_read() {
            None
        } else if self.changes.has_settled_change() {
            Some(Cause::SettledChange)
        } else if self.retry.is_some_and(has_rested) {
            Some(Cause::Retry)
        } else {
            (self.changes.is_pending() && has_rested(BUSY_INTERVAL)).then_some(Cause::BusyFile)
        }
    }

    /// Polls the files' metadata, and returns the paths that changed since the last poll.
    async fn poll(&mut self) -> Vec<PathBuf> {
        let paths = self.changes.paths();
        let poll = self.on_disk(move || Poll::of(paths)).await;
        poll.map(|poll| self.changes.note(poll)).unwrap_or_default()
    }

    async fn reload(&mut self, cause: Cause) {
        let (busy, serving) = (self.changes.busy(), self.serving.clone());
        let versions = self.on_disk(move || busy_files::whole_versions(&busy, &serving)).await;
        let Versions { contents, held } = versions.unwrap_or_default();

        let began = Instant::now();
        let files = WatchedFiles::for_reload(self.piped().chain(contents.clone()).collect());
        let (reader, marked) = (self.reader.clone(), self.marked.clone());
        let read = self.on_disk(move || reader.read(files, &marked)).await;
        let (reading, files) =
            read.unwrap_or_else(|| (self.reader.crashed(), WatchedFiles::clone(&self.serving)));
        self.last_reading = (Instant::now(), began.elapsed());

        // A newly seen file may be half written, unless a signal says that the writer has finished.
        if self.changes.watch(&files) && cause != Cause::Signal {
            sleep(SETTLE_TIME).await;
        }
        let changed = self.poll().await;
        if changed.iter().any(|path| !contents.contains_key(path)) {
            // A file changed while being read. A later poll reads again, once it has settled.
            return;
        }
        self.changes
            .finish(&files, |path| held.contains(path) || changed.iter().any(|one| one == path));
        self.hold(held, &files);
        self.waiting_since = None;

        let is_same = || files.contents().eq(self.serving.contents());
        if cause != Cause::BusyFile || self.retry.is_some() || !is_same() {
            self.load(reading, files, matches!(cause, Cause::Retry | Cause::BusyFile)).await;
        }
    }

    /// The contents read from pipes at startup, which cannot be read again.
    fn piped(&self) -> impl Iterator<Item = (PathBuf, Content)> {
        let paths = self.serving.stamps().zip(self.serving.contents());
        paths
            .filter(|((_, stamp), (_, content))| stamp.is_none() && **content != Content::Missing)
            .map(|(_, (path, content))| (path.clone(), content.clone()))
    }

    fn hold(&mut self, mut held: BTreeSet<PathBuf>, files: &WatchedFiles) {
        held.retain(|path| files.content(path).is_some());
        for path in held.difference(&self.held) {
            tracing::warn!(
                location = %path.display(),
                remedy = "replace it by a rename, or make `#END` its last line",
                "a file is being written without a pause, so its changes are left out"
            );
        }
        self.held = held;
    }

    async fn load(&mut self, reading: Reading, files: WatchedFiles, is_repeat: bool) {
        let (began, (loaded, outcome)) = (Instant::now(), oneshot::channel());
        let _ =
            self.events.send(Event::Read { reading: Box::new(reading), is_repeat, loaded }).await;
        if outcome.await.unwrap_or(false) {
            Arc::make_mut(&mut self.marked).add(&files);
            (self.serving, self.retry) = (Arc::new(files), None);
        } else {
            // Retry every failure, since transient errors cannot be told from permanent ones.
            let earlier = self.retry.filter(|_| is_repeat);
            self.retry = Some(earlier.map_or(FIRST_RETRY, |pause| LONGEST_RETRY.min(pause * 2)));
        }
        self.last_reading = (Instant::now(), self.last_reading.1 + began.elapsed());
    }

    /// Runs blocking file I/O. After `PATIENCE` it reports the node as stale but keeps waiting,
    /// since a hung thread cannot be cancelled.
    async fn on_disk<T: Send + 'static>(
        &mut self,
        work: impl FnOnce() -> T + Send + 'static,
    ) -> Option<T> {
        let mut work = pin!(off_thread(work));
        if let Ok(done) = timeout(PATIENCE, &mut work).await {
            return done;
        }
        tracing::warn!("reading the files takes long; the previous configuration stays in use");
        self.report(true).await;
        work.await
    }

    async fn report(&mut self, is_behind: bool) {
        if std::mem::replace(&mut self.is_behind, is_behind) != is_behind {
            let _ = self.events.send(Event::Behind(is_behind)).await;
        }
    }
}
