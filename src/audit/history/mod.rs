//! The history: this node's recent decisions, in memory and without their credentials.
//!
//! Each kind of decision has a ring of its own. So allowed traffic never pushes out a denial, and a
//! flood of bad tokens never pushes out a denial by a policy.

mod filter;
mod kind;
mod packed;
mod past_configs;
mod ring;
mod sampler;

pub use filter::Filter;
pub use kind::Kind;
pub use packed::Unkept;

use super::decision_log::entry::Entry;
use super::decision_log::input::Input;
use super::decision_log::summary::{Circumstances, Summary};
use super::replay::recorder::Recorded;
use crate::base::cache::lock;
use crate::base::format::time::{Timestamp, since_1970};
use crate::config::{ConfigSources, Snapshot};
use crate::model::decision::Decision;
use past_configs::PastConfigs;
use ring::{Kept, Ring};
use sampler::{Keep, Sampler};
use serde::{Deserialize, Serialize};
use std::cell::RefCell;
use std::sync::{Arc, Mutex};
use std::time::{Duration, SystemTime, UNIX_EPOCH};
use tokio::sync::watch;
use uuid::Uuid;

/// A buffer that has grown past this is not kept for the next decision.
const BUFFER_BYTES: usize = 16 << 10;
/// The least time between two prunings of the past configurations.
const PRUNING_PAUSE: Duration = Duration::from_secs(1);

pub struct History {
    /// A random number, which tells a cursor of this process from one of an earlier process.
    run: u32,
    state: Mutex<State>,
    allows: Sampler,
}

struct State {
    /// In the order of `Kind`.
    rings: [Ring; 4],
    decisions: u64,
    configs: PastConfigs,
}

/// A decision, and what it can be replayed from.
pub struct Past {
    pub entry: Entry,
    pub input: Result<Input, Unkept>,
    /// `None` if its configuration is no longer kept.
    pub sources: Option<Arc<ConfigSources>>,
}

/// How far a reader has got: the number of decisions that it has passed in each ring.
#[derive(Clone, Copy)]
pub struct Cursor {
    run: u32,
    passed: [u64; 4],
}

#[derive(Deserialize, Serialize)]
pub struct Page {
    /// Oldest first.
    pub decisions: Vec<Entry>,
    /// Gives the decisions that follow, as `after`.
    pub cursor: String,
    /// Whether more of those are there already.
    pub more: bool,
    /// How many decisions were dropped before they were read. Some might have fitted the filter.
    pub missed: u64,
}

/// The time from which on every decision of each kind is kept. `None` if none has been dropped.
#[derive(Clone, Copy, Deserialize, Serialize)]
pub struct Reach {
    pub allows: Option<Timestamp>,
    pub variables_calls: Option<Timestamp>,
    pub policy_denials: Option<Timestamp>,
    pub other_denials: Option<Timestamp>,
}

impl Default for History {
    fn default() -> Self {
        let rings = Kind::ALL.map(|(_, bytes)| Ring::new(bytes));
        let state = State { rings, decisions: 0, configs: PastConfigs::default() };
        Self { run: fastrand::u32(..), state: Mutex::new(state), allows: Sampler::default() }
    }
}

impl Cursor {
    pub fn parse(text: &str) -> Option<Self> {
        let (run, rest) = text.split_once('.')?;
        let passed: Vec<u64> = rest.split('.').map(|it| it.parse().ok()).collect::<Option<_>>()?;
        Some(Self { run: run.parse().ok()?, passed: passed.try_into().ok()? })
    }
}

impl std::fmt::Display for Cursor {
    fn fmt(&self, f: &mut std::fmt::Formatter<'_>) -> std::fmt::Result {
        write!(f, "{}", self.run)?;
        self.passed.iter().try_for_each(|passed| write!(f, ".{passed}"))
    }
}

impl History {
    pub(super) fn add(
        &self,
        decision: &Decision,
        circumstances: &Circumstances<'_>,
        recorded: &Recorded<'_>,
        snapshot: &Snapshot,
    ) {
        thread_local!(static BUFFER: RefCell<Vec<u8>> = const { RefCell::new(Vec::new()) });
        let kind = Kind::of(decision.outcome.name(), decision.outcome.reason_code());
        let keeps_input = match kind {
            Kind::Denied => Err(Unkept::NotNeeded),
            Kind::Allowed => match self.allows.next(since_1970(circumstances.time)) {
                Keep::Input => Ok(()),
                Keep::Summary => Err(Unkept::Busy),
                Keep::Nothing => return,
            },
            _ => Ok(()),
        };
        let summary = Summary::of(decision, circumstances);
        let sources = snapshot.sources.as_ref().filter(|_| keeps_input.is_ok());
        BUFFER.with_borrow_mut(|buffer| {
            packed::pack(buffer, summary, recorded, &snapshot.router, keeps_input);
            let mut state = lock(&self.state);
            let State { rings, decisions, configs } = &mut *state;
            let sources = sources.map(|sources| configs.keep(sources)).unwrap_or_default();
            *decisions += 1;
            if let Some(ring) = rings.get_mut(kind as usize) {
                ring.push(*decisions, buffer, sources);
            }
            drop(state);
            buffer.clear();
            buffer.shrink_to(BUFFER_BYTES);
        });
    }

