//! The reloader, which keeps the snapshot up to date with its sources, and makes the Admin API's
//! writes. One task applies every change, so that no update is lost to a race.

use super::blocking::{crashed, off_thread};
use super::flushes::Flushes;
use super::load::load;
use super::proposal::{Proposals, Proposer};
use super::serving::{SECRETS_WAIT, Serving, log, log_broken};
use super::sources::{ParsedFiles, Sources, StoreReplica, Update};
use super::writer::{AdminError, Job, Plan, Reloads, View, WriteResult, Writer};
use crate::base::format::time::Timestamp;

use crate::base::diagnostic::{Diagnostics, Severity};
use crate::base::telemetry::metrics;

use crate::config::Snapshot;
use crate::store::{Contents, StoreError};
use std::path::{Path, PathBuf};
use std::sync::Arc;
use std::time::Duration;
use tokio::sync::{Notify, mpsc, watch};
use tokio::time::Instant;

/// How long a write may take to queue on this node and to retry conflicts with other nodes.
const WRITE_LIMIT: Duration = Duration::from_secs(30);

pub struct Reloader {
    /// The configuration file.
    path: PathBuf,
    sources: Sources,
    /// The base for the next edit. Kept only if there is a store.
    serving: Option<Serving>,
    reloads: Reloads,
    /// Whether the latest stored objects were refused, in whole or in part.
    store_refused: bool,
    /// The flushes that this node has made, or that came before it started.
    flushed: Flushes,
    current: watch::Sender<Arc<Snapshot>>,
    views: watch::Sender<Option<View>>,
    writer: Writer,
    jobs: mpsc::Receiver<Job>,
    proposer: Proposer,
}

impl Reloader {
    /// Loads the first snapshot, or returns its errors. Waits while etcd is unavailable. Once the
    /// reloader runs, notifying `reload` makes it read the files at once.
    pub async fn start(path: &Path, reload: Arc<Notify>) -> Result<Self, Diagnostics> {
        let (mut sources, parsed) = Sources::open(path, reload).await;
        let (serving, warnings) = load(path, &mut sources, parsed, None).await?;
        let snapshot = serving.activate(false).await.ok_or_else(|| warnings.clone())?;
        log(&warnings);
        let (current, views) = (watch::Sender::new(Arc::new(snapshot)), watch::Sender::new(None));
        let (writer, jobs) = Writer::new(views.subscribe());
        let flushed =
            sources.store.as_ref().map(|it| Flushes::of(&it.contents)).unwrap_or_default();
        let mut reloader = Self {
            path: path.to_owned(),
            sources,
            serving: None,
            reloads: Reloads {
                loaded: Timestamp::now(),
                failed: None,
                error: None,
                files_behind: false,
            },
            store_refused: false,
            flushed,
            current,
            views,
            writer,
            jobs,
            proposer: Proposer::default(),
        };
        reloader.keep(serving);
        Ok(reloader)
    }

    pub fn snapshots(&self) -> watch::Receiver<Arc<Snapshot>> {
        self.current.subscribe()
    }

    pub fn writer(&self) -> Writer {
        self.writer.clone()
    }

    /// The changes that are about to take effect. From now on, each waits for its answer.
    pub fn proposals(&mut self, has_child_envoy: bool) -> Proposals {
        self.proposer.connect(has_child_envoy)
    }

    /// Applies the sources' updates and the writer's writes, one at a time.
    pub async fn run(mut self) {
        let _watchers = self.sources.start();
        loop {
            tokio::select! {
                update = self.sources.next() => self.apply(update).await,
                Some(Job { plan, asked, reply }) = self.jobs.recv() => if !reply.is_closed() {
                    let _ = reply.send(self.write(plan, asked).await);
                    // A failed write may still have received changes, or found the store lost.
                    self.follow_store().await;
                },
            }
        }
    }

    async fn apply(&mut self, update: Update) {
        match update {
            Update::Files { parsed, is_repeat, accepted } => {
                let _ = accepted.send(self.apply_files(*parsed, is_repeat).await);
            }
            Update::FilesBehind(is_behind) => {
                self.reloads.files_behind = is_behind;
                self.show();
            }
            Update::Store(stored) => self.apply_stored(stored).await,
        }
    }

    /// Returns whether `parsed` is now being served.
    async fn apply_files(&mut self, parsed: ParsedFiles, is_repeat: bool) -> bool {
        let current = self.current.borrow().clone();
        let loaded = load(&self.path, &mut self.sources, parsed, Some(&current)).await;
        let loaded = match loaded {
            Ok((serving, warnings)) => self
                .proposer
                .propose(&serving.live)
                .await
                .map(|verdict| (serving, warnings, verdict)),
            Err(errors) => Err(errors),
        };
        let errors = loaded.as_ref().err().map(Diagnostics::in_one_line);
        if is_repeat && errors.is_some() && errors == self.reloads.error {
            return false;
        }
        match errors {
            None => (self.reloads.loaded, self.reloads.failed) = (Timestamp::now(), None),
            Some(_) => self.reloads.failed = Some(Timestamp::now()),
        }
        self.reloads.error = errors;
        metrics::all().reload("file", loaded.is_ok());
        match loaded {
            Ok((serving, warnings, _verdict)) => {
                self.publish(serving, false).await;
                log(&warnings);
                tracing::info!("reloaded the configuration");
            }
            Err(errors) => {
                self.refuse(&errors, "reload failed; the previous configuration stays in use")
            }
        }
        self.reloads.error.is_none()
    }

