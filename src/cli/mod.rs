//! The command line.

mod check;
mod demo;
mod eval;
mod explain;
mod serve;
mod sources;
mod test;

use clap::{Args, Parser, Subcommand};
use std::path::PathBuf;
use std::process::ExitCode;

/// Usage errors exit with 2, and other failures with 1.
const BAD_CONFIGURATION: u8 = 78;
/// As in OPA: a test fails, or a policy does not load or evaluate.
const OPA_FAILURE: u8 = 2;

/// An authorization service for Envoy: one Rego policy decides who passes and which secrets they get.
#[derive(Parser)]
#[command(version)]
struct Cli {
    #[command(subcommand)]
    command: Command,
}

#[derive(Subcommand)]
enum Command {
    /// Run the server
    #[command(visible_alias = "start")]
    Serve(ConfigFile),
    /// Validate and lint a configuration, offline
    Check(ConfigFile),
    /// Decide one described request offline, and say why
    Explain(Box<explain::Options>),
    /// Run a policy's tests, or cases against a configuration
    Test(test::Options),
    /// Evaluate a Rego query, as `opa eval` does
    Eval(eval::Options),
    /// Run the server with a throw-away issuer, and show what it does
    Demo(demo::Options),
}

#[derive(Args)]
struct ConfigFile {
    /// The configuration file
    #[arg(short, long, value_name = "FILE", default_value = "config.yaml")]
    config: PathBuf,
}

/// Writes a line to standard output. A reader that has gone away is no error.
macro_rules! say {
    ($($text:tt)*) => {{
        use std::io::Write;
        let _ = writeln!(std::io::stdout(), $($text)*);
    }};
}
use say;

/// Runs the `ezauthz` command with this process's arguments.
#[must_use]
pub fn main() -> ExitCode {
    let Cli { command } = Cli::parse();
    let runtime = tokio::runtime::Builder::new_multi_thread()
        .enable_all()
        .thread_stack_size(crate::rego::STACK_SIZE)
        .build();
    let outcome = runtime.map_err(anyhow::Error::from).and_then(|runtime| {
        // On a runtime thread, whose stack has the size that policies need.
        let outcome = runtime.block_on(runtime.spawn(async {
            match command {
                Command::Serve(file) => serve::run(&file.config).await,
                Command::Check(file) => Ok(check::run(&file.config)),
                Command::Explain(options) => Ok(explain::run(*options).await),
                Command::Test(options) => test::run(options).await,
                Command::Eval(options) => Ok(eval::run(options).await),
                Command::Demo(options) => demo::run(options).await,
            }
        }));
        runtime.shutdown_background();
        outcome?
    });
    outcome.unwrap_or_else(|error| {
        eprintln!("error: {error:#}");
        ExitCode::FAILURE
    })
}
