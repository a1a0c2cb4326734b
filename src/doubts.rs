//! Why a rerun of a decision may differ from what the request would get.

use std::cell::RefCell;

/// Stands for what a log leaves out.
pub const OMITTED: &str = "<omitted>";
/// Stands for the token that a witness is about.
pub const OMITTED_TOKEN: &str = "<omitted>token";
/// How `Basic` credentials start whose user is [`OMITTED`].
const OMITTED_IN_BASE64: &str = "PG9taXR0ZWQ+";

/// Why a rerun may not have gone as the request would.
#[derive(Default)]
pub struct Doubts {
    /// The first that could have changed the outcome or the grants.
    pub early: Option<&'static str>,
    /// Whether the grants are settled.
    pub is_attaching: bool,
    /// Whether, after that, a value was made from a stand-in.
    pub has_stand_ins: bool,
    pub is_body_omitted: bool,
}

tokio::task_local! {
    // Expressions and builtins have no way to the world, and any of them may meet a gap.
    static DOUBTS: RefCell<Doubts>;
}

/// Runs a decision as a rerun: it logs nothing, and its doubts are collected.
pub async fn rerun<T>(is_body_omitted: bool, deciding: impl Future<Output = T>) -> (T, Doubts) {
    let doubts = RefCell::new(Doubts { is_body_omitted, ..Doubts::default() });
    DOUBTS.scope(doubts, async { (deciding.await, DOUBTS.with(RefCell::take)) }).await
}

pub fn is_rerun() -> bool {
    DOUBTS.try_with(|_| ()).is_ok()
}

/// Does nothing outside a rerun. `why` completes "it cannot be repeated, because".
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

/// For text of the request on which the decision depends.
pub fn notice(text: &str) {
    if is_rerun() && has_gap(text) {
        doubt(READS_OMITTED);
    }
}

/// `None` outside a rerun.
pub fn is_body_omitted() -> Option<bool> {
    DOUBTS.try_with(|doubts| doubts.borrow().is_body_omitted).ok()
}
