//! Usage: which caller got which variable, how often and when last. A server counts its own
//! decisions, and `ezauthz usage` counts those of decision logs in the same way.

use super::decision_log::entry::{Entry, FORMAT_WITH_READS};
use crate::base::format::time::Timestamp;
use crate::model::decision::{CaseId, Decision};
use crate::policy::variables::{Unused, Used, VariablePolicy};
use serde::{Deserialize, Serialize};
use std::cmp::Ordering::Equal;
use std::collections::{BTreeMap, BTreeSet, HashMap, HashSet};
use std::sync::Arc;
use std::time::SystemTime;

/// Memory estimates: of a caller besides its subject, and of one of its counts besides the name.
const CALLER_BYTES: usize = 192;
const COUNT_BYTES: usize = 112;

#[derive(Clone, Default, PartialEq, Eq, PartialOrd, Ord, Hash, Deserialize, Serialize)]
pub struct Caller {
    pub issuer: Option<Arc<str>>,
    pub subject: Option<Arc<str>>,
    pub consumer: Option<Arc<str>>,
}

/// One way in which a variable has left the server.
#[derive(Clone, PartialEq, Eq, PartialOrd, Ord, Deserialize, Serialize)]
pub struct Delivery {
    pub variable: Arc<str>,
    /// The variable whose definition has read it, and which was delivered in its place.
    pub via: Option<Arc<str>>,
    pub how: How,
}

#[derive(Clone, Copy, PartialEq, Eq, PartialOrd, Ord, Deserialize, Serialize)]
#[serde(rename_all = "lowercase")]
pub enum How {
    /// Added to a request that went upstream.
    Attached,
    /// Given to the caller.
    Returned,
}

impl How {
    fn of(outcome: &str) -> Self {
        if outcome == "variables" { Self::Returned } else { Self::Attached }
    }
}

#[derive(Clone, Copy, Deserialize, Serialize)]
pub struct Tally {
    pub count: u64,
    pub last: Timestamp,
}

impl Tally {
    fn add(&mut self, other: Self) {
        (self.count, self.last) = (self.count + other.count, self.last.max(other.last));
    }
}

/// One caller's tallies, sorted by delivery.
#[derive(Clone, Default)]
struct Tallies(Vec<(Delivery, Tally)>);

impl Tallies {
    /// Counts one use, and returns the bytes that this has added.
    fn add(
        &mut self,
        variable: &Arc<str>,
        via: Option<&Arc<str>>,
        how: How,
        last: Timestamp,
    ) -> usize {
        // Names from one configuration are shared, which saves comparing their text.
        let by_name = |known: &Arc<str>| {
            if Arc::ptr_eq(known, variable) { Equal } else { known.cmp(variable) }
        };
        let order = |(known, _): &(Delivery, Tally)| {
            by_name(&known.variable).then_with(|| (known.via.as_ref(), known.how).cmp(&(via, how)))
        };
        let tally = Tally { count: 1, last };
        match self.0.binary_search_by(order) {
            Ok(position) => {
                self.0.get_mut(position).into_iter().for_each(|(_, known)| known.add(tally));
                0
            }
            Err(position) => {
                let delivery = Delivery { variable: variable.clone(), via: via.cloned(), how };
                self.0.insert(position, (delivery, tally));
                COUNT_BYTES + variable.len()
            }
        }
    }

    fn last(&self) -> Option<Timestamp> {
        self.0.iter().map(|(_, tally)| tally.last).max()
    }

    fn bytes(&self) -> usize {
        self.0.iter().map(|(delivery, _)| COUNT_BYTES + delivery.variable.len()).sum()
    }
}

#[derive(Clone)]
pub struct Usage {
    callers: HashMap<Caller, Tallies>,
    /// The sums of the callers that were dropped to make room.
    others: BTreeMap<Delivery, Tally>,
    cases: BTreeSet<CaseId>,
    /// Whether some decisions were in a format that records neither cases nor reads.
    has_old_format: bool,
    bytes: usize,
    max_bytes: usize,
}

#[derive(Clone, Deserialize, Serialize)]
pub struct Row {
    #[serde(flatten)]
    pub delivery: Delivery,
    #[serde(flatten)]
    pub caller: Caller,
    /// Whether this sums up the callers that were dropped to make room.
    pub others: bool,
    #[serde(flatten)]
    pub tally: Tally,
}

