//! A request for `limit-conn`'s slots, as a Check hands it to ext_proc.

use crate::base::digest::Digest;
use serde::{Deserialize, Serialize};

/// A request for one limit's slots. It travels through Envoy, perhaps to another node or release,
/// so it must hold no secret, and its fields must keep their meaning.
#[derive(Clone, Debug, Deserialize, Serialize)]
pub struct SlotRequest {
    /// The ID of the Redis to count in. `None` counts in memory.
    pub redis: Option<Digest>,
    #[serde(rename = "together")]
    pub hash_tag: Option<Digest>,
    pub slots: Vec<Slots>,
    pub delay_seconds: f64,
    pub allows_degradation: bool,
    pub status: u16,
    pub body: String,
    /// If set, a refusal is only logged.
    #[serde(default)]
    pub is_dry_run: bool,
}

impl SlotRequest {
    /// A fingerprint of the limit's sizes: the same for every request until they are changed.
    pub fn fingerprint(&self) -> Digest {
        let sizes = self.slots.iter().map(|slots| format!("{}+{};", slots.conn, slots.burst));
        Digest::of_texts(&[&sizes.collect::<String>()])
    }
}

#[derive(Clone, Copy, Debug, Deserialize, Serialize)]
pub struct Slots {
    pub name: Digest,
    pub conn: u64,
    pub burst: u64,
}

impl Slots {
    /// The most requests in flight, including the delayed ones.
    pub fn size(&self) -> u64 {
        self.conn.saturating_add(self.burst)
    }
}
