//! Caches verified tokens, keyed by digest so that the tokens themselves are not stored.
//!
//! There are two tiers. A small `Proof` records that the signature was verified. Parsed claims take
//! thirty times its memory but are much quicker to recompute, so only the most used tokens keep
//! them.

use super::times::Times;
use super::{Identity, Keys};
use crate::base::cache::{Key, Sweeps, bounded};
use crate::base::format::time;
use crate::base::telemetry::metrics::{self, CacheCounts};
use quick_cache::sync::Cache;
use quick_cache::{UnitWeighter, Weighter};
use std::sync::{Arc, Weak};
use std::time::SystemTime;

const MAX_PROOFS: usize = 65_536;
/// Bounds the total length of the tokens whose claims are cached. Their memory is proportional to
/// it.
const PARSED_TOKEN_BYTES: u64 = 1 << 20;
/// How many of the shortest tokens fit in `PARSED_TOKEN_BYTES`.
const MAX_PARSED: usize = 4096;

#[derive(Clone)]
pub struct Proof {
    /// The issuer's index in the verifier.
    pub issuer: usize,
    /// The keys that verified the token. The proof is valid only while they are still the issuer's.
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
    sweeps: Sweeps,
    counts: CacheCounts,
}

impl Default for TokenCache {
    fn default() -> Self {
        Self {
            proofs: bounded(MAX_PROOFS, 64, MAX_PROOFS as u64, UnitWeighter),
            parsed: bounded(MAX_PARSED, 8, PARSED_TOKEN_BYTES, ByTokenLength),
            sweeps: Sweeps::default(),
            counts: metrics::all().cache("tokens"),
        }
    }
}

impl TokenCache {
    /// The cached identity, if the token has a proof that `holds`. Calls `parse` if its claims were
    /// evicted.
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
        if self.sweeps.is_due(&self.proofs) {
            // The infinite leeway skips `nbf` and `iat`, which have passed. It does not apply to
            // `exp`.
            let now = time::since_1970(SystemTime::now()).as_secs_f64();
            self.proofs.retain(|_, proof| proof.times.cacheable(now, f64::INFINITY));
        }
        self.proofs.insert(key, proof);
        self.parsed.insert(key, Parsed { identity, token_length });
    }

    /// The numbers of cached proofs and of cached claims.
    #[cfg(test)]
    pub fn sizes(&self) -> (usize, usize) {
        (self.proofs.len(), self.parsed.len())
    }
}

#[cfg(test)]
mod tests {
    use super::*;
    use crate::rego::value;

    #[tokio::test(start_paused = true)]
    async fn expired_tokens_make_way_for_new_ones() {
        let cache = TokenCache::default();
        let identity = Arc::new(Identity::of_consumer());
        let key = |number: usize| Key::of(&number.to_string());
        let insert = |number, expires: u64| {
            let times = Times::read(&value::object([("exp", expires)]), true).ok().unwrap();
            let proof = Proof { issuer: 0, keys: Weak::new(), times };
            cache.insert(key(number), 500, proof, identity.clone());
        };
        (0..MAX_PROOFS).for_each(|number| insert(number, 1));
        tokio::time::sleep(std::time::Duration::from_secs(1)).await;
        let mut live = MAX_PROOFS..MAX_PROOFS + 40_000;
        live.clone().for_each(|number| insert(number, u64::from(u32::MAX)));
        assert!(live.all(|number| cache.proofs.contains_key(&key(number))));
    }
}
