//! The command line: parses the arguments and dispatches to each command.
//!
//! May use: `base`, `clients`, `secrets`, `rego`, `model`, `limits`, `token`, `policy`, `gateway`,
//! `store`, `config`, `control`, `audit`, `server`.

mod admin;
mod check;
mod client;
mod demo;
mod eval;
mod explain;
mod replay;
mod serve;
mod sources;
mod test;

use crate::base::diagnostic::{Diagnostics, Location};
use crate::config::{self, Environment, Loaded, Snapshot};
use clap::{Args, CommandFactory, Parser, Subcommand};
use std::ffi::OsString;
use std::path::PathBuf;
use std::process::ExitCode;

/// Exit codes. Any other failure exits with 1.
const USAGE_ERROR: u8 = 2;
const BAD_CONFIGURATION: u8 = 78;
/// OPA's exit code for a failed test or query.
const OPA_FAILURE: u8 = 2;
/// Flags that may come before their subcommand, as in ezoidc. Each takes a value.
const MOVABLE_FLAGS: [&str; 13] = [
    "-c",
    "--config",
    "--claims",
    "--params",
    "-t",
    "--token-path",
    "--host",
    "-p",
    "--param",
    "--cwd",
    "--audience",
    "--require",
    "--timeout",
];

/// An authorization service for Envoy: one Rego policy decides who passes and which secrets they get.
#[derive(Parser)]
#[command(version, args_override_self = true)]
struct Cli {
    #[command(subcommand)]
    command: Command,
}

#[derive(Subcommand)]
enum Command {
    /// Run the server. This is the default
    #[command(visible_alias = "start")]
    Serve {
        #[command(flatten)]
        file: ConfigFile,
        /// The same as `-c FILE`
        #[arg(value_name = "FILE", conflicts_with = "config")]
        path: Option<PathBuf>,
    },
    /// Validate and lint a configuration, and with `--live` try the services that it names
    Check(check::Options),
    /// Decide one described request offline, and say why
    Explain(Box<explain::Options>),
    /// Run a policy's tests, or cases against a configuration
    Test(test::Options),
    /// Evaluate a Rego query, as `opa eval` does
    Eval(eval::Options),
    /// Run the server with a throw-away issuer, and show what it does
    Demo(demo::Options),
    /// Read variables from a server
    #[command(subcommand)]
    Variables(client::Command),
    /// Replay a decision log against a candidate configuration, and show who would gain or lose
    /// what
    Replay(replay::Options),
    /// Back up or restore what the Admin API has stored
    #[command(subcommand)]
    Admin(admin::Command),
    /// Print the JSON Schema of the configuration, for editors
    Schema,
    /// Print a shell's completion script
    Completions { shell: clap_complete::Shell },
    /// Print the version
    Version,
}

#[derive(Args)]
struct ConfigFile {
    /// The configuration file
    #[arg(short, long, value_name = "FILE", default_value = "config.yaml")]
    config: PathBuf,
}

/// The configuration flags of a command that does not open the store.
#[derive(Args)]
struct Configuration {
    #[command(flatten)]
    file: ConfigFile,
    /// The Admin API's objects, from `ezauthz admin export`
    #[arg(long, value_name = "EXPORT")]
    stored: Option<PathBuf>,
}

impl Configuration {
    /// Lets a positional `FILE` argument take the place of `-c`.
    fn or_path(self, path: Option<PathBuf>) -> Self {
        Self { file: path.map_or(self.file, |config| ConfigFile { config }), ..self }
    }

    fn load(&self, environment: Environment) -> Loaded {
        match self.stored.as_deref().map(admin::read_export).transpose() {
            Ok(stored) => config::load(&self.file.config, environment, stored),
            Err(error) => {
                let mut diagnostics = Diagnostics::default();
                diagnostics.push(
                    Location::new("--stored", 0)
                        .error(error.to_string(), "give a file from `ezauthz admin export`"),
                );
                Loaded { snapshot: None, diagnostics }
            }
        }
    }

