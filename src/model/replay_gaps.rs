//! Replay gaps: tracks why a replay may not match what the real request would get.

use std::cell::RefCell;

/// The marker that replaces a redacted value in the decision log.
pub const OMITTED: &str = "<omitted>";
/// The marker that replaces the token that the recording describes.
pub const OMITTED_TOKEN: &str = "<omitted>token";
/// The base64 prefix of `Basic` credentials whose user is [`OMITTED`].
const OMITTED_IN_BASE64: &str = "PG9taXR0ZWQ+";

/// The gaps that one replay has run into.
#[derive(Default)]
pub struct Doubts {
    /// The first gap that could have changed the outcome or the grants.
    pub early: Option<&'static str>,
    /// Whether the grants are final, so that later gaps can affect only values.
    pub is_attaching: bool,
    /// Whether a value was computed from a placeholder after the grants were final.
    pub has_stand_ins: bool,
    pub is_body_omitted: bool,
}

tokio::task_local! {
    // Task-local, because expressions and builtins get no `World`, but must report reading a
    // redacted value.
    static DOUBTS: RefCell<Doubts>;
}

/// Runs a decision as a replay: logging is muted, and its gaps are collected.
pub async fn rerun<T>(is_body_omitted: bool, deciding: impl Future<Output = T>) -> (T, Doubts) {
    let doubts = RefCell::new(Doubts { is_body_omitted, ..Doubts::default() });
    let deciding = crate::base::telemetry::logs::muted(deciding);
    DOUBTS.scope(doubts, async { (deciding.await, DOUBTS.with(RefCell::take)) }).await
}

pub fn is_rerun() -> bool {
    DOUBTS.try_with(|_| ()).is_ok()
}

/// Records a replay gap; does nothing outside a replay. `why` completes the sentence "the decision
/// cannot be repeated, because".
pub fn doubt(why: &'static str) {
    let _ = DOUBTS.try_with(|doubts| match &mut *doubts.borrow_mut() {
        Doubts { is_attaching: true, has_stand_ins, .. } => *has_stand_ins = true,
        Doubts { early, .. } => *early = early.or(Some(why)),
    });
}

pub fn settle_grants() {
    let _ = DOUBTS.try_with(|doubts| doubts.borrow_mut().is_attaching = true);
}

pub const READS_OMITTED: &str = "the candidate reads a credential, which the log leaves out";
pub const READS_BODY: &str = "the candidate reads the body, which the log leaves out";

pub fn has_gap(text: &str) -> bool {
    text.contains(OMITTED) || text.contains(OMITTED_IN_BASE64)
}

/// Marks the replay inconclusive if `text`, which the decision depends on, was redacted.
pub fn notice(text: &str) {
    if is_rerun() && has_gap(text) {
        doubt(READS_OMITTED);
    }
}

/// Whether the log left out the request's body. `None` outside a replay.
pub fn is_body_omitted() -> Option<bool> {
    DOUBTS.try_with(|doubts| doubts.borrow().is_body_omitted).ok()
}
