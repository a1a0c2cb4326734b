//! `ezauthz tail`: follows the decisions of running servers.

use super::servers::{Refused, Server, Servers};
use super::text::caller;
use crate::audit::decision_log::entry::Entry;
use crate::audit::history::Page;
use crate::base::format::text::printable;
use crate::base::format::time::Timestamp;
use crate::cli::output::{Format, counted};
use anyhow::{Context, Result};
use futures_util::future::try_join_all;
use std::io::Write;
use std::process::ExitCode;
use std::time::Duration;

const POLL: Duration = Duration::from_millis(200);
const RETRY: Duration = Duration::from_secs(1);
const PAGE: u16 = 1000;

#[derive(clap::Args)]
pub struct Options {
    /// How many past decisions of each server to show first
    #[arg(short = 'n', long, value_name = "N", default_value = "10", value_parser = clap::value_parser!(u16).range(..=i64::from(PAGE)))]
    lines: u16,
    /// Show only those, and end
    #[arg(long)]
    no_follow: bool,
    #[command(flatten)]
    servers: Servers,
    /// `json` is one object on each line, as in the decision log
    #[arg(short, long, value_enum, default_value = "text")]
    format: Format,
    #[command(flatten)]
    filters: Filters,
}

#[derive(clap::Args, serde::Serialize)]
#[command(next_help_heading = "Filters, in which a final * matches any rest")]
struct Filters {
    /// `allow`, `deny`, `variables` or `answer`
    #[arg(long)]
    outcome: Option<String>,
    /// The HTTP status, such as 403 or 5xx
    #[arg(long)]
    status: Option<String>,
    /// A reason code, such as 'denied:*'
    #[arg(long)]
    reason: Option<String>,
    /// `check`, `forward-auth`, `grpc` or `rest`
    #[arg(long)]
    api: Option<String>,
    /// The route's id
    #[arg(long)]
    route: Option<String>,
    /// The issuer's name
    #[arg(long)]
    issuer: Option<String>,
    /// The caller's subject
    #[arg(long)]
    subject: Option<String>,
    /// The consumer's username
    #[arg(long)]
    consumer: Option<String>,
    /// The request's method
    #[arg(long)]
    method: Option<String>,
    /// The request's host, as it was sent
    #[arg(long)]
    host: Option<String>,
    /// The request's path
    #[arg(long)]
    path: Option<String>,
    /// A variable that was released, by itself or inside a definition
    #[arg(long)]
    variable: Option<String>,
}

struct Tail<'a> {
    filters: Vec<(&'a str, &'a str)>,
    format: Format,
    names_servers: bool,
}

pub async fn run(
    Options { filters, lines, no_follow, servers, format }: Options,
) -> Result<ExitCode> {
    let (servers, filters) = (servers.all()?, serde_json::to_value(filters)?);
    let filters = filters.as_object().into_iter().flatten();
    let filters =
        filters.filter_map(|(name, text)| Some((name.as_str(), text.as_str()?))).collect();
    let tail = &Tail { filters, format, names_servers: servers.len() > 1 };
    let firsts = servers.iter().map(|server| async move {
        tail.page(server, None, lines).await.with_context(|| server.to_string())
    });
    let firsts = try_join_all(firsts).await?;
    let past = servers.iter().zip(&firsts);
    let mut past: Vec<_> =
        past.flat_map(|(server, page)| page.decisions.iter().map(move |it| (server, it))).collect();
    past.sort_by_key(|(_, entry)| entry.instant());
    // Printing fails once the reader has gone, as `head` does. That is no fault.
    if past.into_iter().try_for_each(|(server, entry)| tail.print(server, entry)).is_err()
        || no_follow
    {
        return Ok(ExitCode::SUCCESS);
    }
    let following = servers.iter().zip(firsts);
    let following: Vec<_> =
        following.map(|(server, first)| Box::pin(tail.follow(server, first.cursor))).collect();
    futures_util::future::select_all(following).await.0.map(|()| ExitCode::SUCCESS)
}

impl Tail<'_> {
    async fn page(&self, server: &Server, after: Option<&str>, limit: u16) -> Result<Page> {
        let limit = limit.to_string();
        let mut query = self.filters.clone();
        query.extend(after.map(|cursor| ("after", cursor)).into_iter().chain([("limit", &*limit)]));
        server.get(&["decisions"], &query).await
    }

    /// Goes on through an outage or a restart, until the server refuses or the output is closed.
    async fn follow(&self, server: &Server, mut cursor: String) -> Result<()> {
        let mut is_down = false;
        loop {
            let page = match self.page(server, Some(&cursor), PAGE).await {
                Ok(page) => page,
                Err(error) if error.downcast_ref().is_some_and(Refused::is_final) => {
                    return Err(error.context(server.to_string()));
                }
                Err(error) => {
                    if !std::mem::replace(&mut is_down, true) {
                        eprintln!("warning: {server}: {error:#}; trying again");
                    }
                    tokio::time::sleep(RETRY).await;
                    continue;
                }
            };
            if std::mem::take(&mut is_down) {
                eprintln!("note: {server} answers again");
            }
            if page.missed > 0 {
                let missed = counted(page.missed.try_into().unwrap_or(usize::MAX), "decision");
                eprintln!("warning: {server} dropped {missed} before they could be read");
            }
            if page.decisions.iter().try_for_each(|entry| self.print(server, entry)).is_err() {
                return Ok(());
            }
            cursor = page.cursor;
            if !page.more {
                tokio::time::sleep(POLL).await;
            }
        }
    }

    fn print(&self, server: &Server, entry: &Entry) -> std::io::Result<()> {
        let line = match self.format {
            Format::Json => {
                let mut json = serde_json::json!(entry);
                json.as_object_mut()
                    .map(|it| it.insert("server".to_owned(), server.name.as_str().into()));
                json.to_string()
            }
            Format::Text if self.names_servers => format!("{server}  {}", text(entry)),
            Format::Text => text(entry),
        };
        writeln!(std::io::stdout(), "{line}")
    }
}

fn text(entry: &Entry) -> String {
    let Entry { issuer, subject, consumer, method, host, path, .. } = entry;
    let request = method.as_ref().zip(host.as_ref()).zip(path.as_ref());
    let parts = [
        entry.instant().map(|time| Timestamp(time).to_string()).unwrap_or_default(),
        entry.request_id.clone(),
        format!("{} {}", entry.status, entry.reason),
        caller(issuer.as_deref(), subject.as_deref(), consumer.as_deref()),
        request
            .map_or(entry.api.clone(), |((method, host), path)| format!("{method} {host}{path}")),
        entry.released.join(", "),
    ];
    printable(&parts.into_iter().filter(|it| !it.is_empty()).collect::<Vec<_>>().join("  "))
}