    async fn apply_stored(&mut self, stored: Contents) {
        let Some(serving) = self.serving.clone() else { return };
        let (contents, live) = (stored.clone(), serving.live.clone());
        let Some(next) = off_thread(move || live.with(contents, &mut Diagnostics::default())).await
        else {
            metrics::all().reload("store", false);
            self.store_refused = true;
            return self.refuse(&crashed(&self.path), "the previous stored objects stay in use");
        };
        metrics::all().reload("store", !log_broken(next.broken(), serving.live.broken()));
        let _verdict = self.proposer.announce(&next).await;
        self.publish(serving.followed_by(next, stored).await, true).await;
    }

    /// Applies the changes that the store's replica has received during a write, if any.
    async fn follow_store(&mut self) {
        if let Some(stored) = self.sources.store.as_mut().and_then(StoreReplica::take_change) {
            self.apply_stored(stored).await;
        }
    }

    async fn write(&mut self, plan: Plan, asked: Instant) -> Result<WriteResult, AdminError> {
        let no_store = || AdminError::bad("this node has no store; set `admin.key`");
        while asked.elapsed() < WRITE_LIMIT {
            let store = self.sources.store.as_mut().ok_or_else(no_store)?;
            store.catch_up(asked).await.map_err(AdminError::Store)?;
            self.follow_store().await;
            let (view, plan) = (self.writer.view().ok_or_else(no_store)?, plan.clone());
            let checked = off_thread(move || {
                let (changes, mut diagnostics) = (plan(&view)?, Diagnostics::default());
                let stored = view.stored.after(view.stored.revision + 1, &changes);
                let next = view.compiled.with(stored, &mut diagnostics);
                next.broken().check_write(view.compiled.broken(), &changes, &mut diagnostics);
                if diagnostics.has_errors() {
                    return Err(AdminError::Invalid(diagnostics));
                }
                Ok((changes, view.stored, next, diagnostics))
            });
            let (changes, before, next, warnings) =
                checked.await.ok_or_else(|| AdminError::Invalid(crashed(&self.path)))??;
            let _verdict = self.proposer.propose(&next).await.map_err(AdminError::Invalid)?;
            let (store, serving) =
                self.sources.store.as_mut().zip(self.serving.clone()).ok_or_else(no_store)?;
            match store.commit(&changes).await {
                // Jitter, so that no node starves the others.
                Err(StoreError::Conflict) => {
                    tokio::time::sleep(Duration::from_millis(fastrand::u64(..3))).await
                }
                Err(error) => return Err(AdminError::Store(error)),
                Ok(()) => {
                    let after = store.contents.clone();
                    self.publish(serving.followed_by(next, after.clone()).await, true).await;
                    return Ok(WriteResult { changes, before, after, warnings });
                }
            }
        }
        Err(AdminError::Busy)
    }

    async fn publish(&mut self, serving: Serving, is_edit: bool) {
        if let Some(snapshot) = serving.activate(is_edit).await {
            // Publish the view first: this snapshot may turn on the Admin API, which needs one.
            self.keep(serving);
            let snapshot = Arc::new(snapshot);
            self.current.send_replace(snapshot.clone());
            self.flush(&snapshot).await;
        }
    }

    /// Makes the flushes that are new in the store.
    async fn flush(&mut self, snapshot: &Snapshot) {
        let Some(store) = &self.sources.store else { return };
        let earlier = std::mem::replace(&mut self.flushed, Flushes::of(&store.contents));
        let names = self.flushed.since(&earlier);
        for name in &names {
            snapshot.platform.resources.flush(snapshot.router.variable_policy(), *name);
        }
        if names.contains(&None) {
            snapshot.secrets.refresh(false, SECRETS_WAIT).await;
        }
        for variable in names {
            metrics::all().flushes.inc();
            tracing::info!(variable, "flushed cached values");
        }
    }

    /// Keeps `serving` as the base for edits. Without a store it is dropped, since it holds the
    /// file's text, which may be large.
    fn keep(&mut self, serving: Serving) {
        self.store_refused = serving.live.broken().count() > 0;
        self.serving = Some(serving).filter(|_| self.sources.store.is_some());
        self.show();
    }

    /// Updates the Admin API's view, and the `config_stale` gauge.
    fn show(&self) {
        let view =
            self.serving.as_ref().zip(self.sources.store.as_ref()).map(|(serving, store)| View {
                compiled: serving.live.clone(),
                stored: store.contents.clone(),
                reloads: self.reloads.clone(),
                store_fault: store.faults(),
            });
        self.views.send_replace(view);
        let is_stale =
            self.reloads.error.is_some() || self.reloads.files_behind || self.store_refused;
        metrics::all().config_stale.set(is_stale.into());
    }

    fn refuse(&self, diagnostics: &Diagnostics, message: &str) {
        self.show();
        log(diagnostics);
        tracing::error!(errors = diagnostics.count(Severity::Error), "{message}");
    }
}
