//! What happens to each decision once it is made: the server log, metrics, the decision log, traces,
//! the shadow comparison, and the history and usage that the Admin API shows. No request waits for
//! an output.
//!
//! May use: `base`, `clients`, `secrets`, `rego`, `model`, `limits`, `token`, `policy`, `gateway`,
//! `config`.

pub mod decision_log;
pub mod history;
mod otlp;
mod queue;
pub mod replay;
mod traces;
pub mod usage;
pub mod why;

pub use decision_log::lines::log_dry_run;
pub use traces::Parent;

use crate::base::cache::lock;
use crate::base::format::time::Timestamp;
use crate::base::telemetry::metrics;
use crate::config::Snapshot;
use crate::gateway::platform::Platform;
use crate::model::decision::Decision;
use crate::model::request::RequestId;
use decision_log::DecisionLog;
use decision_log::entry::Entry;
use decision_log::input::RecordedRequest;
use decision_log::lines::log_decision;
use decision_log::redact::UnredactedInput;
use decision_log::summary::{Circumstances, Summary};
use futures_util::future::OptionFuture;
use history::History;
use otlp::Exporter;
use replay::recorder::{Depth, RecordingPlatform};
use replay::shadow::Shadow;
use std::sync::{Arc, Mutex, OnceLock};
use std::time::{Duration, Instant, SystemTime};
use tokio::sync::watch;
use usage::Usage;
use uuid::Uuid;

const FLUSH_LIMIT: Duration = Duration::from_secs(3);
const USAGE_BYTES: usize = 16 << 20;

/// The outputs' queues, each started with its thread on first use. Queued items do not hold their
/// snapshot, or a stalled output would keep one alive for every reload.
pub struct Audit {
    log: OnceLock<DecisionLog>,
    shadow: OnceLock<Shadow>,
    traces: OnceLock<Exporter>,
    /// These two are kept only while the Admin API is on, since nothing else can read them.
    pub history: Arc<History>,
    pub usage: Mutex<Usage>,
    /// When the Admin API was first seen to be on, and so when they began.
    pub recording_since: OnceLock<Timestamp>,
}

impl Default for Audit {
    fn default() -> Self {
        let (log, shadow, traces, history, recording_since) = Default::default();
        Self {
            log,
            shadow,
            traces,
            history,
            usage: Mutex::new(Usage::new(USAGE_BYTES)),
            recording_since,
        }
    }
}

/// Tracks one decision. It is created before the decision is made.
pub struct Observation {
    pub snapshot: Arc<Snapshot>,
    pub id: Uuid,
    api: &'static str,
    started: Instant,
    /// The recording platform. `None` if no output needs more than the decision itself.
    recorder: Option<Box<RecordingPlatform>>,
}

impl Observation {
    /// `parent` is called only if tracing is on.
    pub fn start(
        api: &'static str,
        snapshot: Arc<Snapshot>,
        parent: impl FnOnce() -> Option<Parent>,
    ) -> Self {
        let settings = &snapshot.server_settings;
        let span = settings.tracing.as_ref().and_then(|it| traces::Span::start(it, parent()));
        let depth = if snapshot.candidate.is_some() {
            Depth::Shadow
        } else if settings.decision_log.as_ref().is_some_and(|log| log.includes_input) {
            Depth::Log
        } else if settings.admin.is_some() {
            Depth::History
        } else {
            Depth::Nothing
        };
        let recorder = (depth > Depth::Nothing || span.is_some())
            .then(|| Box::new(RecordingPlatform::new(snapshot.platform.clone(), span, depth)));
        Self { snapshot, id: Uuid::new_v4(), api, started: Instant::now(), recorder }
    }

    /// The platform to decide with. `request` is called only if the request is being recorded.
    pub fn platform(&self, request: impl FnOnce() -> RecordedRequest) -> &dyn Platform {
        self.recorder.as_deref().map_or(&self.snapshot.platform, |recorder| {
            recorder.keep(request);
            recorder
        })
    }
}

impl Audit {
    pub fn finish(&self, observation: Observation, id: &RequestId, decision: &Decision) {
        let Observation { snapshot, id: decision_id, api, started, mut recorder } = observation;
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
        if recorder.is_none() && snapshot.server_settings.decision_log.is_none() {
            return;
        }

        let recorded = recorder.as_mut().map(|recorder| recorder.recorded(decision));
        let trace_id = recorded.as_ref().and_then(|it| it.span).map(traces::Span::trace_id);
        let circumstances = Circumstances {
            api,
            request_id: id,
            decision_id,
            trace_id: trace_id.as_deref(),
            revision: &snapshot.revision,
            time: recorded.as_ref().map_or_else(|| SystemTime::now() - duration, |it| it.time),
            duration,
        };
        let settings = &snapshot.server_settings;
        if let Some(recorded) = recorded.as_ref().filter(|_| settings.admin.is_some()) {
            self.history.add(decision, &circumstances, recorded, &snapshot);
            if !record.released.is_empty() {
                lock(&self.usage).add_decision(decision, recorded.time);
            }
        }
        if settings.decision_log.is_none() && snapshot.candidate.is_none() && trace_id.is_none() {
            return;
        }
        let entry = Arc::new(Entry::from(&Summary::of(decision, &circumstances)));
        let has_params = recorded.as_ref().is_some_and(|it| it.has_params);
        let (span, input) = recorder.map(|it| it.finish(record)).unwrap_or_default();
        let input = input.map(Arc::new);
        if let Some(settings) = &settings.decision_log {
            let input = input.clone().filter(|_| settings.includes_input);
            let input =
                input.map(|input| UnredactedInput::new(input, &snapshot.router, has_params));
            self.log.get_or_init(DecisionLog::start).push(
                settings.destination.clone(),
                entry.clone(),
                input,
            );
        }
        if let Some((candidate, input)) = snapshot.candidate.as_ref().zip(input) {
            self.shadow.get_or_init(Shadow::start).push(candidate, entry.clone(), input);
        }
        if let Some((settings, span)) = snapshot.server_settings.tracing.as_ref().zip(span) {
            self.traces.get_or_init(|| Exporter::start(settings)).push(settings, entry, span);
        }
    }

    /// Notes when the Admin API comes on, and prunes the history. Runs as long as the server.
    pub async fn follow(self: Arc<Self>, mut snapshots: watch::Receiver<Arc<Snapshot>>) {
        if snapshots.wait_for(|it| it.server_settings.admin.is_some()).await.is_ok() {
            self.recording_since.get_or_init(Timestamp::now);
            self.history.clone().prune(snapshots).await;
        }
    }

    /// Waits up to `FLUSH_LIMIT` for the queues to drain.
    pub async fn flush(&self) {
        let all = futures_util::future::join3(
            OptionFuture::from(self.log.get().map(DecisionLog::flush)),
            OptionFuture::from(self.shadow.get().map(Shadow::flush)),
            OptionFuture::from(self.traces.get().map(Exporter::flush)),
        );
        let _ = tokio::time::timeout(FLUSH_LIMIT, all).await;
    }
}
