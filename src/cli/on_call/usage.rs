//! `ezauthz usage`: which caller got which variable, from running servers or from decision logs.

use super::servers::{Answers, Servers};
use super::text::{caller, table};
use crate::audit::decision_log::entry::{Entry, FORMAT};
use crate::audit::usage::{Caller, How, Report, Row, Usage};
use crate::base::format::time::Timestamp;
use crate::cli::configuration::LogConfiguration;
use crate::cli::log_lines::Lines;
use crate::cli::output::{BAD_CONFIGURATION, Format, counted, say};
use crate::config::Environment;
use crate::policy::variables::{Unused, VariablePolicy};
use anyhow::{Context, Result, bail, ensure};
use std::collections::BTreeSet;
use std::path::{Path, PathBuf};
use std::process::ExitCode;
use std::time::SystemTime;

/// The memory for the counts from logs: about a million callers.
const MAX_BYTES: usize = 512 << 20;

#[derive(clap::Args)]
#[command(override_usage = "ezauthz usage [NAME] [OPTIONS]")]
pub struct Options {
    /// Only this variable or family. A final * matches any rest
    name: Option<String>,
    #[command(flatten)]
    servers: Servers,
    /// Count these decision logs, and ask no server. They may be gzipped, and `-` is standard input
    #[arg(long = "log", value_name = "FILE", num_args = 1..)]
    logs: Vec<PathBuf>,
    /// Only the logs' decisions of the last TIME, such as 7d, or since a time such as 2030-01-31T12:00:00Z
    #[arg(long, value_name = "TIME", value_parser = start, requires = "logs")]
    since: Option<Timestamp>,
    #[command(flatten)]
    configuration: LogConfiguration,
    #[arg(short, long, value_enum, default_value = "text")]
    format: Format,
}

fn start(text: &str) -> Result<Timestamp, &'static str> {
    let back = || SystemTime::now().checked_sub(humantime::parse_duration(text).ok()?);
    let time = Timestamp::parse(text).or_else(|| back().map(Timestamp));
    time.ok_or("write a time such as `7d` or 2030-01-31T12:00:00Z")
}

pub async fn run(options: Options) -> Result<ExitCode> {
    let (report, code) = if options.logs.is_empty() {
        let servers = options.servers.all()?;
        let query = Vec::from_iter(options.name.as_deref().map(|name| ("variable", name)));
        let answers = Answers::of(&servers, |server| server.get(&["usage"], &query)).await;
        let (code, is_complete) = (answers.exit_code(), answers.is_complete);
        if answers.given.is_empty() {
            return Ok(code);
        }
        let report = Report::of_fleet(answers.given.into_iter().map(|(_, it)| it).collect());
        // What one server has not seen used, the silent one may have.
        (Report { unused: report.unused.filter(|_| is_complete), ..report }, code)
    } else {
        let snapshot = match options.configuration.given() {
            Some(configuration) => match configuration.snapshot(Environment::for_candidate()) {
                None => return Ok(BAD_CONFIGURATION.into()),
                snapshot => snapshot,
            },
            None => None,
        };
        let policy = snapshot.as_ref().map(|snapshot| snapshot.router.variable_policy());
        (of_logs(&options, policy)?, ExitCode::SUCCESS)
    };
    match options.format {
        Format::Text => say!("{}", text(&report, options.name.as_deref())),
        Format::Json => say!("{}", serde_json::to_string_pretty(&report)?),
    }
    Ok(code)
}

/// The counts so far, and what was read to get them.
struct Counter {
    usage: Usage,
    report: Report,
    decisions: usize,
    damaged: usize,
    first_damaged: Option<String>,
}

