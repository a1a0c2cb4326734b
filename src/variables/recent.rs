//! The latest results of definitions that are the same for every caller.
//!
//! A result is found only by all that it was made from, the loaded values included. So it is never
//! staler than they are.

use crate::decision::Grant;
use crate::metrics::CacheCounts;
use crate::rego::Value;
use crate::secret::Secret;
use quick_cache::sync::Cache;
use std::sync::LazyLock;

const CAPACITY: usize = 256;

#[derive(PartialEq, Eq, Hash)]
pub struct Basis {
    pub grants: Vec<Option<Grant>>,
    pub delivered: Vec<usize>,
    /// The other two fields fix which variables these are. `None` for one that its provider did not give.
    pub loaded: Vec<Option<Secret>>,
}

pub type Recent = Cache<Basis, Value>;

pub fn new() -> Recent {
    crate::cache::bounded(CAPACITY, 8, CAPACITY as u64, quick_cache::UnitWeighter)
}

pub fn count(is_hit: bool) {
    static COUNTS: LazyLock<CacheCounts> =
        LazyLock::new(|| crate::metrics::all().cache("definitions"));
    if !crate::doubts::is_rerun() {
        COUNTS.note(is_hit);
    }
}
