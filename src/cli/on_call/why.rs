//! `ezauthz why`: takes a request's id to its decision, and to the line of policy behind that.

use super::servers::{Answers, Servers, is_not_found};
use super::text::{ago, table};
use crate::audit::decision_log::entry::{Entry, FORMAT};
use crate::audit::decision_log::input::{Input, WithInput};
use crate::audit::why::{Explainer, Explanation};
use crate::base::format::text::printable;
use crate::base::format::time::Timestamp;
use crate::cli::configuration::{LogConfiguration, read_export};
use crate::cli::explain::{indent, steps_text};
use crate::cli::log_lines::Lines;
use crate::cli::output::{BAD_CONFIGURATION, Format, say};
use crate::config;
use crate::server::admin::on_call::Found;
use anyhow::{Context, Result};
use std::path::{Path, PathBuf};
use std::process::ExitCode;

/// The most decisions that are taken from logs for one id.
const MAX_LOGGED: usize = 20;

#[derive(clap::Args)]
#[command(override_usage = "ezauthz why <ID> [OPTIONS]")]
pub struct Options {
    /// The `x-request-id` of the answer, or a `decision_id` or `trace_id`
    id: String,
    #[command(flatten)]
    servers: Servers,
    /// Decision logs to search. They may be gzipped, and `-` is standard input
    #[arg(long = "log", value_name = "FILE", num_args = 1..)]
    logs: Vec<PathBuf>,
    #[command(flatten)]
    configuration: LogConfiguration,
    #[arg(short, long, value_enum, default_value = "text")]
    format: Format,
}

#[derive(serde::Serialize)]
struct Sighting {
    /// The server, or the log and its line.
    source: String,
    #[serde(flatten)]
    explanation: Explanation,
}

struct Logged {
    source: String,
    entry: Entry,
    input: Result<Input, &'static str>,
}

pub async fn run(
    Options { id, servers, logs, configuration, format }: Options,
) -> Result<ExitCode> {
    let (id, mut found, mut absences) = (id.trim(), Vec::<Sighting>::new(), Vec::new());
    anyhow::ensure!(!id.is_empty(), "the id is empty; give the `x-request-id` of the answer");
    if servers.are_given() || logs.is_empty() {
        let (servers, path) = (servers.all()?, ["decisions", id]);
        let answers = Answers::of(&servers, |server| async {
            match server.get::<Found>(&path, &[]).await {
                Err(error) if is_not_found(&error) => Ok(Err(error)),
                outcome => outcome.map(Ok),
            }
        });
        for (server, answer) in answers.await.given {
            let sighting = |explanation| Sighting { source: server.name.clone(), explanation };
            match answer {
                Ok(Found { decisions }) => found.extend(decisions.into_iter().map(sighting)),
                Err(absence) => absences.push(format!("{server}: {absence}")),
            }
        }
    }
    let mut logged = Vec::new();
    for path in &logs {
        search(path, id, &mut logged).with_context(|| format!("cannot read {}", path.display()))?;
    }
    let is_explained = |entry: &Entry, Sighting { explanation, .. }: &Sighting| {
        explanation.entry.decision_id == entry.decision_id && explanation.unknown.is_none()
    };
    logged.retain(|one| !found.iter().any(|other| is_explained(&one.entry, other)));
    let Some(from_logs) = explain_logged(logged, &configuration).await? else {
        return Ok(BAD_CONFIGURATION.into());
    };
    found.extend(from_logs);
    // Of two sightings of one decision, keep the one that says more.
    found.sort_by_cached_key(|Sighting { explanation: it, .. }| {
        (it.entry.instant(), it.entry.decision_id.clone(), it.unknown.is_some())
    });
    found.dedup_by_key(|sighting| sighting.explanation.entry.decision_id.clone());
    match format {
        Format::Json => say!("{:#}", serde_json::json!({"decisions": found})),
        Format::Text if found.is_empty() => {}
        Format::Text => say!("{}", found.iter().map(text).collect::<Vec<_>>().join("\n\n---\n\n")),
    }
    if !found.is_empty() {
        return Ok(ExitCode::SUCCESS);
    }
    eprintln!("error: no decision with the id {} was found", printable(id));
    absences.iter().for_each(|absence| eprintln!("  {absence}"));
    eprintln!("Name every node with `--server`, and older decisions' logs with `--log`.");
    Ok(ExitCode::FAILURE)
}

fn search(path: &Path, id: &str, found: &mut Vec<Logged>) -> std::io::Result<()> {
    let quoted = serde_json::Value::from(id).to_string();
    let (mut lines, finder) = (Lines::open(path)?, memchr::memmem::Finder::new(&quoted));
    while let Some(line) = lines.next_or_cut()? {
        lines.report_progress(|| format!("{} found", found.len()));
        if finder.find(&line).is_none() {
            continue;
        }
        let Ok(entry) = serde_json::from_slice::<Entry>(&line) else {
            eprintln!("warning: {} has the id, but is cut short or is not JSON", lines.location());
            continue;
        };
        let ids = [Some(&entry.request_id), Some(&entry.decision_id), entry.trace_id.as_ref()];
        // The server's own log has decisions too, among other lines.
        if entry.outcome.is_empty() || ids.into_iter().flatten().all(|own| own != id) {
            continue;
        }
        let input = match serde_json::from_slice(&line) {
            _ if entry.format > FORMAT => Err("a later release wrote the line; upgrade ezauthz"),
            Ok(WithInput { input: Some(input) }) => Ok(input),
            Ok(_) => Err("the line has no input; set `decision_log.include_input`"),
            Err(_) => Err("the line's input is damaged"),
        };
        if found.len() == MAX_LOGGED {
            let oldest_allow = found.iter().position(|one| one.entry.outcome != "deny");
            found.remove(oldest_allow.unwrap_or(0));
        }
        found.push(Logged { source: lines.location(), entry, input });
    }
    Ok(())
}

