//! Compares each decision with the candidate's.

use super::Observed;
use super::queue::Batches;
use crate::rerun::{Difference, Rehearsal, Verdict};
use crate::telemetry::Json;
use std::sync::Arc;
use std::time::Duration;

const LINGER: Duration = Duration::from_millis(10);

pub async fn compare(mut batches: Batches<Arc<Observed>>) {
    let rehearsal = Rehearsal::default();
    while let Some(batch) = batches.next(LINGER).await {
        for item in batch {
            let Observed { snapshot, entry, input, .. } = &*item.value;
            let Some((candidate, input)) = snapshot.candidate.as_ref().zip(input.as_ref()) else {
                continue;
            };
            let (decision_id, request_id) = (entry.decision_id.as_str(), entry.request_id.as_str());
            crate::metrics::all().shadow(match rehearsal.compare(candidate, entry, input).await {
                Verdict::Same => "same",
                Verdict::Unrepeatable(why) => {
                    tracing::debug!(
                        decision_id,
                        request_id,
                        why,
                        "shadow cannot repeat the decision"
                    );
                    "unrepeatable"
                }
                Verdict::Different(Difference { outcome, reason, gained, lost }) => {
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
            });
        }
    }
}
