//! The tokens that have passed, by their digests, so that the tokens themselves are not kept.
//!
//! Parsed claims take thirty times the memory of the proof that a signature is good, and a fraction
//! of its time to make. So only the most used tokens keep theirs.

use super::times::Times;
use super::{Identity, Keys};
use crate::cache::Key;
use crate::metrics::CacheCounts;
use quick_cache::{Weighter, sync::Cache};
use std::sync::{Arc, Weak};

const MAX_PROOFS: usize = 65_536;
/// The summed lengths of the tokens whose claims are kept, to which their memory is proportional.
const PARSED_TOKEN_BYTES: u64 = 1 << 20;

#[derive(Clone)]
pub struct Proof {
    /// Its position in the verifier.
    pub issuer: usize,
    /// It holds only while these are the issuer's keys.
    pub keys: Weak<Keys>,
    pub times: Times,
}

#[derive(Clone)]
struct Parsed {
    identity: Arc<Identity>,
    token_length: usize,
}

#[derive(Clone)]
struct ByTokenLength;

impl Weighter<Key, Parsed> for ByTokenLength {
    fn weight(&self, _: &Key, entry: &Parsed) -> u64 {
        entry.token_length as u64
    }
}

pub struct TokenCache {
    proofs: Cache<Key, Proof>,
    parsed: Cache<Key, Parsed, ByTokenLength>,
    counts: CacheCounts,
}

impl Default for TokenCache {
    fn default() -> Self {
        Self {
            proofs: Cache::new(MAX_PROOFS),
            parsed: Cache::with_weighter(512, PARSED_TOKEN_BYTES, ByTokenLength),
            counts: crate::metrics::all().cache("tokens"),
        }
    }
}

impl TokenCache {
    /// `None` unless the token has a proof that still `holds`.
    pub fn get(
        &self,
        key: Key,
        token_length: usize,
        holds: impl FnOnce(&Proof) -> bool,
        parse: impl FnOnce(&Proof) -> Option<Arc<Identity>>,
    ) -> Option<Arc<Identity>> {
        let identity = self.proofs.get(&key).and_then(|proof| {
            if !holds(&proof) {
                self.proofs.remove(&key);
                self.parsed.remove(&key);
                return None;
            }
            self.parsed.get(&key).map(|parsed| parsed.identity).or_else(|| {
                let identity = parse(&proof)?;
                self.parsed.insert(key, Parsed { identity: identity.clone(), token_length });
                Some(identity)
            })
        });
        self.counts.note(identity.is_some());
        identity
    }

    pub fn insert(&self, key: Key, token_length: usize, proof: Proof, identity: Arc<Identity>) {
        self.proofs.insert(key, proof);
        self.parsed.insert(key, Parsed { identity, token_length });
    }

    /// Of the proofs, and of the parsed claims.
    #[cfg(test)]
    pub fn sizes(&self) -> (usize, usize) {
        (self.proofs.len(), self.parsed.len())
    }
}
