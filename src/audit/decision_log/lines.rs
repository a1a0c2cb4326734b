//! The server log's lines for decisions and dry runs.

use super::summary::with_underlying;
use crate::base::telemetry::logs::{Json, log_at};
use crate::base::telemetry::metrics;
use crate::model::decision::{Decision, Outcome, Record};
use crate::model::refusal::Refusal;
use crate::model::request::RequestId;
use tracing::Level;

/// Logs one line for a decision. `api` names the API through which the request came.
pub fn log_decision(
    api: &'static str,
    id: &RequestId,
    decision_id: uuid::Uuid,
    decision: &Decision,
) {
    let Decision { outcome, record } = decision;
    let (status, cause) = (outcome.status(), outcome.cause());
    let is_fault = cause.is_some_and(|(reason, _)| reason.status().is_server_error());
    log_at!(
        if is_fault { Level::ERROR } else { Level::INFO },
        request_id = id.as_str(),
        %decision_id,
        api,
        outcome = outcome.name(),
        status = status.as_u16(),
        reason = outcome.reason_code(),
        error = if let Outcome::Refuse(refusal) = outcome { refusal.message } else { None },
        detail = cause.and_then(|(_, detail)| detail),
        issuer = record.issuer.as_deref(),
        subject = record.subject.as_deref(),
        consumer = record.consumer.as_deref(),
        json.granted = %Json(record.granted.iter().map(|(name, grant)| (&**name, grant.name())).collect::<std::collections::BTreeMap<_, _>>()),
        json.released = %Json(with_underlying(
            record.released.iter().map(|name| &**name),
            record.reads().iter().map(|read| &*read.variable),
        )),
        json.params = (!record.params.is_empty()).then(|| tracing::field::display(Json(&record.params))),
        route = record.route.as_deref(),
        method = record.method.as_deref(),
        host = record.host.as_deref(),
        path = record.path.as_deref(),
        remote_addr = record.remote_addr.map(tracing::field::display),
        "decision"
    );
}

/// Logs and counts what a plugin with `dry_run` would have refused.
pub fn log_dry_run(id: &RequestId, plugin: &'static str, record: &Record, refusal: &Refusal) {
    metrics::all().dry_run(record.route.as_ref(), plugin);
    tracing::warn!(
        request_id = id.as_str(),
        plugin,
        status = refusal.status.as_u16(),
        reason = refusal.reason.code(),
        detail = refusal.cause(),
        subject = record.subject.as_deref(),
        consumer = record.consumer.as_deref(),
        route = record.route.as_deref(),
        path = record.path.as_deref(),
        remote_addr = record.remote_addr.map(tracing::field::display),
        "dry run would refuse"
    );
}
