//! The files as a source: polls them, and reads them when they have changed and settled.

mod busy_files;
mod changes;

use super::update::{ParsedFile, ParsedFiles, Update};
use crate::base::diagnostic::{Diagnostics, Location};
use crate::config::file::File;
use crate::config::file::watched_files::{Content, has_end_mark};
use crate::config::{Environment, WatchedFiles};
use crate::control::blocking::{crashed, off_thread};
use busy_files::Versions;
use changes::{Changes, Poll, SETTLE_TIME};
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
const STALE_AFTER: Duration = Duration::from_secs(10);
/// The most paths that `EndMarked` keeps before it forgets those no longer in use.
const MAX_MARKED: usize = 10_000;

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
    fn read(&self, mut files: WatchedFiles, marked: &EndMarked) -> (ParsedFiles, WatchedFiles) {
        let mut parse = |path: &Path, environment: &Arc<Environment>| {
            let mut diagnostics = Diagnostics::default();
            let file = File::read(path, environment, &mut files, &mut diagnostics);
            marked.refuse_unfinished(&files, &mut diagnostics);
            ParsedFile { file, diagnostics }
        };
        let live = parse(&self.path, &self.live);
        let shadow = live.file.as_ref().and_then(|file| file.server_settings.shadow.as_deref());
        let candidate = shadow.map(|path| parse(path, &self.candidate));
        (ParsedFiles { live, candidate }, files)
    }

    /// What to report when `read` panics.
    fn crashed(&self) -> ParsedFiles {
        let live = ParsedFile { file: None, diagnostics: crashed(&self.path) };
        ParsedFiles { live, candidate: None }
    }
}

/// The files that ended in `#END` while in use, including ones that have since been removed.
#[derive(Clone, Default)]
struct EndMarked(BTreeSet<PathBuf>);

impl EndMarked {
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
                diagnostics.push(Location::file(path).error(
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

struct Timing {
    ended: Instant,
    took: Duration,
}

pub struct Watcher {
    reader: Reader,
    updates: mpsc::Sender<Update>,
    /// The files that the live configuration was read from.
    serving: Arc<WatchedFiles>,
    marked: Arc<EndMarked>,
    changes: Changes,
    /// When the current wait for files to settle began.
    waiting_since: Option<Instant>,
    /// The busy files for which the last read fell back to the version in `serving`.
    held: BTreeSet<PathBuf>,
    is_behind: bool,
    /// The backoff before the next retry, after a failed reload.
    retry: Option<Duration>,
    last_read: Timing,
}

impl Watcher {
    /// Creates the watcher and reads the files once. It assumes that they will be served.
    pub async fn open(path: &Path, updates: mpsc::Sender<Update>) -> (Self, ParsedFiles) {
        let reader = Reader {
            path: path.into(),
            live: Arc::new(Environment::of_server()),
            candidate: Arc::new(Environment::for_candidate()),
        };
        let own = reader.clone();
        let read =
            off_thread(move || own.read(WatchedFiles::default(), &EndMarked::default())).await;
        let (parsed, files) = read.unwrap_or_else(|| (reader.crashed(), WatchedFiles::default()));
        let (mut changes, mut marked) = (Changes::default(), EndMarked::default());
        changes.watch(&files);
        marked.add(&files);
        let watcher = Self {
            reader,
            updates,
            serving: Arc::new(files),
            marked: Arc::new(marked),
            changes,
            waiting_since: None,
            held: BTreeSet::new(),
            is_behind: false,
            retry: None,
            last_read: Timing { ended: Instant::now(), took: Duration::ZERO },
        };
        (watcher, parsed)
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
            let is_overdue = self.waiting_since.is_some_and(|since| since.elapsed() > STALE_AFTER);
            if is_overdue && !self.is_behind {
                tracing::warn!(
                    "the files keep changing, so the previous configuration stays in use"
                );
            }
            self.report(is_overdue || !self.held.is_empty()).await;
        }
    }

    fn cause(&self) -> Option<Cause> {
        let Timing { ended, took } = self.last_read;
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
        let (parsed, files) =
            read.unwrap_or_else(|| (self.reader.crashed(), WatchedFiles::clone(&self.serving)));
        self.last_read = Timing { ended: Instant::now(), took: began.elapsed() };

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
            self.send(parsed, files, matches!(cause, Cause::Retry | Cause::BusyFile)).await;
        }
    }

    /// The contents read from pipes at startup, which cannot be read again.
    fn piped(&self) -> impl Iterator<Item = (PathBuf, Content)> {
        let paths = self.serving.metadata().zip(self.serving.contents());
        paths
            .filter(|((_, metadata), (_, content))| {
                metadata.is_none() && **content != Content::Missing
            })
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

    async fn send(&mut self, parsed: ParsedFiles, files: WatchedFiles, is_repeat: bool) {
        let (began, (accepted, outcome)) = (Instant::now(), oneshot::channel());
        let _ = self
            .updates
            .send(Update::Files { parsed: Box::new(parsed), is_repeat, accepted })
            .await;
        if outcome.await.unwrap_or(false) {
            Arc::make_mut(&mut self.marked).add(&files);
            (self.serving, self.retry) = (Arc::new(files), None);
        } else {
            // Retry every failure, since transient errors cannot be told from permanent ones.
            let earlier = self.retry.filter(|_| is_repeat);
            self.retry = Some(earlier.map_or(FIRST_RETRY, |pause| LONGEST_RETRY.min(pause * 2)));
        }
        self.last_read =
            Timing { ended: Instant::now(), took: self.last_read.took + began.elapsed() };
    }

    /// Runs blocking file I/O. After `STALE_AFTER` it reports the node as stale but keeps waiting,
    /// since a hung thread cannot be cancelled.
    async fn on_disk<T: Send + 'static>(
        &mut self,
        work: impl FnOnce() -> T + Send + 'static,
    ) -> Option<T> {
        let mut work = pin!(off_thread(work));
        if let Ok(done) = timeout(STALE_AFTER, &mut work).await {
            return done;
        }
        tracing::warn!("reading the files takes long; the previous configuration stays in use");
        self.report(true).await;
        work.await
    }

    async fn report(&mut self, is_behind: bool) {
        if std::mem::replace(&mut self.is_behind, is_behind) != is_behind {
            let _ = self.updates.send(Update::FilesBehind(is_behind)).await;
        }
    }
}
