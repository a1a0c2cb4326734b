//! `ezauthz check`

use super::{BAD_CONFIGURATION, say};
use crate::config::{self, Environment};
use crate::diagnostic::Severity;
use std::path::Path;
use std::process::ExitCode;

pub fn run(path: &Path) -> ExitCode {
    let found = config::load(path, &Environment::of_process()).found;
    let counted = |severity, noun| match found.count(severity) {
        1 => format!("1 {noun}"),
        count => format!("{count} {noun}s"),
    };
    say!(
        "{found}{}: {}, {}",
        path.display(),
        counted(Severity::Error, "error"),
        counted(Severity::Warning, "warning")
    );
    if found.has_errors() { ExitCode::from(BAD_CONFIGURATION) } else { ExitCode::SUCCESS }
}
