//! `ezauthz admin`: flushes cached values, and backs up, restores and empties the object store.

mod export;
mod flush;
mod restore;
mod store;

use super::configuration::ConfigFile;
use anyhow::Result;
use std::path::PathBuf;
use std::process::ExitCode;

#[derive(clap::Subcommand)]
pub enum Command {
    /// Drop cached values after a rotation, on every node that shares the store
    Flush(flush::Options),
    /// Write every stored object to a file, secrets included
    Export(export::Options),
    /// Fill the store from an export, once its objects are found to fit the configuration
    Import {
        #[command(flatten)]
        file: ConfigFile,
        #[arg(value_name = "FILE")]
        input: PathBuf,
        /// Discard what the store has, except its revocations
        #[arg(long)]
        replace: bool,
    },
    /// Start afresh with no objects, as after a store was lost. Running nodes drop theirs
    Reset {
        #[command(flatten)]
        file: ConfigFile,
        /// Discard what the store has
        #[arg(long)]
        replace: bool,
    },
}

pub async fn run(command: Command) -> Result<ExitCode> {
    match command {
        Command::Flush(options) => flush::run(options).await,
        Command::Export(options) => export::run(options).await,
        Command::Import { file, input, replace } => {
            restore::import(&file.config, &input, replace).await
        }
        Command::Reset { file, replace } => restore::reset(&file.config, replace).await,
    }
}
