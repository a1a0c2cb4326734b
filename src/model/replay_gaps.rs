//! Replay gaps: tracks why a replay may not match what the real request would get.

use crate::base::redact::is_redacted;
use crate::base::telemetry::logs;
use std::borrow::Cow;
use std::cell::RefCell;

/// The gaps that one replay has run into.
#[derive(Default)]
pub struct ReplayGaps {
    /// The first gap that could have changed the outcome or the grants.
    pub early: Option<Cow<'static, str>>,
    /// Whether the grants are final, so that later gaps can affect only values.
    pub is_attaching: bool,
    /// Whether a value was computed from a placeholder after the grants were final.
    pub has_stand_ins: bool,
    pub is_body_omitted: bool,
}

tokio::task_local! {
    // Task-local, because expressions and builtins get no `Platform`, but must report reading a
    // redacted value.
    static GAPS: RefCell<ReplayGaps>;
}

/// Runs a decision as a replay: logging is muted, and its gaps are collected.
pub async fn track<T>(is_body_omitted: bool, deciding: impl Future<Output = T>) -> (T, ReplayGaps) {
    let gaps = RefCell::new(ReplayGaps { is_body_omitted, ..ReplayGaps::default() });
    let deciding = logs::muted(deciding);
    GAPS.scope(gaps, async { (deciding.await, GAPS.with(RefCell::take)) }).await
}

pub fn is_replay() -> bool {
    GAPS.try_with(|_| ()).is_ok()
}

/// Records a replay gap; does nothing outside a replay. `why` completes the sentence "the decision
/// cannot be repeated, because".
pub fn mark_inconclusive(why: impl Into<Cow<'static, str>>) {
    let _ = GAPS.try_with(|gaps| match &mut *gaps.borrow_mut() {
        ReplayGaps { is_attaching: true, has_stand_ins, .. } => *has_stand_ins = true,
        ReplayGaps { early, .. } => _ = early.get_or_insert_with(|| why.into()),
    });
}

pub fn settle_grants() {
    let _ = GAPS.try_with(|gaps| gaps.borrow_mut().is_attaching = true);
}

/// Runs work that decides further grants, so that a gap in it counts as one in the grants.
pub async fn deciding_grants<T>(work: impl Future<Output = T>) -> T {
    let set = |to| GAPS.try_with(|gaps| std::mem::replace(&mut gaps.borrow_mut().is_attaching, to));
    let before = set(false);
    let outcome = work.await;
    let _ = before.map(set);
    outcome
}

pub const READS_OMITTED: &str = "the candidate reads a credential, which the log leaves out";
pub const READS_BODY: &str = "the candidate reads the body, which the log leaves out";

/// Marks the replay inconclusive if `text`, which the decision depends on, was redacted.
pub fn mark_if_redacted(text: &str) {
    if is_replay() && is_redacted(text) {
        mark_inconclusive(READS_OMITTED);
    }
}

/// Whether the log left out the request's body. `None` outside a replay.
pub fn is_body_omitted() -> Option<bool> {
    GAPS.try_with(|gaps| gaps.borrow().is_body_omitted).ok()
}