/// `None` after printing the configuration's errors.
async fn explain_logged(
    all: Vec<Logged>,
    configuration: &LogConfiguration,
) -> Result<Option<Vec<Sighting>>> {
    let mut loaded = None;
    if let Some(path) = configuration.path().filter(|_| all.iter().any(|one| one.input.is_ok())) {
        let stored = configuration.stored.as_deref().map(read_export).transpose()?;
        let sources = config::load_sources(path, stored).map_err(|errors| eprint!("{errors}"));
        let Ok(sources) = sources else { return Ok(None) };
        loaded = Some((path, sources.digest().to_owned(), Explainer::new(sources)));
    }
    let mut explained = Vec::new();
    for Logged { source, entry, input } in all {
        let revision = entry.revision.clone();
        let (files, store) = revision.split_once('.').unwrap_or((&revision, "0"));
        let explainer = match &loaded {
            None => {
                Err(format!("it needs the files of revision {files}; give them with `-c FILE`"))
            }
            Some((path, digest, _)) if digest != files => Err(format!(
                "revision {files} decided it, and {} is revision {digest}; give the files of that time with `-c FILE`",
                path.display()
            )),
            Some(_) if configuration.stored.is_none() && entry.had_stored_objects() => {
                Err(format!(
                    "it needs the Admin API's objects at revision {store}; give an export of that time with `--stored`"
                ))
            }
            Some((.., explainer)) => Ok(explainer),
        };
        let explanation = match input.map_err(str::to_owned).and_then(|it| Ok((it, explainer?))) {
            Ok((input, explainer)) => {
                if entry.had_stored_objects() {
                    eprintln!(
                        "note: an export has no revision, so check that it is the store at {store}"
                    );
                }
                explainer.explain(entry, &input).await
            }
            Err(why) => Explanation::without_replay(entry, why),
        };
        explained.push(Sighting { source, explanation });
    }
    Ok(Some(explained))
}

fn text(
    Sighting { source, explanation: Explanation { entry, steps, unknown } }: &Sighting,
) -> String {
    let verdict = match entry.outcome.as_str() {
        "deny" => format!("DENY {} {}", entry.status, entry.reason),
        "answer" => format!("ANSWER {}", entry.status),
        _ => "ALLOW".to_owned(),
    };
    let request = match (&entry.method, &entry.host, &entry.path) {
        (Some(method), Some(host), Some(path)) => format!("{method} {host}{path}"),
        _ if ["rest", "grpc"].contains(&entry.api.as_str()) => "a Variables call".to_owned(),
        _ => String::new(),
    };
    let rows = |rows: Vec<(&str, String)>| {
        let filled = rows.into_iter().filter(|(_, value)| !value.is_empty());
        table(filled.map(|(label, value)| [label.to_owned(), value]))
    };
    let time = entry.instant().map(Timestamp).map(|time| format!("{time}, {}", ago(time)));
    let granted = entry.granted.iter().map(|(name, grant)| format!("{name} ({grant})"));
    let released = entry.released.iter().map(|name| match entry.via.get(name) {
        Some(definitions) => format!("{name} (in {})", definitions.join(", ")),
        None => name.to_string(),
    });
    let mut parts = vec![
        [verdict]
            .into_iter()
            .chain(entry.detail.as_deref().map(printable))
            .collect::<Vec<_>>()
            .join("\n  "),
        rows(vec![
            ("time", time.unwrap_or_default()),
            ("request", request),
            ("route", entry.route.as_deref().unwrap_or_default().to_owned()),
            ("issuer", entry.issuer.as_deref().unwrap_or_default().to_owned()),
            ("subject", entry.subject.clone().unwrap_or_default()),
            ("consumer", entry.consumer.as_deref().unwrap_or_default().to_owned()),
            ("address", entry.remote_addr.map(|it| it.to_string()).unwrap_or_default()),
            ("revision", entry.revision.to_string()),
            ("found at", source.clone()),
        ]),
        steps_text(steps),
        rows(vec![
            ("granted", granted.collect::<Vec<_>>().join(", ")),
            ("released", released.collect::<Vec<_>>().join(", ")),
            ("dry run", entry.dry_run.join(", ")),
        ]),
    ];
    parts
        .extend(unknown.iter().map(|why| format!("The line cannot be known: {}.", printable(why))));
    parts.retain(|part| !part.is_empty());
    indent(&parts.join("\n\n"), 0)
}
