//! `ezauthz check`: validates and lints a configuration.

mod live;

use super::configuration::Configuration;
use super::output::{BAD_CONFIGURATION, counted, say};
use crate::base::diagnostic::Severity;
use crate::config::{Environment, Loaded};
use std::path::PathBuf;
use std::process::ExitCode;

#[derive(clap::Args)]
pub struct Options {
    #[command(flatten)]
    configuration: Configuration,
    /// The same as `-c FILE`
    #[arg(value_name = "FILE", conflicts_with = "config")]
    path: Option<PathBuf>,
    /// Also try each issuer, provider and reference. No value is printed
    #[arg(long)]
    live: bool,
    /// Fail on warnings, too
    #[arg(long)]
    strict: bool,
}

pub async fn run(Options { configuration, path, live, strict }: Options) -> ExitCode {
    let configuration = configuration.or_path(path);
    let Loaded { snapshot, diagnostics } = configuration.load(Environment::of_process());
    let failures = match snapshot.filter(|_| live) {
        Some(snapshot) => Some(Box::pin(live::try_all(&snapshot)).await),
        None => None,
    };
    say!(
        "{diagnostics}{}: {}, {}{}",
        configuration.file.config.display(),
        counted(diagnostics.count(Severity::Error), "error"),
        counted(diagnostics.count(Severity::Warning), "warning"),
        failures.map(|count| format!(", {}", counted(count, "failure"))).unwrap_or_default(),
    );
    if diagnostics.has_errors() || (strict && diagnostics.count(Severity::Warning) > 0) {
        ExitCode::from(BAD_CONFIGURATION)
    } else if failures.is_some_and(|count| count > 0) {
        ExitCode::FAILURE
    } else {
        ExitCode::SUCCESS
    }
}
