//! What is done with each decision: the log, metrics, the decision log, traces and the shadow.
//! All but the first two are queued, so that no request waits for them.

mod decision_log;
mod lines;
mod queue;
mod shadow;
mod traces;
mod watching;

pub use lines::log_dry_run;
pub use traces::Parent;

use crate::config::Snapshot;
use crate::decision::Decision;
use crate::metrics;
use crate::request::RequestId;
use crate::rerun::{Asked, Entry, Input};
use crate::world::{Live, World};
use lines::log_decision;
use queue::Queue;
use std::sync::{Arc, OnceLock};
use std::time::{Duration, Instant, SystemTime};
use uuid::Uuid;
use watching::Watching;

/// What an observation counts for besides its input.
const ENTRY_BYTES: usize = 2 << 10;
const FLUSH_LIMIT: Duration = Duration::from_secs(3);

/// A decision, as the queues hold it.
struct Observed {
    snapshot: Arc<Snapshot>,
    entry: Entry,
    input: Option<Input>,
    /// Whether a Check's body was read as `params`.
    has_params: bool,
    span: Option<traces::Span>,
}

/// Each queue, and its thread, is made when it is first needed.
#[derive(Default)]
pub struct Observers {
    log: OnceLock<Queue<Arc<Observed>>>,
    shadow: OnceLock<Queue<Arc<Observed>>>,
    traces: OnceLock<Queue<Arc<Observed>>>,
}

/// One decision, from before it is made.
pub struct Observation {
    pub snapshot: Arc<Snapshot>,
    pub id: Uuid,
    api: &'static str,
    started: Instant,
    /// `None` if no output needs more than the decision itself.
    watching: Option<Box<Watching>>,
}

impl Observation {
    /// `parent` is asked only if traces are sent.
    pub fn start(
        api: &'static str,
        snapshot: Arc<Snapshot>,
        parent: impl FnOnce() -> Option<Parent>,
    ) -> Self {
        let setup = &snapshot.setup;
        let span =
            setup.tracing.as_ref().and_then(|tracing| traces::Span::start(tracing, parent()));
        let is_shadowed = snapshot.candidate.is_some();
        let is_witnessed =
            is_shadowed || setup.decision_log.as_ref().is_some_and(|log| log.includes_input);
        let watching = (is_witnessed || span.is_some())
            .then(|| Box::new(Watching::new(span, is_witnessed, is_shadowed)));
        Self { snapshot, id: Uuid::new_v4(), api, started: Instant::now(), watching }
    }

    /// The world in which to decide. `asked` is called only if the request must be kept.
    pub fn world(&self, asked: impl FnOnce() -> Asked) -> &dyn World {
        self.watching.as_deref().map_or(&Live, |watching| {
            watching.keep(asked);
            watching
        })
    }
}

impl Observers {
    pub fn finish(&self, observation: Observation, id: &RequestId, decision: &Decision) {
        let Observation { snapshot, id: decision_id, api, started, watching } = observation;
        let (Decision { outcome, record }, duration) = (decision, started.elapsed());
        log_decision(api, id, decision_id, decision);
        metrics::all().decision(
            [api, outcome.name(), outcome.reason_code()],
            record.route.as_ref(),
            duration,
        );
        for (plugin, refusal) in &record.dry_runs {
            log_dry_run(id, plugin, record, refusal);
        }
        if watching.is_none() && snapshot.setup.decision_log.is_none() {
            return;
        }

        let (time, span, input) = match watching {
            Some(watching) => watching.finish(record),
            None => (SystemTime::now() - duration, None, None),
        };
        let entry = Entry {
            decision_id: decision_id.to_string(),
            trace_id: span.as_ref().map(traces::Span::trace_id),
            revision: snapshot.revision.clone(),
            ..Entry::of(api, id, decision, (time, duration))
        };
        let bytes = ENTRY_BYTES + input.as_ref().map_or(0, Input::bytes);
        let has_params = outcome.name() == "variables" || !record.params.is_empty();
        let observed = Arc::new(Observed { snapshot, entry, input, has_params, span });
        if observed.snapshot.setup.decision_log.is_some() {
            self.log
                .get_or_init(|| Queue::start("decision_log", decision_log::write))
                .push(observed.clone(), bytes);
        }
        if observed.snapshot.candidate.is_some() && observed.input.is_some() {
            self.shadow
                .get_or_init(|| Queue::start("shadow", shadow::compare))
                .push(observed.clone(), bytes);
        }
        if observed.span.is_some() {
            self.traces
                .get_or_init(|| Queue::start("traces", traces::export))
                .push(observed, bytes);
        }
    }

    /// Waits a little for what is queued.
    pub async fn flush(&self) {
        let queues = [&self.log, &self.shadow, &self.traces].into_iter().filter_map(OnceLock::get);
        let _ = tokio::time::timeout(
            FLUSH_LIMIT,
            futures_util::future::join_all(queues.map(Queue::emptied)),
        )
        .await;
    }
}