    /// A copy, so that no request waits for a search.
    fn rings(&self) -> [Ring; 4] {
        lock(&self.state).rings.clone()
    }

    /// The latest `most` decisions with this request, decision or trace id, oldest first. Denials
    /// are preferred, since a client may send one id many times.
    pub fn find(&self, id: &str, most: usize) -> Vec<Past> {
        let as_uuid = Uuid::try_parse(id).ok().map(Uuid::into_bytes);
        let has_id = |it: &Summary<'_>| {
            it.request_id == id || Some(it.decision_id) == as_uuid || it.trace_id == Some(id)
        };
        let rings = self.rings();
        let found = rings.iter().flat_map(|ring| ring.after(0)).filter_map(|kept| {
            let is_denial = packed::summary(kept.packed).filter(has_id)?.outcome == "deny";
            Some((is_denial, kept))
        });
        let mut found: Vec<(bool, Kept<'_>)> = found.collect();
        found.sort_unstable_by_key(|(is_denial, kept)| (*is_denial, kept.sequence));
        found.drain(..found.len().saturating_sub(most));
        found.sort_unstable_by_key(|(_, kept)| kept.sequence);
        let unpack = |(_, kept): (bool, Kept<'_>)| {
            let (entry, input) = packed::unpack(kept.packed)?;
            Some(Past { entry, input, sources: kept.sources.upgrade() })
        };
        found.into_iter().filter_map(unpack).collect()
    }

    pub fn has_subject(&self, subject: &str) -> bool {
        let rings = self.rings();
        let all = rings.iter().flat_map(|ring| ring.after(0));
        all.filter_map(|kept| packed::summary(kept.packed)).any(|it| it.subject == Some(subject))
    }

    /// The first `limit` decisions that fit `filter` after a cursor, or without one the latest.
    pub fn page(&self, filter: &Filter, after: Option<Cursor>, limit: usize) -> Page {
        if filter.may_fit(Kind::Allowed) {
            self.allows.follow(since_1970(SystemTime::now()));
        }
        let is_following = after.is_some();
        let start = after.filter(|it| it.run == self.run).map_or([0; 4], |it| it.passed);
        let (mut unread, mut missed) = (Vec::new(), 0);
        let mut cursor = Cursor { run: self.run, passed: start };
        let rings = self.rings();
        for ((ring, passed), (kind, _)) in rings.iter().zip(&mut cursor.passed).zip(Kind::ALL) {
            if filter.may_fit(kind) {
                missed += ring.dropped().saturating_sub(*passed);
                unread.extend(ring.after(*passed).map(|kept| (kind, kept)));
            }
            *passed = ring.pushed();
        }
        unread.sort_unstable_by_key(|(_, kept)| kept.sequence);
        let fitting = unread.iter().enumerate().filter_map(|(position, (_, kept))| {
            Some((position, packed::summary(kept.packed).filter(|it| filter.fits(it))?))
        });
        let mut fitting: Vec<_> = fitting.collect();
        let first_left = fitting.get(limit).map(|(position, _)| *position).filter(|_| is_following);
        for (kind, _) in unread.iter().skip(first_left.unwrap_or(usize::MAX)) {
            cursor.passed.get_mut(*kind as usize).into_iter().for_each(|passed| *passed -= 1);
        }
        if !is_following {
            fitting.drain(..fitting.len().saturating_sub(limit));
        }
        Page {
            decisions: fitting.iter().take(limit).map(|(_, it)| Entry::from(it)).collect(),
            cursor: cursor.to_string(),
            more: first_left.is_some(),
            missed: if is_following { missed } else { 0 },
        }
    }

    pub fn reach(&self) -> Reach {
        let [allows, variables_calls, policy_denials, other_denials] = self.rings().map(|ring| {
            let oldest = ring.after(0).next().filter(|_| ring.dropped() > 0)?;
            Some(Timestamp(UNIX_EPOCH + packed::summary(oldest.packed)?.time))
        });
        let allows = allows.max(self.allows.whole_since().map(|time| Timestamp(UNIX_EPOCH + time)));
        Reach { allows, variables_calls, policy_denials, other_denials }
    }

    /// After each change of the configuration, drops the past ones that are unused or too large.
    pub async fn prune(self: Arc<Self>, mut snapshots: watch::Receiver<Arc<Snapshot>>) {
        while snapshots.changed().await.is_ok() {
            let (this, current) = (self.clone(), snapshots.borrow_and_update().sources.clone());
            let pruning = tokio::task::spawn_blocking(move || {
                let all = lock(&this.state).configs.all();
                let unwanted = past_configs::unwanted(all, current);
                lock(&this.state).configs.remove(&unwanted);
            });
            let _ = pruning.await;
            tokio::time::sleep(PRUNING_PAUSE).await;
        }
    }
}
