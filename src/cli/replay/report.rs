//! The report of `replay`: which callers would gain or lose what, grouped by change.

use crate::audit::decision_log::entry::Entry;
use crate::audit::replay::{Comparison, Difference};
use crate::base::format::text::printable;
use crate::cli::output::counted;
use serde_json::{Value, json};
use std::collections::BTreeMap;
use std::fmt;

/// Bounds on memory. Further changes or callers are counted together under `OTHERS`.
const MAX_CHANGES: usize = 10_000;
const MAX_CALLERS: usize = 100_000;
const SHOWN_CALLERS: usize = 20;
const OTHERS: &str = "(others)";

#[derive(Default)]
pub struct Report {
    pub decisions: usize,
    pub different: usize,
    pub unrepeatable: usize,
    /// The number of log lines that are not decisions.
    pub skipped: usize,
    /// Whether any logged decision was made with objects from the store.
    pub had_store: bool,
    changes: BTreeMap<Change, BTreeMap<String, Seen>>,
    callers: usize,
    gaps: BTreeMap<String, Seen>,
}

#[derive(Default, PartialEq, Eq, PartialOrd, Ord)]
struct Change {
    lost: Vec<String>,
    gained: Vec<String>,
    /// `None` for Variables calls, and where no route matched.
    route: Option<String>,
    is_check: bool,
    /// The reason code of the candidate's decision.
    reason: &'static str,
}

struct Seen {
    requests: usize,
    /// The file and line of the first such request.
    first: String,
}

fn note(seen: &mut BTreeMap<String, Seen>, key: String, first: impl FnOnce() -> String) {
    seen.entry(key).or_insert_with(|| Seen { requests: 0, first: first() }).requests += 1;
}

fn caller(entry: &Entry) -> String {
    match (&entry.subject, &entry.consumer, entry.remote_addr) {
        (Some(subject), ..) => {
            format!("{subject} ({})", entry.issuer.as_deref().unwrap_or_default())
        }
        (_, Some(name), _) => format!("consumer {name}"),
        (.., Some(address)) => format!("anonymous, from {address}"),
        _ => "anonymous".to_owned(),
    }
}

impl Report {
    pub fn add(&mut self, entry: &Entry, verdict: Comparison, place: impl FnOnce() -> String) {
        self.decisions += 1;
        match verdict {
            Comparison::Same => {}
            Comparison::Unrepeatable(why) => {
                self.unrepeatable += 1;
                note(&mut self.gaps, why, place);
            }
            Comparison::Different(Difference { reason, gained, lost, .. }) => {
                self.different += 1;
                let (route, is_check) =
                    (entry.route.as_deref().map(str::to_owned), entry.method.is_some());
                let change = Some(Change { lost, gained, route, is_check, reason });
                let change = change
                    .filter(|it| self.changes.len() < MAX_CHANGES || self.changes.contains_key(it));
                let others = || Change { lost: vec![OTHERS.to_owned()], ..Change::default() };
                let callers = self.changes.entry(change.unwrap_or_else(others)).or_default();
                let (who, known) = (caller(entry), callers.len());
                let fits = self.callers < MAX_CALLERS || callers.contains_key(&who);
                note(callers, if fits { who } else { OTHERS.to_owned() }, place);
                self.callers += callers.len() - known;
            }
        }
    }

    fn same(&self) -> usize {
        self.decisions - self.different - self.unrepeatable
    }

    pub fn to_json(&self) -> Value {
        let listed = |name: &str, seen: &BTreeMap<String, Seen>| -> Value {
            by_count(seen).map(|(key, Seen { requests, first })| json!({name: key, "requests": requests, "first": first})).collect()
        };
        let changes = self.changes.iter().map(|(Change { lost, gained, route, reason, .. }, callers)| {
            json!({"lost": lost, "gained": gained, "route": route, "reason": reason, "callers": listed("caller", callers)})
        });
        json!({
            "decisions": self.decisions,
            "same": self.same(),
            "different": self.different,
            "unrepeatable": self.unrepeatable,
            "skipped_lines": self.skipped,
            "changes": changes.collect::<Value>(),
            "not_repeated": listed("why", &self.gaps),
        })
    }
}

fn by_count(seen: &BTreeMap<String, Seen>) -> impl Iterator<Item = (&String, &Seen)> {
    let mut all: Vec<_> = seen.iter().collect();
    all.sort_by_key(|(_, seen)| std::cmp::Reverse(seen.requests));
    all.into_iter()
}

fn list(f: &mut fmt::Formatter<'_>, seen: &BTreeMap<String, Seen>) -> fmt::Result {
    for (key, Seen { requests, first }) in by_count(seen).take(SHOWN_CALLERS) {
        writeln!(f, "  {}: {}, first at {first}", printable(key), counted(*requests, "request"))?;
    }
    match seen.len().saturating_sub(SHOWN_CALLERS) {
        0 => writeln!(f),
        more => writeln!(f, "  and {more} more; `-f json` lists all\n"),
    }
}

impl fmt::Display for Report {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        for (Change { lost, gained, route, is_check, reason }, callers) in &self.changes {
            let place = match route {
                Some(route) => format!("On the route {route}"),
                None if *is_check => "On no route".to_owned(),
                None => "In Variables calls".to_owned(),
            };
            let parts =
                [("lose", lost), ("gain", gained)].into_iter().filter(|(_, what)| !what.is_empty());
            let parts: Vec<_> =
                parts.map(|(verb, what)| format!("{verb} {}", what.join(", "))).collect();
            let reason =
                Some(format!(" ({reason})")).filter(|_| *reason != "allowed").unwrap_or_default();
            let line = format!(
                "{place}, {} would {}{reason}",
                counted(callers.len(), "caller"),
                parts.join(" and ")
            );
            writeln!(f, "{}", printable(&line))?;
            list(f, callers)?;
        }
        if !self.gaps.is_empty() {
            writeln!(f, "Cannot be repeated")?;
            list(f, &self.gaps)?;
        }
        let (decisions, same) = (counted(self.decisions, "decision"), self.same());
        write!(
            f,
            "{decisions}: {same} the same, {} different, {} not repeated",
            self.different, self.unrepeatable
        )?;
        match self.skipped {
            0 => Ok(()),
            skipped => write!(f, "; {} skipped", counted(skipped, "other line")),
        }
    }
}
