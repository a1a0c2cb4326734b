//! What happens to each decision once it is made: the server log, metrics, the decision log, traces
//! and the shadow comparison. No request waits for any of these outputs.
//!
//! May use: `base`, `clients`, `secrets`, `rego`, `model`, `limits`, `token`, `policy`, `gateway`,
//! `config`.

pub mod decision_log;
mod otlp;
mod queue;
pub mod replay;
mod traces;

pub use decision_log::lines::log_dry_run;
pub use traces::Parent;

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
use futures_util::future::OptionFuture;
use otlp::Exporter;
use replay::recorder::RecordingPlatform;
use replay::shadow::Shadow;
use std::sync::{Arc, OnceLock};
use std::time::{Duration, Instant, SystemTime};
use uuid::Uuid;

const FLUSH_LIMIT: Duration = Duration::from_secs(3);

/// The outputs' queues, each started with its thread on first use. Queued items do not hold their
/// snapshot, or a stalled output would keep one alive for every reload.
#[derive(Default)]
pub struct Audit {
    log: OnceLock<DecisionLog>,
    shadow: OnceLock<Shadow>,
    traces: OnceLock<Exporter>,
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
        let is_shadowed = snapshot.candidate.is_some();
        let is_recorded =
            is_shadowed || settings.decision_log.as_ref().is_some_and(|log| log.includes_input);
        let recorder = (is_recorded || span.is_some()).then(|| {
            let live = snapshot.platform.clone();
            Box::new(RecordingPlatform::new(live, span, is_recorded, is_shadowed))
        });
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
        let Observation { snapshot, id: decision_id, api, started, recorder } = observation;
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

        let (time, span, input) = match recorder {
            Some(recorder) => recorder.finish(record),
            None => (SystemTime::now() - duration, None, None),
        };
        let entry = Arc::new(Entry {
            decision_id: decision_id.to_string(),
            trace_id: span.as_ref().map(traces::Span::trace_id),
            revision: snapshot.revision.clone(),
            ..Entry::of(api, id, decision, (time, duration))
        });
        let input = input.map(Arc::new);
        if let Some(settings) = &snapshot.server_settings.decision_log {
            let has_params = outcome.name() == "variables" || !record.params.is_empty();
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
