//! JSON Web Key Sets, read as leniently as providers write them.

use crate::public_key::{Curve, Jwk, PublicKey};
use jsonwebtoken::{Algorithm, DecodingKey};
use serde::Deserialize;

/// How many keys one token may be tried against.
const MAX_CANDIDATES: usize = 16;
const MIN_RSA_BYTES: usize = 256;

const ALGORITHMS: [(&str, Algorithm, Family); 9] = [
    ("RS256", Algorithm::RS256, Family::Rsa),
    ("RS384", Algorithm::RS384, Family::Rsa),
    ("RS512", Algorithm::RS512, Family::Rsa),
    ("PS256", Algorithm::PS256, Family::Rsa),
    ("PS384", Algorithm::PS384, Family::Rsa),
    ("PS512", Algorithm::PS512, Family::Rsa),
    ("ES256", Algorithm::ES256, Family::P256),
    ("ES384", Algorithm::ES384, Family::P384),
    ("EdDSA", Algorithm::EdDSA, Family::Ed25519),
];

/// An algorithm that we verify, by its exact name. All of them use public keys.
pub fn parse_algorithm(name: &str) -> Option<Algorithm> {
    ALGORITHMS.iter().find(|(known, ..)| *known == name).map(|(_, algorithm, _)| *algorithm)
}

pub fn algorithm_names() -> impl Iterator<Item = &'static str> {
    ALGORITHMS.iter().map(|(name, ..)| *name)
}

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
enum Family {
    Rsa,
    P256,
    P384,
    Ed25519,
}

#[derive(Debug)]
struct Key {
    published: Jwk,
    family: Family,
    decoding: DecodingKey,
}

/// The keys of a set that can verify a signature.
#[derive(Debug)]
pub struct Keys(Vec<Key>);

#[derive(Debug, thiserror::Error)]
#[error("not a JSON Web Key Set: it must be JSON with a `keys` list")]
pub struct NotAKeySet;

impl Keys {
    /// Leaves out each key that is for encryption, of an unknown type, too weak or malformed.
    pub fn parse(json: &[u8]) -> Result<Self, NotAKeySet> {
        #[derive(Deserialize)]
        struct Document {
            keys: Vec<serde_json::Value>,
        }
        let json = json.strip_prefix("\u{feff}".as_bytes()).unwrap_or(json);
        let document: Document = serde_json::from_slice(json).map_err(|_| NotAKeySet)?;
        Ok(Self(
            document
                .keys
                .into_iter()
                .filter_map(|key| Key::new(Jwk::deserialize(key).ok()?))
                .collect(),
        ))
    }

    /// Empty if the key is too weak, or of a kind that we do not verify.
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

    /// Whether a key that fits the token's header made `signature`. A missing `kid` fits any.
    pub fn verify(
        &self,
        kid: Option<&str>,
        algorithm: Algorithm,
        message: &str,
        signature: &str,
    ) -> bool {
        let Some((name, _, family)) = ALGORITHMS.iter().find(|(_, known, _)| *known == algorithm)
        else {
            return false;
        };
        let fits = |key: &&Key| {
            let Jwk { kid: published, alg, .. } = &key.published;
            key.family == *family
                && (*family != Family::Rsa || alg.as_deref().is_none_or(|alg| alg == *name))
                && published.as_deref().zip(kid).is_none_or(|(published, kid)| published == kid)
        };
        self.0.iter().filter(fits).take(MAX_CANDIDATES).any(|key| {
            jsonwebtoken::crypto::verify(signature, message.as_bytes(), &key.decoding, algorithm)
                .unwrap_or(false)
        })
    }
}

impl Key {
    fn new(mut jwk: Jwk) -> Option<Self> {
        for text in [&mut jwk.kid, &mut jwk.alg, &mut jwk.r#use] {
            text.take_if(|text| text.is_empty());
        }
        let signs = jwk.r#use.as_deref().is_none_or(|purpose| purpose.eq_ignore_ascii_case("sig"))
            && jwk.key_ops.as_ref().is_none_or(|ops| {
                ops.is_empty() || ops.iter().any(|op| op == "verify" || op == "sign")
            })
            && jwk
                .alg
                .as_deref()
                .is_none_or(|alg| parse_algorithm(alg).is_some() || alg == "Ed25519");
        Self::of(jwk.public_key().filter(|_| signs)?, jwk)
    }

    fn of(key: PublicKey, jwk: Jwk) -> Option<Self> {
        let (family, decoding) = match key {
            PublicKey::Rsa { modulus, exponent } if modulus.len() >= MIN_RSA_BYTES => {
                (Family::Rsa, DecodingKey::from_rsa_raw_components(&modulus, &exponent))
            }
            PublicKey::Ec { curve: Curve::P256, point } => {
                (Family::P256, DecodingKey::from_ec_der(&point))
            }
            PublicKey::Ec { curve: Curve::P384, point } => {
                (Family::P384, DecodingKey::from_ec_der(&point))
            }
            PublicKey::Ed25519(key) => (Family::Ed25519, DecodingKey::from_ed_der(&key)),
            PublicKey::Rsa { .. } | PublicKey::Ec { .. } => return None,
        };
        Some(Self { published: jwk, family, decoding })
    }
}
