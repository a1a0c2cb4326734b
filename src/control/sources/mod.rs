//! Where the configuration comes from. Each source is watched by a task of its own, which compiles
//! nothing, so that a source that hangs holds up no other.
//!
//! A new source is a file here, an entry in the list in [`Sources::open`], and an [`Update`].

mod files;
mod store;
mod update;

pub use store::StoreReplica;
pub use update::{ParsedFile, ParsedFiles, Update};

use crate::config::file::File;
use crate::store::StoreError;
use futures_util::future::BoxFuture;
use std::path::Path;
use std::sync::Arc;
use tokio::sync::{Notify, mpsc};
use tokio::task::JoinSet;

pub struct Sources {
    /// The read-only sources, until they are started. Each sends to `updates`.
    watchers: Vec<BoxFuture<'static, ()>>,
    updates: mpsc::Receiver<Update>,
    /// The store's watch has a channel of its own, because a write must catch up with that one
    /// source, and be committed before any other update is applied.
    pub store: Option<StoreReplica>,
}

impl Sources {
    /// Reads the files for the first time. `reload` makes them be read again at once.
    pub async fn open(path: &Path, reload: Arc<Notify>) -> (Self, ParsedFiles) {
        let (sender, updates) = mpsc::channel(1);
        let (files, parsed) = files::Watcher::open(path, sender).await;
        (Self { watchers: vec![Box::pin(files.run(reload))], updates, store: None }, parsed)
    }

    /// Starts the watchers. They run until the result is dropped.
    pub fn start(&mut self) -> JoinSet<()> {
        self.watchers.drain(..).collect()
    }

    /// Waits for an update from any source. Cancel-safe.
    pub async fn next(&mut self) -> Update {
        let stored = async {
            match &mut self.store {
                Some(store) => store.next_change().await,
                None => std::future::pending().await,
            }
        };
        tokio::select! {
            contents = stored => Update::Store(contents),
            Some(update) = self.updates.recv() => update,
        }
    }

    /// Opens or reconnects the store that a file configures. A newly opened one is returned, for
    /// the caller to put in `store` once it has accepted the file.
    pub async fn connect(
        &mut self,
        file: &File,
        wait_for_store: bool,
    ) -> Result<Option<StoreReplica>, StoreError> {
        let logouts = &file.environment.resources.logouts;
        match (&mut self.store, &file.server_settings.store) {
            (None, None) => Ok(None),
            (None, Some(config)) => {
                StoreReplica::open(config, logouts, wait_for_store).await.map(Some)
            }
            (Some(store), Some(config)) if store.config == *config => Ok(None),
            (Some(store), Some(config)) if store.config.is_same_store(config) => {
                store.reconnect(config, logouts).map(|()| None)
            }
            (Some(_), _) => {
                let message = "`admin.store` has changed; restart to change the store";
                Err(StoreError::Unusable(message.to_owned()))
            }
        }
    }
}
