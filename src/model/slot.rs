//! A request for `limit-conn`'s slots, as a Check hands it to ext_proc.

use crate::base::digest::Digest;
use serde::{Deserialize, Serialize};

/// A request for one limit's slots. It travels through Envoy, perhaps to another node or release,
/// so it must hold no secret, and its fields must keep their meaning.
#[derive(Clone, Debug, Deserialize, Serialize)]
pub struct SlotRequest {
    /// The ID of the Redis to count in. `None` counts in memory.
    pub redis: Option<Digest>,
    pub together: Option<Digest>,
    pub slots: Vec<Slots>,
    pub delay_seconds: f64,
    pub allows_degradation: bool,
    pub status: u16,
    pub body: String,
    /// If set, a refusal is only logged.
    #[serde(default)]
    pub is_dry_run: bool,
}

#[derive(Clone, Copy, Debug, Deserialize, Serialize)]
pub struct Slots {
    pub name: Digest,
    pub conn: u64,
    pub burst: u64,
}