#[derive(Default, Deserialize, Serialize)]
pub struct Report {
    /// The time that the report covers. `None` if it covers no decision.
    pub since: Option<Timestamp>,
    pub until: Option<Timestamp>,
    pub uses: Vec<Row>,
    /// `None` if the configuration is not known.
    pub unused: Option<Unused>,
}

fn bytes_of(caller: &Caller) -> usize {
    CALLER_BYTES + caller.subject.as_ref().map_or(0, |subject| subject.len())
}

impl Usage {
    pub fn new(max_bytes: usize) -> Self {
        let (callers, others, cases) = Default::default();
        Self { callers, others, cases, has_old_format: false, bytes: 0, max_bytes }
    }

    pub fn add_decision(&mut self, Decision { outcome, record }: &Decision, time: SystemTime) {
        let [issuer, subject, consumer] =
            [&record.issuer, &record.subject, &record.consumer].map(Clone::clone);
        let delivered = record.released.iter().map(|name| (name, None));
        let read = record.reads().iter().map(|read| (&read.variable, Some(&read.definition)));
        let caller = Caller { issuer, subject, consumer };
        self.add(caller, How::of(outcome.name()), delivered.chain(read), Timestamp(time));
        self.add_cases(record.used_cases());
    }

    pub fn add_entry(&mut self, entry: &Entry, time: Timestamp) {
        self.has_old_format |= entry.format < FORMAT_WITH_READS && !entry.released.is_empty();
        let delivered = entry.released.iter().filter(|name| !entry.via.contains_key(*name));
        let read = entry.via.iter().flat_map(|(name, definitions)| {
            definitions.iter().map(move |via| (name, Some(via).filter(|via| *via != name)))
        });
        let caller = Caller {
            issuer: entry.issuer.clone(),
            subject: entry.subject.as_deref().map(Arc::from),
            consumer: entry.consumer.clone(),
        };
        let all = delivered.map(|name| (name, None)).chain(read);
        if !entry.released.is_empty() {
            self.add(caller, How::of(&entry.outcome), all, time);
            self.add_cases(&entry.cases);
        }
    }

    /// Each of `variables` comes with its `via`.
    fn add<'a>(
        &mut self,
        caller: Caller,
        how: How,
        variables: impl Iterator<Item = (&'a Arc<str>, Option<&'a Arc<str>>)>,
        last: Timestamp,
    ) {
        let tallies = self.callers.entry(caller).or_insert_with_key(|caller| {
            self.bytes += bytes_of(caller);
            Tallies::default()
        });
        for (variable, via) in variables {
            self.bytes += tallies.add(variable, via, how, last);
        }
        if self.bytes > self.max_bytes {
            self.make_room();
        }
    }

    fn add_cases(&mut self, cases: &[CaseId]) {
        // Each edit of a case gives a new id, so this too needs a bound.
        if self.cases.len() < self.max_bytes / COUNT_BYTES {
            self.cases.extend(cases);
        }
    }

    /// Sums up the callers that have been idle longest, until half of the memory is free.
    fn make_room(&mut self) {
        let mut callers: Vec<_> = self.callers.drain().collect();
        callers.sort_by_cached_key(|(_, tallies)| std::cmp::Reverse(tallies.last()));
        self.bytes = 0;
        for (caller, tallies) in callers {
            let bytes = bytes_of(&caller) + tallies.bytes();
            if self.bytes + bytes <= self.max_bytes / 2 {
                self.bytes += bytes;
                self.callers.insert(caller, tallies);
                continue;
            }
            for (delivery, tally) in tallies.0 {
                self.others.entry(delivery).and_modify(|sum| sum.add(tally)).or_insert(tally);
            }
        }
        // Only families have enough names to reach this bound.
        let excess = self.others.len().saturating_sub(self.max_bytes / 4 / COUNT_BYTES);
        let mut times: Vec<Timestamp> = self.others.values().map(|tally| tally.last).collect();
        if let Some(position) = excess.checked_sub(1) {
            let newest_dropped = *times.select_nth_unstable(position).1;
            self.others.retain(|_, tally| tally.last > newest_dropped);
        }
    }

    pub fn has_old_format(&self) -> bool {
        self.has_old_format
    }

    /// The uses of the variables that `wanted` names. Without it, all uses and what is unused. The
    /// caller sets the time that the report covers.
    pub fn report(&self, wanted: Option<&str>, policy: Option<&VariablePolicy>) -> Report {
        let mut report = Report {
            uses: self.rows(|name| wanted.is_none_or(|wanted| is_named(wanted, name, policy))),
            unused: policy.filter(|_| wanted.is_none()).map(|policy| self.unused(policy)),
            ..Report::default()
        };
        report.sort();
        report
    }

    /// What of `policy` nobody has used.
    fn unused(&self, policy: &VariablePolicy) -> Unused {
        let own = self.callers.values().flat_map(|tallies| &tallies.0).map(|(it, _)| it);
        let variables = own.chain(self.others.keys()).map(|it| &*it.variable).collect();
        let is_whole = !self.has_old_format && self.cases.len() < self.max_bytes / COUNT_BYTES;
        policy.unused(&Used { variables, cases: Some(&self.cases).filter(|_| is_whole) })
    }

    /// The rows for the variables that `is_wanted` selects, in no order.
    fn rows(&self, is_wanted: impl Fn(&str) -> bool) -> Vec<Row> {
        let nobody = Caller::default();
        let own = self.callers.iter().flat_map(|(caller, tallies)| {
            tallies.0.iter().map(move |(delivery, tally)| (delivery, caller, false, tally))
        });
        let others = self.others.iter().map(|(delivery, tally)| (delivery, &nobody, true, tally));
        let wanted = own.chain(others).filter(|(delivery, ..)| is_wanted(&delivery.variable));
        wanted
            .map(|(delivery, caller, others, tally)| Row {
                delivery: delivery.clone(),
                caller: caller.clone(),
                others,
                tally: *tally,
            })
            .collect()
    }
}

