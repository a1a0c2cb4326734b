//! `ezauthz test`: runs Rego tests, or YAML cases against a configuration.

mod cases;
mod coverage;
mod expected;
mod options;
mod rules;
mod variables;
mod verdict;

pub use options::Options;

use options::Command;
use std::process::ExitCode;

pub async fn run(options: Options) -> anyhow::Result<ExitCode> {
    match (&options.command, &options.config) {
        (Some(Command::Variables(options)), _) => variables::run(options).await,
        (None, Some(config)) => Ok(cases::run(config, &options).await),
        (None, None) => Ok(rules::run(&options).await),
    }
}
