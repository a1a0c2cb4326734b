//! Shadow mode: replays each live decision against the candidate, and reports differences.

use super::{Comparison, Difference, Replayer};
use crate::audit::decision_log::entry::Entry;
use crate::audit::decision_log::input::Input;
use crate::audit::queue::{Batches, Queue};
use crate::base::cache::lock;
use crate::base::telemetry::logs::Json;
use crate::base::telemetry::metrics;
use crate::config::Snapshot;
use std::sync::{Arc, Mutex, Weak};
use std::time::Duration;

const LINGER: Duration = Duration::from_millis(10);
/// The most candidates that the queue may keep alive. Each is a whole configuration, and every
/// reload or write makes a new one.
const MAX_CANDIDATES: usize = 3;

/// The queue's own reference to a candidate, dropped with the last queued decision that needs it.
struct Candidate(Arc<Snapshot>);

type Queued = (Arc<Candidate>, Arc<Entry>, Arc<Input>);

pub struct Shadow {
    queue: Queue<Queued>,
    candidates: Mutex<Vec<Weak<Candidate>>>,
}

impl Shadow {
    pub fn start() -> Self {
        Self { queue: Queue::start("shadow", compare), candidates: Mutex::default() }
    }

    pub fn push(&self, candidate: &Arc<Snapshot>, entry: Arc<Entry>, input: Arc<Input>) {
        let Some(candidate) = self.hold(candidate) else { return self.queue.count_as_dropped() };
        let bytes = entry.bytes() + input.bytes();
        self.queue.push((candidate, entry, input), bytes);
    }

    /// Returns the queue's reference to `candidate`. `None` if it already holds too many others.
    fn hold(&self, candidate: &Arc<Snapshot>) -> Option<Arc<Candidate>> {
        let mut held = lock(&self.candidates);
        held.retain(|one| one.strong_count() > 0);
        let known =
            held.iter().filter_map(Weak::upgrade).find(|one| Arc::ptr_eq(&one.0, candidate));
        if known.is_some() || held.len() >= MAX_CANDIDATES {
            return known;
        }
        let new = Arc::new(Candidate(candidate.clone()));
        held.push(Arc::downgrade(&new));
        Some(new)
    }

    pub async fn flush(&self) {
        self.queue.emptied().await;
    }
}

async fn compare(mut batches: Batches<Queued>) {
    let replayer = Replayer::default();
    while let Some(batch) = batches.next(LINGER).await {
        for item in batch {
            let (candidate, entry, input) = &item.value;
            let (decision_id, request_id) = (entry.decision_id.as_str(), entry.request_id.as_str());
            let result = match replayer.compare(&candidate.0, entry, input).await {
                Comparison::Same => "same",
                Comparison::Unrepeatable(why) => {
                    tracing::debug!(
                        decision_id,
                        request_id,
                        why,
                        "shadow cannot repeat the decision"
                    );
                    "unrepeatable"
                }
                Comparison::Different(Difference { outcome, reason, gained, lost }) => {
                    tracing::warn!(
                        decision_id,
                        request_id,
                        outcome = entry.outcome,
                        reason = entry.reason,
                        candidate_outcome = outcome,
                        candidate_reason = reason,
                        json.gained = %Json(gained),
                        json.lost = %Json(lost),
                        issuer = entry.issuer.as_deref(),
                        subject = entry.subject,
                        consumer = entry.consumer.as_deref(),
                        route = entry.route.as_deref(),
                        method = entry.method,
                        host = entry.host,
                        path = entry.path,
                        "shadow differs"
                    );
                    "different"
                }
            };
            metrics::all().shadow(result);
        }
    }
}
