//! `ezauthz admin export`: backs up the store, through a running server or by opening it.

use super::store::{objects, open};
use crate::cli::configuration::{DEFAULT_FILE, read_export};
use crate::cli::on_call::servers::Servers;
use crate::cli::output::{BAD_CONFIGURATION, Format, say};
use crate::store::{Contents, archive};
use anyhow::{Context, Result, anyhow, bail};
use std::io::Write;
use std::path::{Path, PathBuf};
use std::process::ExitCode;

#[derive(clap::Args)]
pub struct Options {
    /// The file to write, with mode 0600. `-` is standard output
    #[arg(value_name = "FILE", default_value = "-")]
    output: PathBuf,
    /// Open the store of this configuration file, and ask no server. Default without `--server`: config.yaml, if it exists
    #[arg(short, long, value_name = "FILE")]
    config: Option<PathBuf>,
    #[command(flatten)]
    servers: Servers,
    /// The form of the summary
    #[arg(short, long, value_enum, default_value = "text")]
    format: Format,
}

pub async fn run(Options { output, config, servers, format }: Options) -> Result<ExitCode> {
    let usual = Some(PathBuf::from(DEFAULT_FILE)).filter(|it| !servers.are_given() && it.exists());
    let contents = match config.or(usual) {
        None => ask(&servers).await?,
        Some(path) => {
            let Some(store) = open(&path)? else { return Ok(BAD_CONFIGURATION.into()) };
            store.read().await?.without_flushes()
        }
    };
    if let Some(path) = contents.unknown.get_min() {
        bail!("the store has the unknown key {path:?}; remove it, or upgrade ezauthz");
    }
    check_replaceable(&output, &contents)?;
    write(&output, &archive::write(&contents))
        .with_context(|| format!("cannot write {}", output.display()))?;
    match format {
        Format::Json if output != Path::new("-") => {
            say!("{:#}", serde_json::json!({"file": output, "objects": contents.entries.len()}));
        }
        _ => eprintln!("exported {}", objects(&contents)),
    }
    Ok(ExitCode::SUCCESS)
}

/// Of several servers, which share one store, the first that answers is taken.
async fn ask(servers: &Servers) -> Result<Contents> {
    let mut failures = Vec::new();
    for server in servers.all()? {
        let text = server.get_text(&["export"]).await;
        match text.and_then(|text| archive::read(&text).map_err(|why| anyhow!("its answer: {why}")))
        {
            Ok(contents) => {
                failures.iter().for_each(|failure| eprintln!("warning: {failure}"));
                return Ok(contents);
            }
            Err(error) => failures.push(format!("{server}: {error:#}")),
        }
    }
    bail!("{}", failures.join("\n"))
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