/// Whether `wanted` means the variable `name`: it is that name, its family's, or a prefix and `*`.
fn is_named(wanted: &str, name: &str, policy: Option<&VariablePolicy>) -> bool {
    let family = || policy?.families().of(name);
    wanted == name
        || wanted.strip_suffix('*').is_some_and(|start| name.starts_with(start))
        || family().is_some_and(|family| *family.label == *wanted)
}

impl Report {
    /// Sorts by variable, and then puts the latest use first.
    fn sort(&mut self) {
        self.uses.sort_by(|one, other| {
            let by_name = one.delivery.variable.cmp(&other.delivery.variable);
            let rest = || (&one.caller, &one.delivery).cmp(&(&other.caller, &other.delivery));
            by_name.then(other.tally.last.cmp(&one.tally.last)).then_with(rest)
        });
    }

    /// One report for several nodes. A variable or grant is unused only if it is on each.
    pub fn of_fleet(reports: Vec<Self>) -> Self {
        let (mut all, mut sums) = (Self::default(), BTreeMap::<_, Tally>::new());
        for Self { since, until, uses, unused } in reports {
            // The fleet is covered only from the time when its youngest node started.
            (all.since, all.until) = (all.since.max(since), all.until.max(until));
            for Row { delivery, caller, others, tally } in uses {
                let sum = sums.entry((delivery, caller, others));
                sum.and_modify(|sum| sum.add(tally)).or_insert(tally);
            }
            match (&mut all.unused, unused) {
                (Some(all), Some(own)) => {
                    let names: HashSet<_> = own.variables.iter().collect();
                    let cases: HashSet<_> = own.grants.iter().map(|grant| grant.id).collect();
                    all.variables.retain(|name| names.contains(name));
                    all.grants.retain(|grant| cases.contains(&grant.id));
                }
                (all, own) => *all = all.take().or(own),
            }
        }
        let row = |((delivery, caller, others), tally)| Row { delivery, caller, others, tally };
        all.uses = sums.into_iter().map(row).collect();
        all.sort();
        all
    }
}

#[cfg(test)]
mod tests {
    use super::*;
    use std::time::Duration;

    #[test]
    fn idle_callers_are_summed_up_and_no_use_is_lost() {
        let (mut usage, name) = (Usage::new(16 << 10), Arc::<str>::from("key"));
        for number in 0..1000 {
            for subject in [format!("caller-{number}"), "busy".to_owned()] {
                let caller = Caller { subject: Some(subject.into()), ..Caller::default() };
                let time = Timestamp(SystemTime::UNIX_EPOCH + Duration::from_secs(number));
                usage.add(caller, How::Attached, [(&name, None)].into_iter(), time);
            }
        }
        let rows = usage.rows(|_| true);
        let count = |subject| {
            rows.iter()
                .find(|row| row.caller.subject.as_deref() == subject)
                .map(|it| it.tally.count)
        };
        assert!(rows.len() < 60 && count(None) > Some(900));
        assert_eq!([count(Some("busy")), count(Some("caller-999"))], [Some(1000), Some(1)]);
        assert_eq!(rows.iter().map(|row| row.tally.count).sum::<u64>(), 2000);
    }
}
