//! `ezauthz admin export`, `import` and `reset`: back up, restore and empty the object store.

use super::configuration::{ConfigFile, read_export};
use super::output::{BAD_CONFIGURATION, say};
use crate::config::{self, Environment};
use crate::store::{self, Contents, ObjectStore, StoreError, archive};
use anyhow::{Context, Result, bail};
use std::io::Write;
use std::path::{Path, PathBuf};
use std::process::ExitCode;

#[derive(clap::Subcommand)]
pub enum Command {
    /// Write every stored object to a file, secrets included
    Export {
        #[command(flatten)]
        file: ConfigFile,
        /// The file to write, with mode 0600. `-` is standard output
        #[arg(value_name = "FILE")]
        output: PathBuf,
    },
    /// Fill the store from an export, once its objects are found to fit the configuration
    Import {
        #[command(flatten)]
        file: ConfigFile,
        #[arg(value_name = "FILE")]
        input: PathBuf,
        /// Discard what the store has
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
    let (Command::Export { file, .. } | Command::Import { file, .. } | Command::Reset { file, .. }) =
        &command;
    let refuse = |diagnostics| {
        eprint!("{diagnostics}");
        Ok(BAD_CONFIGURATION.into())
    };
    let store = match config::store_of(&file.config) {
        Ok(configured) => store::at(&configured)?,
        Err(diagnostics) => return refuse(diagnostics),
    };
    match &command {
        Command::Export { output, .. } => {
            let contents = store.read().await?;
            if let Some(path) = contents.unknown.get_min() {
                bail!("the store has the unknown key {path:?}; remove it, or upgrade ezauthz");
            }
            check_replaceable(output, &contents)?;
            write(output, &archive::write(&contents))
                .with_context(|| format!("cannot write {}", output.display()))?;
            eprintln!("exported {}", objects(&contents));
        }
        Command::Import { input, replace, .. } => {
            let contents = read_export(input)?;
            let diagnostics =
                config::load(&file.config, Environment::of_process(), Some(contents.clone()))
                    .diagnostics;
            if diagnostics.has_errors() {
                return refuse(diagnostics);
            }
            fill(&*store, &contents, *replace).await?;
            say!("imported {}", objects(&contents));
        }
        Command::Reset { replace, .. } => {
            fill(&*store, &Contents::default(), *replace).await?;
            say!("the store is empty");
        }
    }
    Ok(ExitCode::SUCCESS)
}

async fn fill(store: &dyn ObjectStore, contents: &Contents, may_discard: bool) -> Result<()> {
    if !may_discard {
        match store.read().await {
            Ok(held) if !held.entries.is_empty() => {
                bail!("the store has {}; add `--replace` to discard them", objects(&held))
            }
            Ok(_) | Err(StoreError::Gone(_)) => {}
            Err(error) => bail!("{error}; `--replace` does not read the store"),
        }
    }
    Ok(store.replace(contents).await?)
}

fn check_replaceable(path: &Path, contents: &Contents) -> Result<()> {
    if !path.metadata().is_ok_and(|found| found.is_file() && found.len() > 0)
        || path == Path::new("-")
    {
        return Ok(());
    }
    let is_lost = contents.has_lost_writes();
    let is_blank = contents.is_blank() || (is_lost && contents.entries.is_empty());
    match read_export(path) {
        Err(_) => bail!("{} exists and is not an export; name another file", path.display()),
        // Keep the earlier export if the store has lost data: that is when it is needed most.
        Ok(earlier) if (is_blank || is_lost) && !earlier.entries.is_empty() => {
            bail!(
                "the store {}, and {} has {}; import them, or name another file",
                if is_blank { "is blank" } else { "has lost writes" },
                path.display(),
                objects(&earlier)
            )
        }
        Ok(_) => Ok(()),
    }
}

fn objects(contents: &Contents) -> String {
    super::output::counted(contents.entries.len(), "object")
}

/// Writes atomically, so that a failure leaves an earlier export intact.
fn write(path: &Path, text: &str) -> std::io::Result<()> {
    if path == Path::new("-") {
        return std::io::stdout().lock().write_all(text.as_bytes());
    } else if path.exists() && !path.is_file() {
        return std::fs::write(path, text);
    }
    let path = std::path::absolute(path)?;
    // `NamedTempFile` has mode 0600.
    let mut file = tempfile::NamedTempFile::new_in(path.parent().unwrap_or(Path::new("/")))?;
    file.write_all(text.as_bytes())?;
    file.as_file().sync_all()?;
    file.persist(&path).map(drop).map_err(|error| error.error)
}
