//! JSON Web Key Sets, read as leniently as providers write them.

use base64::Engine;
use base64::engine::general_purpose::URL_SAFE_NO_PAD;
use jsonwebtoken::{Algorithm, DecodingKey};
use serde::Deserialize;
use x509_parser::prelude::{FromDer, X509Certificate};
use x509_parser::public_key::PublicKey;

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

#[derive(Debug, Default, Deserialize, PartialEq, Eq)]
#[serde(default)]
struct Jwk {
    kty: Option<String>,
    kid: Option<String>,
    alg: Option<String>,
    r#use: Option<String>,
    key_ops: Option<Vec<String>>,
    crv: Option<String>,
    n: Option<String>,
    e: Option<String>,
    x: Option<String>,
    y: Option<String>,
    x5c: Option<Vec<String>>,
}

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
                .filter_map(|key| Jwk::deserialize(key).ok()?.into_key())
                .collect(),
        ))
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

impl Jwk {
    fn into_key(mut self) -> Option<Key> {
        for text in [&mut self.kid, &mut self.alg, &mut self.r#use] {
            text.take_if(|text| text.is_empty());
        }
        let signs = self.r#use.as_deref().is_none_or(|purpose| purpose.eq_ignore_ascii_case("sig"))
            && self.key_ops.as_ref().is_none_or(|ops| {
                ops.is_empty() || ops.iter().any(|op| op == "verify" || op == "sign")
            })
            && self
                .alg
                .as_deref()
                .is_none_or(|alg| parse_algorithm(alg).is_some() || alg == "Ed25519");
        let (family, decoding) =
            self.components().or_else(|| self.certificate()).filter(|_| signs)?;
        Some(Key { published: self, family, decoding })
    }

    fn components(&self) -> Option<(Family, DecodingKey)> {
        let field = |text: &Option<String>| bytes(text.as_deref()?);
        match (self.kty.as_deref()?, self.crv.as_deref()) {
            ("RSA", _) => rsa(&field(&self.n)?, &field(&self.e)?),
            ("EC", Some(curve @ ("P-256" | "P-384"))) => {
                let size = if curve == "P-256" { 32 } else { 48 };
                // Some providers drop leading zeros, and some add one.
                let coordinate = |text| {
                    let bytes = field(text)?;
                    let digits = without_leading_zeros(&bytes);
                    Some([&vec![0; usize::checked_sub(size, digits.len())?], digits].concat())
                };
                point(&[vec![4], coordinate(&self.x)?, coordinate(&self.y)?].concat())
            }
            ("OKP", Some("Ed25519")) => ed25519(&field(&self.x)?),
            _ => None,
        }
    }

    /// The key of the first certificate. The set is trusted as a whole, so no chain is checked.
    fn certificate(&self) -> Option<(Family, DecodingKey)> {
        let der = bytes(self.x5c.as_ref()?.first()?)?;
        let (_, certificate) = X509Certificate::from_der(&der).ok()?;
        let info = certificate.public_key();
        if info.algorithm.algorithm == x509_parser::oid_registry::OID_SIG_ED25519 {
            return ed25519(&info.subject_public_key.data);
        }
        match info.parsed().ok()? {
            PublicKey::RSA(key) => rsa(key.modulus, key.exponent),
            PublicKey::EC(key) => point(key.data()),
            _ => None,
        }
    }
}

fn rsa(modulus: &[u8], exponent: &[u8]) -> Option<(Family, DecodingKey)> {
    let (modulus, exponent) = (without_leading_zeros(modulus), without_leading_zeros(exponent));
    (modulus.len() >= MIN_RSA_BYTES)
        .then(|| (Family::Rsa, DecodingKey::from_rsa_raw_components(modulus, exponent)))
}

fn point(uncompressed: &[u8]) -> Option<(Family, DecodingKey)> {
    let family = match uncompressed.len() {
        65 => Family::P256,
        97 => Family::P384,
        _ => return None,
    };
    Some((family, DecodingKey::from_ec_der(uncompressed)))
}

fn ed25519(key: &[u8]) -> Option<(Family, DecodingKey)> {
    (key.len() == 32).then(|| (Family::Ed25519, DecodingKey::from_ed_der(key)))
}

fn without_leading_zeros(number: &[u8]) -> &[u8] {
    number.get(number.iter().take_while(|byte| **byte == 0).count()..).unwrap_or_default()
}

/// Base64 in either alphabet, padded or not.
fn bytes(text: &str) -> Option<Vec<u8>> {
    let text = text.replace('+', "-").replace('/', "_").replace(['=', '\n', '\r', ' '], "");
    URL_SAFE_NO_PAD.decode(text).ok()
}
