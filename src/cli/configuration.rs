//! The flags that name a configuration, and its loading.

use crate::base::diagnostic::Location;
use crate::config::{self, Environment, Loaded, Snapshot, WatchedFiles};
use crate::store::{Contents, archive};
use anyhow::{Result, anyhow};
use clap::Args;
use std::path::{Path, PathBuf};

pub const DEFAULT_FILE: &str = "config.yaml";

#[derive(Args)]
pub struct ConfigFile {
    /// The configuration file
    #[arg(short, long, value_name = "FILE", default_value = DEFAULT_FILE)]
    pub config: PathBuf,
}

/// The configuration flags of a command that does not open the store.
#[derive(Args)]
pub struct Configuration {
    #[command(flatten)]
    pub file: ConfigFile,
    /// The Admin API's objects, from `ezauthz admin export`
    #[arg(long, value_name = "EXPORT")]
    pub stored: Option<PathBuf>,
}

/// The configuration flags of a command that reads decision logs, and can do without one.
#[derive(Args)]
pub struct LogConfiguration {
    /// With `--log`: the configuration file. Default: config.yaml, if it exists
    #[arg(short, long, value_name = "FILE", requires = "logs")]
    config: Option<PathBuf>,
    /// With `--log`: the Admin API's objects, from `ezauthz admin export`
    #[arg(long, value_name = "EXPORT", requires = "logs")]
    pub stored: Option<PathBuf>,
}

impl LogConfiguration {
    pub fn path(&self) -> Option<&Path> {
        self.config.as_deref().or(Some(Path::new(DEFAULT_FILE)).filter(|path| path.exists()))
    }

    pub fn given(&self) -> Option<Configuration> {
        let file = ConfigFile { config: self.path()?.to_owned() };
        Some(Configuration { file, stored: self.stored.clone() })
    }
}

impl Configuration {
    /// Lets a positional `FILE` argument take the place of `-c`.
    pub fn or_path(self, path: Option<PathBuf>) -> Self {
        Self { file: path.map_or(self.file, |config| ConfigFile { config }), ..self }
    }

    pub fn load(&self, environment: Environment) -> Loaded {
        match self.stored.as_deref().map(read_export).transpose() {
            Ok(stored) => config::load(&self.file.config, environment, stored),
            Err(error) => {
                let remedy = "give a file from `ezauthz admin export`";
                let error = Location::new("--stored", 0).error(error.to_string(), remedy);
                Loaded { snapshot: None, diagnostics: error.into() }
            }
        }
    }

    /// Loads the configuration, or prints its errors and returns `None`.
    pub fn file_snapshot(&self, environment: Environment) -> Option<Snapshot> {
        let Loaded { snapshot, diagnostics } = self.load(environment);
        if snapshot.is_none() {
            eprint!("{diagnostics}");
        }
        snapshot
    }

    /// Like [`Self::file_snapshot`], for a command whose result depends on the stored objects too.
    pub fn snapshot(&self, environment: Environment) -> Option<Snapshot> {
        let snapshot = self.file_snapshot(environment)?;
        if snapshot.server_settings.store.is_some() && self.stored.is_none() {
            eprintln!(
                "note: the Admin API's objects are left out; give an export of them with `--stored`"
            );
        }
        Some(snapshot)
    }
}

pub fn read_export(path: &Path) -> Result<Contents> {
    let contents = WatchedFiles::default().text(path).map_err(|error| error.to_string());
    let contents = contents.and_then(|text| archive::read(&text));
    contents.map_err(|why| anyhow!("cannot read {}: {why}", path.display()))
}
