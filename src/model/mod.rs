//! Plain data that is the same for every protocol that we serve: the request, the decision,
//! refusals, and what a replay needs to know of a decision.
//!
//! May use: `base`, `clients`, `rego`.

pub mod decision;
pub mod forwarding;
pub mod logouts;
pub mod recording;
pub mod refusal;
pub mod replay_gaps;
pub mod request;
pub mod revocations;
pub mod scrubbing;
pub mod slot;
