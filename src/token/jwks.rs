//! Parses JSON Web Key Sets, leniently, and verifies signatures with their keys.

use crate::base::format::text;
use crate::base::jose::public_key::{Jwk, PublicKey};
use crate::base::jose::{self, Compact, KeyKind};
use serde::{Deserialize, Serialize};

/// How many keys one token may be tried against.
const MAX_CANDIDATES: usize = 16;

const ALGORITHMS: [&str; 10] =
    ["RS256", "RS384", "RS512", "PS256", "PS384", "PS512", "ES256", "ES384", "ES512", "EdDSA"];

/// A signature algorithm that we verify. All are asymmetric.
#[derive(Clone, Copy, Debug, PartialEq, Eq, Hash, Serialize)]
pub struct Algorithm(&'static str);

impl Algorithm {
    pub const DEFAULT: [Self; 2] = [Self("RS256"), Self("ES256")];
}

/// Looks up an algorithm by its case-sensitive name.
pub fn parse_algorithm(name: &str) -> Option<Algorithm> {
    ALGORITHMS.into_iter().find(|known| *known == name).map(Algorithm)
}

pub fn algorithm_names() -> impl Iterator<Item = &'static str> {
    ALGORITHMS.into_iter()
}

#[derive(Debug)]
struct Key {
    published: Jwk,
    public: PublicKey,
}

/// The keys of a set that can verify a signature.
#[derive(Debug)]
pub struct Keys(Vec<Key>);

#[derive(Debug, thiserror::Error)]
#[error("not a JSON Web Key Set: it must be JSON with a `keys` list")]
pub struct NotAKeySet;

impl Keys {
    /// Parses a key set, skipping keys that are for encryption, of unknown type, too weak or
    /// malformed.
    pub fn parse(json: &[u8]) -> Result<Self, NotAKeySet> {
        #[derive(Deserialize)]
        struct Document {
            keys: Vec<serde_json::Value>,
        }
        let json = text::decode(json).map_err(|_| NotAKeySet)?;
        let document: Document = serde_json::from_str(&json).map_err(|_| NotAKeySet)?;
        let usable = |key: serde_json::Value| Key::new(Jwk::deserialize(key).ok()?);
        Ok(Self(document.keys.into_iter().filter_map(usable).collect()))
    }

    /// A set of one key. Empty if the key is too weak, or of a type that we do not verify.
    pub fn of(key: PublicKey) -> Self {
        Self(Key::of(key, Jwk::default()).into_iter().collect())
    }

    pub fn len(&self) -> usize {
        self.0.len()
    }

    pub fn has(&self, kid: &str) -> bool {
        self.0.iter().any(|key| key.published.kid.as_deref() == Some(kid))
    }

    pub fn is_same(&self, other: &Keys) -> bool {
        self.0.iter().map(|key| &key.published).eq(other.0.iter().map(|key| &key.published))
    }

    /// Whether a key that matches the token's header signed it. A missing `kid` matches any.
    pub fn verify(
        &self,
        kid: Option<&str>,
        Algorithm(name): Algorithm,
        token: Compact<'_>,
    ) -> bool {
        let Some(algorithm) = jose::Algorithm::named(name) else { return false };
        let fits = |key: &&Key| {
            let Jwk { kid: published, alg, .. } = &key.published;
            algorithm.fits(&key.public)
                && (algorithm.key_kind() != KeyKind::Rsa
                    || alg.as_deref().is_none_or(|alg| alg == name))
                && published.as_deref().zip(kid).is_none_or(|(published, kid)| published == kid)
        };
        let signature = token.decode_signature();
        let mut candidates = self.0.iter().filter(fits).take(MAX_CANDIDATES);
        candidates.any(|key| algorithm.verifies(&key.public, token.message, &signature))
    }
}

impl Key {
    fn new(mut jwk: Jwk) -> Option<Self> {
        for text in [&mut jwk.kid, &mut jwk.alg, &mut jwk.r#use] {
            text.take_if(|text| text.is_empty());
        }
        // A SPIFFE bundle has `jwt-svid` keys, and `x509-svid` keys that sign no tokens.
        let is_for_tokens =
            |purpose: &str| purpose.eq_ignore_ascii_case("sig") || purpose == "jwt-svid";
        let signs = jwk.r#use.as_deref().is_none_or(is_for_tokens)
            && jwk.key_ops.as_ref().is_none_or(|ops| {
                ops.is_empty() || ops.iter().any(|op| op == "verify" || op == "sign")
            })
            && jwk
                .alg
                .as_deref()
                .is_none_or(|alg| parse_algorithm(alg).is_some() || alg == "Ed25519");
        Self::of(jwk.public_key().filter(|_| signs)?, jwk)
    }

    fn of(public: PublicKey, published: Jwk) -> Option<Self> {
        let is_usable =
            algorithm_names().filter_map(jose::Algorithm::named).any(|one| one.fits(&public));
        is_usable.then_some(Self { published, public })
    }
}