    /// Loads the configuration, or prints its errors and returns `None`.
    fn snapshot(&self, environment: Environment) -> Option<Snapshot> {
        let Loaded { snapshot, diagnostics } = self.load(environment);
        match &snapshot {
            None => eprint!("{diagnostics}"),
            Some(snapshot) if snapshot.server_settings.store.is_some() && self.stored.is_none() => {
                eprintln!(
                    "note: the Admin API's objects are left out; give an export of them with `--stored`"
                );
            }
            Some(_) => {}
        }
        snapshot
    }
}

fn counted(count: usize, noun: &str) -> String {
    format!("{count} {noun}{}", if count == 1 { "" } else { "s" })
}

/// Writes a line to standard output. Unlike `println!`, ignores errors such as a closed pipe.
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
    let outcome = match Cli::parse_from(commands_first(std::env::args_os())).command {
        Command::Serve { file, path } => {
            on_runtime(async move { serve::run(&path.unwrap_or(file.config)).await })
        }
        Command::Check(options) => on_runtime(async move { Ok(check::run(options).await) }),
        Command::Explain(options) => on_runtime(async { Ok(explain::run(*options).await) }),
        Command::Test(options) => on_runtime(test::run(options)),
        Command::Eval(options) => on_runtime(async { Ok(eval::run(options).await) }),
        Command::Demo(options) => on_runtime(demo::run(options)),
        Command::Variables(command) => client::run(&command),
        Command::Replay(options) => on_runtime(replay::run(options)),
        Command::Admin(command) => on_runtime(admin::run(command)),
        Command::Schema => {
            say!("{:#}", config::schema());
            Ok(ExitCode::SUCCESS)
        }
        Command::Completions { shell } => {
            let mut script = Vec::new();
            clap_complete::generate(shell, &mut Cli::command(), "ezauthz", &mut script);
            say!("{}", String::from_utf8_lossy(&script).trim_end());
            Ok(ExitCode::SUCCESS)
        }
        Command::Version => {
            say!("{}", Cli::command().render_version().trim_end());
            Ok(ExitCode::SUCCESS)
        }
    };
    outcome.unwrap_or_else(|error| {
        eprintln!("error: {error:#}");
        ExitCode::FAILURE
    })
}

/// Runs `command` on a runtime thread, whose stack has the size that policies need.
fn on_runtime(
    command: impl Future<Output = anyhow::Result<ExitCode>> + Send + 'static,
) -> anyhow::Result<ExitCode> {
    let runtime = tokio::runtime::Builder::new_multi_thread()
        .enable_all()
        .thread_stack_size(crate::rego::STACK_SIZE)
        .build()?;
    let outcome = runtime.block_on(runtime.spawn(command));
    runtime.shutdown_background();
    outcome?
}

/// Turns `-c FILE start` into `start -c FILE`, and no command into `serve`.
///
/// clap's global flags would not do: when a repeated flag appears both before and after the
/// subcommand, they keep only one side's values.
fn commands_first(arguments: impl Iterator<Item = OsString>) -> Vec<OsString> {
    let mut rest = arguments.peekable();
    let (mut words, mut flags) = (Vec::from_iter(rest.next()), Vec::new());
    let root = Cli::command();
    let mut command = &root;
    while let Some(argument) = rest.peek().filter(|_| command.has_subcommands()) {
        let text = argument.to_string_lossy();
        let has_value = |flag: &&str| {
            text.strip_prefix(flag).is_some_and(|value| flag.len() == 2 || value.starts_with('='))
        };
        if let Some(subcommand) = command.find_subcommand(argument) {
            command = subcommand;
            words.extend(rest.next());
        } else if MOVABLE_FLAGS.contains(&&*text) {
            flags.extend(rest.by_ref().take(2));
        } else if MOVABLE_FLAGS.iter().any(has_value) {
            flags.extend(rest.next());
        } else {
            break;
        }
    }
    if words.len() == 1 && rest.peek().is_none() {
        words.push("serve".into());
    }
    words.into_iter().chain(flags).chain(rest).collect()
}
