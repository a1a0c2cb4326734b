//! Compiles newly read files together with the store's contents, at startup and on a reload.

use super::blocking::{crashed, off_thread};
use super::serving::{Candidate, Serving};
use super::sources::{ParsedFile, ParsedFiles, Sources};
use crate::base::diagnostic::{Diagnostics, Location};
use crate::config::file::File;
use crate::config::{CompiledConfig, Role, Snapshot};
use std::path::Path;
use std::sync::Arc;

/// Opens the store if needed, and compiles the files. `current` is set on a reload. On success, the
/// diagnostics are warnings.
pub async fn load(
    path: &Path,
    sources: &mut Sources,
    ParsedFiles { live: ParsedFile { file, mut diagnostics }, candidate }: ParsedFiles,
    current: Option<&Snapshot>,
) -> Result<(Serving, Diagnostics), Diagnostics> {
    let Some(file) = file else { return Err(diagnostics) };
    let (location, settings) = (Location::file(path), &file.server_settings);
    current.iter().for_each(|current| check_change(current, &file, &location, &mut diagnostics));
    settings.decision_log.iter().for_each(|log| log.check(&location, &mut diagnostics));
    let mut opened = None;
    if !diagnostics.has_errors() {
        let connected = sources.connect(&file, current.is_none()).await;
        opened = connected.map_err(|error| error.to_diagnostic(&location))?;
    }
    let stored = opened.as_ref().or(sources.store.as_ref()).map(|store| store.contents.clone());
    let broken = current.map(|current| current.broken.clone());
    let compiled = off_thread(move || {
        let live = CompiledConfig::for_server(
            Arc::new(file),
            stored.clone(),
            broken.as_ref(),
            &mut diagnostics,
        );
        if diagnostics.has_errors() {
            return Err(diagnostics);
        }
        let candidate = candidate.and_then(|parsed| Candidate::new(parsed, stored));
        Ok((Serving { live, candidate }, diagnostics))
    });
    let compiled = compiled.await.ok_or_else(|| crashed(path))??;
    sources.store = opened.or(sources.store.take());
    Ok(compiled)
}

/// Refuses the changes that need a restart.
fn check_change(
    current: &Snapshot,
    next: &File,
    location: &Location,
    diagnostics: &mut Diagnostics,
) {
    let (before, after) = (&current.server_settings.listeners, &next.server_settings.listeners);
    for role in
        Role::ALL.into_iter().filter(|role| before.get(*role).address != after.get(*role).address)
    {
        diagnostics.push(
            location.error(format!("`{}` has changed", role.key()), "restart to change an address"),
        );
    }
    // A file that lost its `routes`, perhaps by truncation, must not expose what they protected.
    if next.has_implicit_route && !current.router.has_implicit_route() {
        diagnostics.push(
            location
                .error("a reload cannot introduce the implicit route", "keep `routes`, or restart"),
        );
    }
}
