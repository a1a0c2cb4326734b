//! `ezauthz replay`: replays decision logs against a candidate configuration.

mod report;

use super::configuration::Configuration;
use super::log_lines::Lines;
use super::output::{BAD_CONFIGURATION, Format, say};
use crate::audit::decision_log::entry::{Entry, FORMAT};
use crate::audit::decision_log::input::WithInput;
use crate::audit::replay::{Comparison, Replayer};
use crate::config::{Environment, Snapshot};
use anyhow::{Context, Result, bail};
use report::Report;
use std::path::{Path, PathBuf};
use std::process::ExitCode;

/// The exit code when no decision differs, but some could not be replayed.
const INCOMPLETE: u8 = 3;

#[derive(clap::Args)]
pub struct Options {
    #[command(flatten)]
    candidate: Configuration,
    /// Decision logs written with `include_input: true`, oldest first. They may be gzipped, and `-` is standard input
    #[arg(value_name = "LOG", required = true)]
    logs: Vec<PathBuf>,
    #[arg(short, long, value_enum, default_value = "text")]
    format: Format,
}

pub async fn run(Options { candidate, logs, format }: Options) -> Result<ExitCode> {
    let Some(snapshot) = candidate.snapshot(Environment::for_candidate()) else {
        return Ok(BAD_CONFIGURATION.into());
    };
    let (mut report, replayer) = (Report::default(), Replayer::default());
    for path in &logs {
        let replayed = replay(path, &snapshot, &replayer, &mut report).await;
        replayed.with_context(|| format!("cannot read {}", path.display()))?;
    }
    if report.decisions == 0 {
        bail!("there is no decision to replay; give a file that `decision_log` has written");
    }
    if report.had_store && candidate.stored.is_none() {
        eprintln!(
            "warning: the log's server had stored objects, and the candidate lacks them; add `--stored EXPORT`"
        );
    }
    match format {
        Format::Text => say!("{report}"),
        Format::Json => say!("{:#}", report.to_json()),
    }
    Ok(match (report.different, report.unrepeatable) {
        (0, 0) => ExitCode::SUCCESS,
        (0, _) => INCOMPLETE.into(),
        _ => ExitCode::FAILURE,
    })
}

async fn replay(
    path: &Path,
    candidate: &Snapshot,
    replayer: &Replayer,
    report: &mut Report,
) -> Result<()> {
    let mut lines = Lines::open(path)?;

    while let Some(line) = lines.next()? {
        let location = || lines.location();
        let line = line.trim_ascii();
        let unrepeatable = |why: &str| Comparison::Unrepeatable(why.to_owned());
        match serde_json::from_slice::<Entry>(line) {
            _ if line.is_empty() => {}
            // Skip other server output, and ext_proc's slot decisions, which are not Checks.
            Ok(entry) if entry.format == 0 || entry.api == "ext_proc" => report.skipped += 1,
            Ok(entry) => {
                report.had_store |= entry.had_stored_objects();
                let verdict = match serde_json::from_slice(line) {
                    _ if entry.format > FORMAT => Err("a later release wrote it; upgrade ezauthz"),
                    Ok(WithInput { input: Some(input) }) => {
                        Ok(replayer.compare(candidate, &entry, &input).await)
                    }
                    Ok(_) => Err(
                        "it has no input: the request was unreadable, or `include_input` was off",
                    ),
                    Err(_) => Err("its input is damaged"),
                };
                report.add(&entry, verdict.unwrap_or_else(unrepeatable), location);
            }
            Err(_) => {
                let verdict = unrepeatable("the line is cut short, or is not JSON");
                report.add(&Entry::default(), verdict, location);
            }
        }
        lines.report_progress(|| {
            format!("{} decisions, {} differ", report.decisions, report.different)
        });
    }
    Ok(())
}
