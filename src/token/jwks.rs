//! JSON Web Key Sets, read as leniently as providers write them.

use crate::jws::Scheme;
use crate::public_key::{Jwk, PublicKey};
use aws_lc_rs::signature::ParsedPublicKey;
use base64::Engine;
use base64::engine::general_purpose::URL_SAFE_NO_PAD;
use serde::{Deserialize, Serialize};
use std::sync::OnceLock;

/// How many keys one token may be tried against.
const MAX_CANDIDATES: usize = 16;

const ALGORITHMS: [&str; 10] =
    ["RS256", "RS384", "RS512", "PS256", "PS384", "PS512", "ES256", "ES384", "ES512", "EdDSA"];

/// One that we verify. All of them use public keys.
#[derive(Clone, Copy, Debug, PartialEq, Eq, Hash, Serialize)]
pub struct Algorithm(&'static str);

impl Algorithm {
    pub const DEFAULT: [Self; 2] = [Self("RS256"), Self("ES256")];
}

/// By its exact name.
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
    /// For each of `ALGORITHMS`, once a token has used it.
    prepared: [OnceLock<Option<ParsedPublicKey>>; ALGORITHMS.len()],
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
        Algorithm(name): Algorithm,
        message: &str,
        signature: &str,
    ) -> bool {
        let position = ALGORITHMS.iter().position(|known| *known == name);
        let (Some(position), Some(scheme), Ok(signature)) =
            (position, Scheme::named(name), URL_SAFE_NO_PAD.decode(signature))
        else {
            return false;
        };
        let fits = |key: &&Key| {
            let Jwk { kid: published, alg, .. } = &key.published;
            scheme.fits(&key.public)
                && (!matches!(scheme, Scheme::Rsa(..))
                    || alg.as_deref().is_none_or(|alg| alg == name))
                && published.as_deref().zip(kid).is_none_or(|(published, kid)| published == kid)
        };
        let candidates = self.0.iter().filter(fits).take(MAX_CANDIDATES);
        let mut prepared = candidates.filter_map(|key| {
            key.prepared.get(position)?.get_or_init(|| scheme.prepare(&key.public)).as_ref()
        });
        prepared.any(|key| key.verify_sig(message.as_bytes(), &signature).is_ok())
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

    fn of(public: PublicKey, published: Jwk) -> Option<Self> {
        let is_usable = algorithm_names().filter_map(Scheme::named).any(|one| one.fits(&public));
        is_usable.then(|| Self { published, public, prepared: Default::default() })
    }
}
