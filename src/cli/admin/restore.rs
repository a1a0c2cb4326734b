//! `ezauthz admin import` and `reset`: replace all of the store's objects.

use super::store::{objects, open};
use crate::cli::configuration::read_export;
use crate::cli::output::{BAD_CONFIGURATION, counted, say};
use crate::config::{self, Environment, revocations};
use crate::store::{Change, Collection, Contents, ObjectStore, StoreError};
use anyhow::{Result, bail};
use std::path::Path;
use std::process::ExitCode;
use std::time::SystemTime;

pub async fn import(path: &Path, input: &Path, may_discard: bool) -> Result<ExitCode> {
    let Some(store) = open(path)? else { return Ok(BAD_CONFIGURATION.into()) };
    let contents = read_export(input)?;
    let loaded = config::load(path, Environment::of_process(), Some(contents.clone()));
    if loaded.diagnostics.has_errors() {
        eprint!("{}", loaded.diagnostics);
        return Ok(BAD_CONFIGURATION.into());
    }
    let kept = in_force(&held(&*store, may_discard).await?, &contents);
    store.replace(&contents.after(0, &kept)).await?;
    say!("imported {}", objects(&contents));
    if !kept.is_empty() {
        say!("kept {} that the export lacks", counted(kept.len(), "revocation"));
    }
    Ok(ExitCode::SUCCESS)
}

pub async fn reset(path: &Path, may_discard: bool) -> Result<ExitCode> {
    let Some(store) = open(path)? else { return Ok(BAD_CONFIGURATION.into()) };
    if !may_discard {
        held(&*store, false).await?;
    }
    store.replace(&Contents::default()).await?;
    say!("the store is empty");
    Ok(ExitCode::SUCCESS)
}

/// What the store has now. Without `may_discard`, that must be nothing.
async fn held(store: &dyn ObjectStore, may_discard: bool) -> Result<Contents> {
    match store.read().await.map(|held| held.without_flushes()) {
        Ok(held) if may_discard || held.entries.is_empty() => Ok(held),
        Ok(held) => bail!("the store has {}; add `--replace` to discard them", objects(&held)),
        Err(StoreError::Gone(_)) => Ok(Contents::default()),
        Err(error) if may_discard => {
            eprintln!("warning: cannot read the store, so its revocations are not kept: {error}");
            Ok(Contents::default())
        }
        Err(error) => bail!("{error}; `--replace` does without reading the store"),
    }
}

/// The revocations in force that `imported` lacks, or has otherwise. Restoring an older backup must
/// not let a revoked caller back in.
fn in_force(held: &Contents, imported: &Contents) -> Vec<Change> {
    let now = SystemTime::now();
    let kept = held.under(Collection::Revocations.key("")).filter(|(key, entry)| {
        revocations::parse(&key.id, &entry.json).is_some_and(|one| one.holds_at(now))
            && imported.entries.get(*key).is_none_or(|other| other.json != entry.json)
    });
    kept.map(|(key, entry)| (key.clone(), Some(entry.json.clone()))).collect()
}
