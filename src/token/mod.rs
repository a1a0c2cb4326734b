//! Verifies bearer tokens, and turns them into the caller's [`Identity`].
//!
//! May use: `base`, `clients`, `rego`, `model`.

mod cache;
mod check;
mod discovery;
mod identity;
mod issuer;
mod jwks;
mod key_set;
mod provider;
mod review;
mod times;
mod verifier;

#[cfg(test)]
pub mod tests;

pub use check::TokenCheck;
pub use discovery::KeyLocation;
pub use identity::{CERTIFICATE_ISSUER, GOOGLE, Identity, canonical_issuer, provider_name};
pub use issuer::{Audience, Issuer};
pub use jwks::{Algorithm, Keys, algorithm_names, parse_algorithm};
pub use key_set::{KeySet, KeySource, KeyStatus};
pub use provider::{Discovered, Provider};
pub use review::{Reviewer, revoked};
pub use verifier::{
    MAX_CLAIMS_DEPTH, MAX_TOKEN_BYTES, Rejection, TrustedKeys, Verifier, VerifierSettings,
};

use crate::base::cache::lock;
use key_set::KeySets;
use provider::DiscoveryCache;
use std::collections::{BTreeMap, HashMap};
use std::sync::{Arc, Mutex, Weak};

/// What verification keeps across reloads: discovery documents, key sets, and the verifiers of
/// OpenID providers.
#[derive(Default)]
pub struct Verifiers {
    pub discovery: Arc<DiscoveryCache>,
    key_sets: KeySets,
    of_providers: Mutex<HashMap<VerifierSettings, Weak<Verifier>>>,
}

impl Verifiers {
    pub fn key_set(&self, source: KeySource) -> Arc<KeySet> {
        self.key_sets.get(source, &self.discovery)
    }

    /// The state of the keys of each OpenID provider in use, by its URL.
    pub fn provider_keys(&self) -> BTreeMap<String, KeyStatus> {
        let in_use = lock(&self.of_providers);
        let all = in_use.iter().filter_map(|(settings, verifier)| {
            let TrustedKeys::Published { provider, .. } = &settings.keys else { return None };
            let status = verifier.upgrade()?.issuers().first()?.keys.status();
            Some((provider.stand_in().issuer, status))
        });
        all.collect()
    }

    /// The verifier for `settings`. Routes with equal settings share it, with its keys and cache.
    pub fn of_provider(&self, settings: VerifierSettings) -> Arc<Verifier> {
        let mut in_use = lock(&self.of_providers);
        in_use.get(&settings).and_then(Weak::upgrade).unwrap_or_else(|| {
            let keys = match settings.keys.clone() {
                TrustedKeys::Given(key) => Arc::new(KeySet::fixed(Keys::of(key))),
                TrustedKeys::Published { provider, refresh_interval } => self.key_set(KeySource {
                    issuer: provider.stand_in().issuer,
                    location: KeyLocation::Provider(provider),
                    refresh_interval,
                }),
            };
            let verifier = Arc::new(Verifier::of_provider(keys, &settings));
            in_use.retain(|_, verifier| verifier.strong_count() > 0);
            in_use.insert(settings, Arc::downgrade(&verifier));
            verifier
        })
    }
}
