//! The clients of the REST API: `ezauthz variables`, with ezoidc's flags and output, and `ezauthz run`.

mod api;
mod exec;
mod github;
pub mod http;
mod output;
mod request;
pub mod run;
mod shell;
mod token;

use anyhow::Result;
use output::print;
use request::Request;
use std::process::ExitCode;

#[derive(clap::Subcommand)]
pub enum Command {
    /// Print the variables as JSON
    Json(Request),
    /// Print `export` lines for a shell to eval
    Env(Request),
    /// Run a command with the variables in its environment
    Exec {
        #[command(flatten)]
        request: Request,
        #[command(flatten)]
        program: exec::Program,
    },
    /// In GitHub Actions: mask the values, and export them to the job's later steps
    Github(Request),
}

pub fn run(command: &Command) -> Result<ExitCode> {
    match command {
        Command::Json(request) => print(&(serde_json::to_string_pretty(&request.send()?)? + "\n"))?,
        Command::Env(request) => print(&shell::script(&request.send()?)?)?,
        Command::Exec { request, program } => {
            program.check()?;
            return program.replace_process(&exec::environment(&request.send()?)?);
        }
        Command::Github(request) => {
            let file = github::EnvFile::open()?;
            file.export(&request.send()?)?;
        }
    }
    Ok(ExitCode::SUCCESS)
}
