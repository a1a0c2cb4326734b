//! Caches the results of definitions that are the same for every caller.
//!
//! The key holds all of a result's inputs, including the loaded values, so a result is never staler
//! than those values.

use crate::base::cache;
use crate::base::secret::Secret;
use crate::base::telemetry::metrics::{self, CacheCounts};
use crate::model::decision::Grant;
use crate::model::replay_gaps;
use crate::rego::Value;
use quick_cache::sync::Cache;
use std::sync::LazyLock;

const CAPACITY: usize = 256;

#[derive(PartialEq, Eq, Hash)]
pub struct CacheKey {
    pub grants: Vec<Option<Grant>>,
    pub delivered: Vec<usize>,
    /// The loaded values; `None` where a provider failed. The other two fields determine which
    /// variables these are.
    pub loaded: Vec<Option<Secret>>,
}

pub type DefinitionCache = Cache<CacheKey, Value>;

pub fn new() -> DefinitionCache {
    cache::bounded(CAPACITY, 8, CAPACITY as u64, quick_cache::UnitWeighter)
}

pub fn count(is_hit: bool) {
    static COUNTS: LazyLock<CacheCounts> = LazyLock::new(|| metrics::all().cache("definitions"));
    if !replay_gaps::is_replay() {
        COUNTS.note(is_hit);
    }
}
