//! The embedded store: a redb file, which only one process can have open.

mod error;
mod file;
mod tables;

pub use file::was_used;

use super::version::{ROLLED_BACK, new_id};
use super::{Change, Contents, ObjectStore, StoreError, StoreVersion, WatchEvent, Write};
use crate::base::cache::lock;
use crate::model::logouts::{Batch, Logouts};
use error::Fault;
use file::{FileMetadata, Opened, Sidecar};
use redb::Database;
use std::io::ErrorKind;
use std::path::{Path, PathBuf};
use std::sync::{Arc, Mutex};
use std::time::Duration;
use tokio::sync::mpsc;

/// How often a server checks that nothing else changed the file. It also checks before each write.
const CHECK_INTERVAL: Duration = Duration::from_secs(1);
const RESTORE: &str = "if it is damaged, move it away, and restore it with `ezauthz admin import` or start afresh with `ezauthz admin reset`";

pub struct Embedded {
    path: Arc<Path>,
    state: Arc<Mutex<State>>,
}

struct State {
    path: Arc<Path>,
    /// The open database. A failure closes it, because redb accepts no writes after a failed one.
    opened: Option<Opened>,
    /// The version that this server last read or wrote.
    known: Option<StoreVersion>,
    /// The sidecar contents that this process last wrote, or tried to.
    sidecar: Option<Sidecar>,
    /// How many times this server has opened the file. After a reopen, the contents may differ.
    openings: u64,
    /// A file that failed the check against `known`, and why. It is left closed, so that an import
    /// can open it.
    refused: Option<(FileMetadata, StoreError)>,
}

impl State {
    /// Opens whichever store is at the path, without checking its identity. For CLI commands.
    fn open(&mut self) -> Result<Opened, Fault> {
        if let Some(opened) = self.opened.take().filter(Opened::is_untouched) {
            return Ok(opened);
        }
        let gone = |how| {
            Fault::Ours(StoreError::Gone(format!(
                "there is no store at {}: the file is {how}; put it back, restore it with `ezauthz admin import`, or start afresh with `ezauthz admin reset`",
                self.path.display()
            )))
        };
        match self.path.metadata() {
            Err(error) if error.kind() == ErrorKind::NotFound => return Err(gone("missing")),
            Ok(found) if found.len() == 0 => return Err(gone("empty")),
            _ => {}
        }
        let opened = Opened::open(&self.path)?;
        tables::check(&opened.database, &self.path)?;
        opened.narrow_mode();
        Ok(opened)
    }

    /// Opens the store for a server. Accepts only the store that was here before, and creates one
    /// if there never was any.
    fn open_own(&mut self) -> Result<Opened, Fault> {
        if let Some(opened) = self.opened.take().filter(Opened::is_untouched) {
            return Ok(opened);
        }
        let (path, now) = (self.path.clone(), FileMetadata::at(&self.path));
        if let Some((_, refusal)) = self.refused.as_ref().filter(|(file, _)| Some(*file) == now) {
            return Err(Fault::Ours(refusal.clone()));
        }
        if self.known.is_none() && !path.try_exists()? && !file::id_path(&path).try_exists()? {
            file::create(&path, false, |database| tables::identify(database, new_id()))?;
            tracing::info!(path = %path.display(), "made a new store");
        }
        let mut opened = self.open()?;
        let version = tables::version(&opened.database)?;
        let commits = tables::commits(&opened.database)?;
        if let Some(refusal) = self.distrust(&version, commits).map(StoreError::Unusable) {
            drop(opened);
            // Cache the refusal only with `known`. Otherwise the fix may be to remove the sidecar,
            // which leaves this file unchanged.
            let file = FileMetadata::at(&path).filter(|_| self.known.is_some());
            self.refused = file.map(|file| (file, refusal.clone()));
            return Err(Fault::Ours(refusal));
        }
        let id = version.id.unwrap_or_else(new_id);
        if version.id.is_none() {
            tables::identify(&opened.database, id)?;
            opened.note_own_writes();
        }
        self.openings += 1;
        self.known = Some(StoreVersion { id: Some(id), ..version });
        Ok(opened)
    }

