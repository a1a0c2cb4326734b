//! `ezauthz check`

use super::{BAD_CONFIGURATION, Configuration, counted, say};
use crate::config::Environment;
use crate::diagnostic::Severity;
use std::process::ExitCode;

pub fn run(configuration: &Configuration) -> ExitCode {
    let found = configuration.load(Environment::of_process()).found;
    say!(
        "{found}{}: {}, {}",
        configuration.file.config.display(),
        counted(found.count(Severity::Error), "error"),
        counted(found.count(Severity::Warning), "warning")
    );
    if found.has_errors() { ExitCode::from(BAD_CONFIGURATION) } else { ExitCode::SUCCESS }
}
