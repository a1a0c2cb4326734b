//! The command line: parses the arguments and dispatches to each command.
//!
//! May use: `base`, `clients`, `secrets`, `rego`, `model`, `limits`, `token`, `policy`, `gateway`,
//! `store`, `config`, `control`, `audit`, `server`.

mod admin;
mod check;
mod client;
mod configuration;
mod demo;
mod envoy;
mod eval;
mod explain;
mod init;
mod log_lines;
mod on_call;
mod output;
mod replay;
mod serve;
mod sources;
mod test;
mod token;

use crate::config;
use crate::server::envoy::child;
use clap::{CommandFactory, Parser, Subcommand};
use configuration::ConfigFile;
use output::say;
use std::ffi::OsString;
use std::path::PathBuf;
use std::process::ExitCode;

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
        /// Also run the Envoy on PATH, as the `envoy` key configures it
        #[arg(long)]
        with_envoy: bool,
    },
    /// Write a starter configuration, with test cases and a development issuer
    Init(init::Options),
    /// Print a token from the configuration's development issuer
    Token(token::Options),
    /// Print a configuration for an Envoy that you run yourself
    #[command(subcommand)]
    Envoy(envoy::Command),
    #[command(name = child::EXEC_COMMAND, hide = true)]
    ExecEnvoy {
        parent: i32,
        #[arg(last = true)]
        command: Vec<OsString>,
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
    /// Run a program through the egress proxy, which adds secrets that the program never sees
    Run(client::run::Options),
    #[command(name = client::run::FORWARDER_COMMAND, hide = true)]
    RunForwarder(client::run::ForwarderOptions),
    /// Read variables from a server
    #[command(subcommand)]
    Variables(client::Command),
    /// Replay a decision log against a candidate configuration, and show who would gain or lose
    /// what
    Replay(replay::Options),
    /// Say why a past request was refused or allowed
    Why(on_call::why::Options),
    /// Follow the decisions of running servers
    Tail(Box<on_call::tail::Options>),
    /// Show the state of running servers
    Status(on_call::status::Options),
    /// Show which caller got which variable, and what nobody has used
    Usage(on_call::usage::Options),
    /// Refuse a subject or a token now, on every node that shares the store
    Revoke(on_call::revoke::Options),
    /// Drop cached values, or back up or restore what the Admin API has stored
    #[command(subcommand)]
    Admin(admin::Command),
    /// Print the JSON Schema of the configuration, for editors
    Schema,
    /// Print a shell's completion script
    Completions { shell: clap_complete::Shell },
    /// Print the version
    Version,
}

/// Runs the `ezauthz` command with this process's arguments.
#[must_use]
pub fn main() -> ExitCode {
    let outcome = match Cli::parse_from(commands_first(std::env::args_os())).command {
        Command::Serve { file, path, with_envoy } => {
            on_runtime(async move { serve::run(&path.unwrap_or(file.config), with_envoy).await })
        }
        Command::Init(options) => init::run(&options),
        Command::Token(options) => on_runtime(async { token::run(options) }),
        Command::Envoy(command) => on_runtime(async move { envoy::run(&command) }),
        Command::ExecEnvoy { parent, command } => Err(child::exec(parent, &command)),
        Command::Check(options) => on_runtime(async move { Ok(check::run(options).await) }),
        Command::Explain(options) => on_runtime(async { Ok(explain::run(*options).await) }),
        Command::Test(options) => on_runtime(test::run(options)),
        Command::Eval(options) => on_runtime(async { Ok(eval::run(options).await) }),
        Command::Demo(options) => on_runtime(demo::run(options)),
        Command::Run(options) => client::run::run(&options),
        Command::RunForwarder(options) => client::run::forward(&options),
        Command::Variables(command) => client::run(&command),
        Command::Replay(options) => on_runtime(replay::run(options)),
        Command::Why(options) => on_runtime(on_call::why::run(options)),
        Command::Tail(options) => on_runtime(on_call::tail::run(*options)),
        Command::Status(options) => on_runtime(on_call::status::run(options)),
        Command::Usage(options) => on_runtime(on_call::usage::run(options)),
        Command::Revoke(options) => on_runtime(on_call::revoke::run(options)),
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