    fn distrust(&self, version: &StoreVersion, commits: u64) -> Option<String> {
        let path = self.path.display();
        if let Some(known) = &self.known {
            return Some(version.loss_since(known)?.describe(format_args!("the store {path}")));
        }
        let cause = match Sidecar::read(&self.path)? {
            sidecar if Some(sidecar.id) != version.id => "is not the store that was there before",
            sidecar if sidecar.commits > commits => ROLLED_BACK,
            _ => return None,
        };
        Some(format!(
            "{path} {cause}; put the right file back, restore it with `ezauthz admin import --replace`, or remove {path}.id to accept this one"
        ))
    }

    /// Writes the sidecar. Failure is not fatal, since the store may be the only writable file in
    /// its folder.
    fn write_sidecar(&mut self, sidecar: Sidecar) {
        let earlier = self.sidecar.replace(sidecar);
        // Sync if the old sidecar has another id or a higher count: if it survived a crash, this
        // store would be refused.
        let is_new = earlier.is_none_or(|it| it.id != sidecar.id || it.commits > sidecar.commits);
        if earlier != Some(sidecar)
            && let Err(error) = sidecar.write(&self.path, is_new)
            && is_new
        {
            let path = file::id_path(&self.path);
            tracing::warn!(%error, path = %path.display(), "cannot note the store's id, so its loss would look like a first start");
        }
    }

    fn work_on<T>(
        &mut self,
        mut opened: Opened,
        work: impl FnOnce(&Database) -> Result<T, Fault>,
    ) -> Result<T, Fault> {
        let result = work(&opened.database)?;
        if !opened.note_own_writes() {
            let message = format!("{} was replaced or removed just now", self.path.display());
            return Err(Fault::Ours(StoreError::Unavailable(message)));
        }
        self.opened = Some(opened);
        Ok(result)
    }

    fn serve<T>(&mut self, work: impl FnOnce(&Database) -> Result<T, Fault>) -> Result<T, Fault> {
        let opened = self.open_own()?;
        let work = |database: &Database| Ok((work(database)?, tables::commits(database)?));
        let (result, commits) = self.work_on(opened, work)?;
        if let Some(id) = self.known.as_ref().and_then(|known| known.id) {
            self.write_sidecar(Sidecar { id, commits });
        }
        Ok(result)
    }

    fn replace(&mut self, all: &[Change]) -> Result<(), Fault> {
        let (opened, version) = match self.open() {
            Ok(opened) => {
                tables::version(&opened.database).map(|version| (Some(opened), version))?
            }
            Err(Fault::Ours(StoreError::Gone(_))) => (None, StoreVersion::default()),
            Err(fault) => return Err(fault),
        };
        let noted = Sidecar::read(&self.path).map(|sidecar| sidecar.id);
        let id = noted.or(version.id).unwrap_or_else(new_id);
        let mut commits = 0;
        let fill = |database: &Database| {
            tables::replace(database, id, version.next_import(), all)?;
            tables::commits(database).map(|count| commits = count)
        };
        match opened {
            Some(opened) => self.work_on(opened, fill)?,
            None => file::create(&self.path, true, fill)?,
        }
        self.write_sidecar(Sidecar { id, commits });
        Ok(())
    }
}

impl Embedded {
    pub fn new(path: PathBuf) -> Self {
        let path: Arc<Path> = path.into();
        let state = State {
            path: path.clone(),
            opened: None,
            known: None,
            sidecar: None,
            openings: 0,
            refused: None,
        };
        Self { path, state: Arc::new(state.into()) }
    }

