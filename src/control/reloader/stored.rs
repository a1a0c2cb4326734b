//! The reloader's store operations: opening the store, applying its changes and writing to it.

use super::serving::log_unfit;
use super::{Reloader, Sources, off_thread};
use crate::base::diagnostic::Diagnostics;
use crate::base::telemetry::metrics;
use crate::config::file::File;
use crate::control::store_sync::StoreReplica;
use crate::control::writer::{AdminError, Plan, WriteResult};
use crate::store::StoreError;
use std::time::Duration;
use tokio::time::Instant;

/// How long a write may take to queue on this node and to retry conflicts with other nodes.
const WRITE_LIMIT: Duration = Duration::from_secs(30);

impl Sources {
    /// Opens or reconnects the file's store. Returns the store replica only if it is newly opened.
    pub(super) async fn connect(
        &mut self,
        file: &File,
        is_start: bool,
    ) -> Result<Option<StoreReplica>, StoreError> {
        match (&mut self.link, &file.server_settings.store) {
            (None, None) => Ok(None),
            (None, Some(location)) => StoreReplica::open(location, is_start).await.map(Some),
            (Some(link), Some(location)) if link.location == *location => Ok(None),
            (Some(link), Some(location)) if link.location.is_same_store(location) => {
                link.relocate(location).map(|()| None)
            }
            (Some(_), _) => {
                let message = "`admin.store` has changed; restart to change the store";
                Err(StoreError::Unusable(message.to_owned()))
            }
        }
    }
}

impl Reloader {
    /// Compiles and publishes what other nodes have written, if anything.
    pub(super) async fn follow_store(&mut self) {
        let link = self.sources.link.as_mut().filter(|link| link.has_news);
        let Some((link, serving)) = link.zip(self.serving.clone()) else { return };
        link.has_news = false;
        let (stored, live) = (link.contents.clone(), serving.live.clone());
        let contents = stored.clone();
        let Some(next) = off_thread(move || live.with(contents, &mut Diagnostics::default())).await
        else {
            metrics::all().reload("store", false);
            self.is_stale = [self.is_stale[0], true];
            let found = self.sources.error("loading crashed", "report this as a bug");
            return self.refuse(&found, "the previous stored objects stay in use");
        };
        metrics::all().reload("store", !log_unfit(next.unfit(), serving.live.unfit()));
        self.publish(serving.followed_by(next, stored).await, true).await;
    }

    pub(super) async fn write(
        &mut self,
        plan: Plan,
        asked: Instant,
    ) -> Result<WriteResult, AdminError> {
        let no_store = || AdminError::bad("this node has no store; set `admin.key`");
        while asked.elapsed() < WRITE_LIMIT {
            let link = self.sources.link.as_mut().ok_or_else(no_store)?;
            link.catch_up(asked).await.map_err(AdminError::Store)?;
            self.follow_store().await;
            let (view, plan) = (self.editor.view().ok_or_else(no_store)?, plan.clone());
            let checked = off_thread(move || {
                let (changes, mut diagnostics) = (plan(&view)?, Diagnostics::default());
                let stored = view.stored.after(view.stored.revision + 1, &changes);
                let next = view.compiled.with(stored, &mut diagnostics);
                next.unfit().check_write(view.compiled.unfit(), &changes, &mut diagnostics);
                if diagnostics.has_errors() {
                    return Err(AdminError::Invalid(diagnostics));
                }
                Ok((changes, view.stored, next, diagnostics))
            });
            let crashed = || {
                AdminError::Invalid(self.sources.error("loading crashed", "report this as a bug"))
            };
            let (changes, before, next, warnings) = checked.await.ok_or_else(crashed)??;
            let (link, serving) =
                self.sources.link.as_mut().zip(self.serving.clone()).ok_or_else(no_store)?;
            match link.commit(&changes).await {
                // Jitter, so that no node starves the others.
                Err(StoreError::Conflict) => {
                    tokio::time::sleep(Duration::from_millis(fastrand::u64(..3))).await
                }
                Err(error) => return Err(AdminError::Store(error)),
                Ok(()) => {
                    let after = link.contents.clone();
                    self.publish(serving.followed_by(next, after.clone()).await, true).await;
                    return Ok(WriteResult { changes, before, after, warnings });
                }
            }
        }
        Err(AdminError::busy())
    }
}
