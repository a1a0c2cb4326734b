//! Starts the command of `variables exec` or `run`. The command replaces this process, so
//! signals and its exit status need no forwarding.

use super::api::Variables;
use super::output::exported;
use super::token::TOKEN_VARIABLE;
use anyhow::{Context, Result, ensure};
use std::collections::BTreeMap;
use std::ffi::OsString;
use std::io::ErrorKind;
use std::os::unix::process::CommandExt;
use std::path::Path;
use std::process::{Command, ExitCode};

/// The exit codes that shells and `env` use.
const CANNOT_RUN: u8 = 126;
const NOT_FOUND: u8 = 127;

/// Changes to the environment that a command inherits. `None` removes a variable.
pub type Changes = BTreeMap<OsString, Option<OsString>>;

/// What is wrong with `name` as the name of an environment variable.
pub fn objection(name: &str) -> Option<&'static str> {
    name.contains(['=', '\0']).then_some("a name cannot hold `=` or NUL")
}

/// The environment of `variables exec`.
pub fn environment(variables: &Variables) -> Result<Changes> {
    let mut changes = Changes::from([(TOKEN_VARIABLE.into(), None)]);
    for variable in exported(variables, objection)? {
        changes.insert((&variable.export).into(), Some(variable.value().into()));
    }
    Ok(changes)
}

#[derive(clap::Args)]
pub struct Program {
    /// Run the command in this folder
    #[arg(long, value_name = "DIR")]
    cwd: Option<OsString>,
    /// The command and its arguments, after `--` if any starts with `-`
    #[arg(required = true)]
    command: Vec<OsString>,
}

impl Program {
    fn folder(&self) -> Option<&Path> {
        self.cwd.as_ref().filter(|folder| !folder.is_empty()).map(Path::new)
    }

    /// Validates `--cwd`. Call it before the request, which may mint a credential or use up a
    /// one-time code.
    pub fn check(&self) -> Result<()> {
        if let Some(folder) = self.folder() {
            ensure!(folder.is_dir(), "{} is not a folder; correct --cwd", folder.display());
        }
        Ok(())
    }

    /// Returns only if the command could not be started.
    pub fn replace_process(&self, environment: &Changes) -> Result<ExitCode> {
        let (program, arguments) = self.command.split_first().context("give a command")?;
        let mut command = Command::new(program);
        command.args(arguments);
        for (name, value) in environment {
            match value {
                Some(value) => command.env(name, value),
                None => command.env_remove(name),
            };
        }
        if let Some(folder) = self.folder() {
            command.current_dir(folder);
        }
        let error = command.exec();
        let (code, remedy) = match error.kind() {
            ErrorKind::NotFound => (NOT_FOUND, "check its name and PATH"),
            ErrorKind::ArgumentListTooLong => {
                (CANNOT_RUN, "read large values with `variables json` instead of exporting them")
            }
            _ => (CANNOT_RUN, "check that it is an executable file"),
        };
        eprintln!("error: cannot run {}: {error}; {remedy}", program.display());
        Ok(code.into())
    }
}