    async fn with<T: Send + 'static>(
        &self,
        work: impl FnOnce(&mut State) -> Result<T, Fault> + Send + 'static,
    ) -> Result<T, StoreError> {
        let state = self.state.clone();
        let done = tokio::task::spawn_blocking(move || work(&mut lock(&state)));
        let (cause, remedy) = match done.await {
            Ok(Ok(result)) => return Ok(result),
            Ok(Err(Fault::Ours(error))) => return Err(error),
            Ok(Err(Fault::Redb(redb::Error::DatabaseAlreadyOpen))) => (
                "another process has it open".to_owned(),
                "stop that server, ask it with `--server` for an export, or share objects through `admin.store.etcd`",
            ),
            Ok(Err(Fault::Redb(redb::Error::Io(error))))
                if ![ErrorKind::InvalidData, ErrorKind::UnexpectedEof].contains(&error.kind()) =>
            {
                (error.to_string(), "`admin.store.path` needs a writable folder with free space")
            }
            Ok(Err(Fault::Redb(error))) => (error.to_string(), RESTORE),
            Err(_) => ("reading it crashed".to_owned(), RESTORE),
        };
        let path = self.path.display();
        Err(StoreError::Unusable(format!("cannot use the store {path}: {cause}; {remedy}")))
    }

    async fn send_events(&self, events: &mpsc::Sender<WatchEvent>) -> Result<(), StoreError> {
        let read = |state: &mut State| Ok((state.serve(tables::read)?, state.openings));
        let (contents, openings) = self.with(read).await?;
        let _ = events.send(WatchEvent::Whole(contents)).await;
        let check = |state: &mut State| state.serve(|_| Ok(())).map(|()| state.openings);
        while self.with(check).await? == openings {
            tokio::time::sleep(CHECK_INTERVAL).await;
        }
        Ok(())
    }
}

#[async_trait::async_trait]
impl ObjectStore for Embedded {
    async fn read(&self) -> Result<Contents, StoreError> {
        self.with(|state| state.open().and_then(|opened| state.work_on(opened, tables::read))).await
    }

    async fn latest(&self, _: &Contents) -> Result<Option<u64>, StoreError> {
        self.with(|state| state.serve(|_| Ok(None))).await
    }

    async fn commit(&self, known: &Contents, changes: &[Change]) -> Result<Write, StoreError> {
        let (known, changes) = (known.version.clone(), changes.to_vec());
        let commit = move |state: &mut State| {
            if state.serve(tables::version)? != known {
                return Err(Fault::Ours(StoreError::Conflict));
            }
            state.serve(|database| tables::write(database, &changes))?;
            let version = StoreVersion { writes: known.writes + 1, ..known };
            state.known = Some(version.clone());
            Ok(Write { revision: version.writes, changes, version })
        };
        self.with(commit).await
    }

    async fn replace(&self, contents: &Contents) -> Result<(), StoreError> {
        let all = contents.as_changes();
        self.with(move |state| state.replace(&all)).await
    }

    /// Uses `State::known` instead of the argument, since saving a logout may be the first
    /// operation to find a replaced file.
    async fn watch(&self, _: &Contents, events: &mpsc::Sender<WatchEvent>) -> StoreError {
        let changed =
            || StoreError::Unavailable("the file has changed, so it is read again".to_owned());
        self.send_events(events).await.err().unwrap_or_else(changed)
    }

    async fn read_logouts(&self, logouts: &Logouts) -> Result<(), StoreError> {
        self.with(|state| state.serve(tables::read_logouts))
            .await
            .map(|all| logouts.reconcile(&all))
    }

    async fn add_logouts(&self, batch: &Batch) -> Result<(), StoreError> {
        let (added, floor) = (batch.added.clone(), batch.floor);
        self.with(move |state| state.serve(|database| tables::add_logouts(database, &added, floor)))
            .await
    }

    /// No other node shares this file, but a replacement may lack logouts, so compare after a
    /// reopen.
    async fn watch_logouts(&self, logouts: &Logouts) -> StoreError {
        let mut compared = 0;
        loop {
            tokio::time::sleep(CHECK_INTERVAL).await;
            let openings = self.with(|state| Ok(state.openings)).await.unwrap_or(compared);
            if openings != compared {
                match self.read_logouts(logouts).await {
                    Ok(()) => compared = openings,
                    Err(fault) => return fault,
                }
            }
        }
    }
}
