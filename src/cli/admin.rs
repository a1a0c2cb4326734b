//! `ezauthz admin export` and `import`

use super::{BAD_CONFIGURATION, ConfigFile, say};
use crate::config::{self, Environment, Files};
use crate::store::{self, Contents, Location, archive};
use anyhow::{Context, Result, anyhow, bail};
use std::io::Write;
use std::path::{Path, PathBuf};
use std::process::ExitCode;

#[derive(clap::Subcommand)]
pub enum Command {
    /// Write every stored object to a file, secrets included
    Export {
        #[command(flatten)]
        file: ConfigFile,
        /// It gets mode 0600. `-` is standard output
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
}

pub fn read_export(path: &Path) -> Result<Contents> {
    let contents = Files::default().text(path).map_err(|error| error.to_string());
    let contents = contents.and_then(|text| archive::read(&text));
    contents.map_err(|why| anyhow!("cannot read {}: {why}", path.display()))
}

pub async fn run(command: Command) -> Result<ExitCode> {
    let (Command::Export { file, .. } | Command::Import { file, .. }) = &command;
    let refuse = |found| {
        eprint!("{found}");
        Ok(BAD_CONFIGURATION.into())
    };
    let location = match config::store_of(&file.config) {
        Ok(location) => location,
        Err(found) => return refuse(found),
    };
    let store = store::at(&location)?;
    match &command {
        Command::Export { output, .. } => {
            if let Location::File(path) = &location {
                path.metadata()
                    .with_context(|| format!("there is no store at {}", path.display()))?;
            }
            let contents = store.read().await?;
            check_replaceable(output, &contents)?;
            write(output, &archive::write(&contents))
                .with_context(|| format!("cannot write {}", output.display()))?;
            eprintln!("exported {}", objects(&contents));
        }
        Command::Import { input, replace, .. } => {
            let contents = read_export(input)?;
            let found =
                config::load(&file.config, Environment::of_process(), Some(contents.clone())).found;
            if found.has_errors() {
                return refuse(found);
            }
            if !replace {
                let held = store
                    .read()
                    .await
                    .map_err(|error| anyhow!("{error}; `--replace` does not read the store"))?;
                if !held.entries.is_empty() {
                    bail!("the store has {}; add `--replace` to discard them", objects(&held));
                }
            }
            store.replace(&contents).await?;
            say!("imported {}", objects(&contents));
        }
    }
    Ok(ExitCode::SUCCESS)
}

fn check_replaceable(path: &Path, contents: &Contents) -> Result<()> {
    if !path.metadata().is_ok_and(|found| found.is_file() && found.len() > 0)
        || path == Path::new("-")
    {
        return Ok(());
    }
    match read_export(path) {
        Err(_) => bail!("{} exists and is not an export; name another file", path.display()),
        // As after etcd has lost its keys, when the earlier export is needed most.
        Ok(earlier) if contents.revision == 0 && !earlier.entries.is_empty() => {
            bail!(
                "the store is blank, and {} has {}; import them, or name another file",
                path.display(),
                objects(&earlier)
            )
        }
        Ok(_) => Ok(()),
    }
}

fn objects(contents: &Contents) -> String {
    super::counted(contents.entries.len(), "object")
}

/// An earlier export stays whole until the new one is.
fn write(path: &Path, text: &str) -> std::io::Result<()> {
    if path == Path::new("-") {
        return std::io::stdout().lock().write_all(text.as_bytes());
    } else if path.exists() && !path.is_file() {
        return std::fs::write(path, text);
    }
    let path = std::path::absolute(path)?;
    // It is made with mode 0600.
    let mut file = tempfile::NamedTempFile::new_in(path.parent().unwrap_or(Path::new("/")))?;
    file.write_all(text.as_bytes())?;
    file.as_file().sync_all()?;
    file.persist(&path).map(drop).map_err(|error| error.error)
}