fn of_logs(options: &Options, policy: Option<&VariablePolicy>) -> Result<Report> {
    let (usage, report) = (Usage::new(MAX_BYTES), Report::default());
    let mut counter = Counter { usage, report, decisions: 0, damaged: 0, first_damaged: None };
    // Two patterns may match one file, which must not count twice.
    let mut seen = BTreeSet::new();
    for path in &options.logs {
        if seen.insert(path.canonicalize().unwrap_or_else(|_| path.clone())) {
            let read = counter.read(path, options.since);
            read.with_context(|| format!("cannot read {}", path.display()))?;
        }
    }
    let Counter { usage, report, decisions, damaged, first_damaged } = counter;
    if let Some(first) = first_damaged {
        let lines = counted(damaged, "line");
        eprintln!("warning: left out {lines} that cannot be read, the first at {first}");
    }
    ensure!(
        decisions > 0,
        "there is no decision{}; give files that `decision_log` has written",
        if options.since.is_some() { " in that time" } else { "" }
    );
    if usage.has_old_format() {
        eprintln!(
            "warning: some lines are of format 1, which does not record what a definition has read; such a variable may seem unused"
        );
    }
    let wanted = options.name.as_deref();
    let report =
        Report { since: report.since, until: report.until, ..usage.report(wanted, policy) };
    match (wanted, policy) {
        (None, None) => eprintln!("note: to see what nobody has used, add `-c FILE`"),
        (Some(name), Some(policy)) if report.uses.is_empty() && !name.ends_with('*') => {
            ensure!(
                policy.has_name(name),
                "there is no variable `{name}`; leave it out to see all"
            );
        }
        _ => {}
    }
    Ok(report)
}

impl Counter {
    fn read(&mut self, path: &Path, since: Option<Timestamp>) -> Result<()> {
        let mut lines = Lines::open(path)?;
        while let Some(line) = lines.next_or_cut()? {
            lines.report_progress(|| counted(self.decisions, "decision"));
            let entry = match serde_json::from_slice::<Entry>(&line) {
                _ if line.trim_ascii().is_empty() => continue,
                // Other output of the server.
                Ok(entry) if entry.format == 0 => continue,
                Err(_) if is_other_json(&line) => continue,
                Ok(entry) if entry.format > FORMAT => {
                    bail!("a later release wrote {}; upgrade ezauthz", lines.location())
                }
                parsed => parsed.ok().and_then(|it| Some((Timestamp(it.instant()?), it))),
            };
            let Some((time, entry)) = entry else {
                self.damaged += 1;
                self.first_damaged.get_or_insert_with(|| lines.location());
                continue;
            };
            if since.is_none_or(|since| since <= time) {
                self.decisions += 1;
                self.report.since = Some(self.report.since.map_or(time, |first| first.min(time)));
                self.report.until = self.report.until.max(Some(time));
                self.usage.add_entry(&entry, time);
            }
        }
        Ok(())
    }
}

/// Whether a line that is no [`Entry`] is a JSON object that does not claim to be one.
fn is_other_json(line: &[u8]) -> bool {
    let object = serde_json::from_slice::<serde_json::Map<_, _>>(line);
    object.is_ok_and(|fields| !fields.contains_key("format"))
}

fn text(Report { since, until, uses, unused }: &Report, name: Option<&str>) -> String {
    let row =
        |Row { delivery, caller: Caller { issuer, subject, consumer }, others, tally }: &Row| {
            let how = if delivery.how == How::Attached { "attached" } else { "returned" };
            let who = caller(issuer.as_deref(), subject.as_deref(), consumer.as_deref());
            [
                delivery.variable.to_string(),
                if *others { "(callers that have been idle longest)".to_owned() } else { who },
                delivery.via.as_ref().map_or(how.to_owned(), |via| format!("{how} in {via}")),
                tally.count.to_string(),
                tally.last.to_string(),
            ]
        };
    let mut parts =
        Vec::from_iter(since.zip(*until).map(|(from, to)| format!("From {from} to {to}")));
    parts.push(if uses.is_empty() {
        format!("Nobody got {}.", name.unwrap_or("a variable"))
    } else {
        let head = ["VARIABLE", "CALLER", "HOW", "COUNT", "LAST"].map(str::to_owned);
        table([head].into_iter().chain(uses.iter().map(row)))
    });
    if let Some(Unused { variables, grants }) = unused {
        let variables = table(variables.iter().map(|name| [String::new(), name.clone()]));
        let grants =
            table(grants.iter().map(|it| [String::new(), it.rule.clone(), it.location.clone()]));
        for (what, list) in [("variables", variables), ("grants", grants)] {
            let list = if list.is_empty() { " none".to_owned() } else { format!("\n{list}") };
            parts.push(format!("Unused {what}:{list}"));
        }
    }
    parts.join("\n\n")
}
