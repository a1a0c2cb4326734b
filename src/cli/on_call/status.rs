//! `ezauthz status`: the state of running servers.

use super::servers::{Answers, Server, Servers};
use super::text::{ago, table};
use crate::base::telemetry::health::Calls;
use crate::cli::output::{Format, counted, say};
use crate::server::admin::on_call::Status;
use crate::token::KeyStatus;
use anyhow::Result;
use std::process::ExitCode;

#[derive(clap::Args)]
pub struct Options {
    #[command(flatten)]
    servers: Servers,
    #[arg(short, long, value_enum, default_value = "text")]
    format: Format,
}

pub async fn run(Options { servers, format }: Options) -> Result<ExitCode> {
    let servers = servers.all()?;
    let answers = Answers::<Status>::of(&servers, |server| server.get(&["status"], &[])).await;
    match format {
        Format::Json => say!("{:#}", answers.to_json()),
        Format::Text if answers.given.is_empty() => {}
        Format::Text => {
            let all: Vec<_> = answers.given.iter().map(|(server, it)| text(server, it)).collect();
            say!("{}", all.join("\n\n"));
        }
    }
    if answers.given.windows(2).any(|pair| matches!(pair, [a, b] if a.1.revision != b.1.revision)) {
        eprintln!("warning: these servers have different revisions");
    }
    Ok(answers.exit_code())
}

fn calls(calls: &Calls) -> String {
    let last_error = calls.last_error.map(|time| format!(", the last {}", ago(time)));
    match (calls.ok, calls.errors) {
        (0, 0) => "not called yet".to_owned(),
        (ok, errors) => format!("{ok} ok, {errors} failed{}", last_error.unwrap_or_default()),
    }
}

fn keys(KeyStatus { keys, fixed, fetched, .. }: &KeyStatus) -> String {
    match fetched {
        Some(time) => format!("{}, fetched {}", counted(*keys, "key"), ago(*time)),
        None if *fixed => format!("{}, from the configuration", counted(*keys, "key")),
        None => "no keys fetched yet".to_owned(),
    }
}

fn text(server: &Server, status: &Status) -> String {
    let Status { version, started, reload, store, .. } = status;
    let mut rows = vec![
        ("server", format!("{server}, version {version}, started {}", ago(*started))),
        ("revision", format!("{}, files loaded {}", status.revision, ago(reload.loaded))),
    ];
    rows.extend(reload.failed.map(|time| ("reload", format!("failed {}", ago(time)))));
    rows.extend(
        status.issuers.iter().map(|it| ("issuer", format!("{}: {}", it.name, keys(&it.keys)))),
    );
    rows.extend(
        status.providers.iter().map(|(name, it)| ("provider", format!("{name}: {}", calls(it)))),
    );
    let [objects, revocations] =
        [counted(store.objects, "object"), counted(store.revocations, "revocation")];
    rows.push(("store", format!("{}: {objects}, of which {revocations} in force", store.kind)));
    rows.extend(
        status.redis.iter().map(|it| ("redis", format!("{}: {}", it.address, calls(&it.calls)))),
    );
    rows.extend(status.envoys.iter().flatten().map(|envoy| {
        let version =
            envoy.version.as_ref().map(|it| format!(", version {it}")).unwrap_or_default();
        let since =
            envoy.connected.map(|it| format!(", connected {}", ago(it))).unwrap_or_default();
        let state = if envoy.lagging { "lagging" } else { "up to date" };
        ("envoy", format!("{}: {state}{version}{since}", envoy.id))
    }));
    rows.extend(status.problems.iter().map(|problem| ("PROBLEM", problem.clone())));
    rows.extend(status.problems.is_empty().then(|| ("problems", "none".to_owned())));
    table(rows.into_iter().map(|(label, value)| [label.to_owned(), value]))
}
