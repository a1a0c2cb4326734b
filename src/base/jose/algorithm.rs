//! The signature algorithms of RFC 7518 and RFC 8037, and checking a signature.

use super::public_key::{Curve, PublicKey};
use aws_lc_rs::signature::{ECDSA_P521_SHA512_FIXED, UnparsedPublicKey};
use base64::Engine;
use base64::engine::general_purpose::URL_SAFE_NO_PAD;
use jsonwebtoken::{AlgorithmFamily, DecodingKey};

/// The sizes of modulus that we verify with: 2048 to 8192 bits.
pub const RSA_BYTES: std::ops::RangeInclusive<usize> = 256..=1024;

#[derive(Clone, Copy, Debug)]
pub enum Algorithm {
    Common(jsonwebtoken::Algorithm),
    /// The one algorithm that jsonwebtoken lacks.
    Es512,
}

/// The kind of key that an algorithm takes.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum KeyKind {
    Secret,
    Rsa,
    Ec(Curve),
    Ed25519,
}

impl Algorithm {
    pub const RS256: Self = Self::Common(jsonwebtoken::Algorithm::RS256);
    pub const ES256: Self = Self::Common(jsonwebtoken::Algorithm::ES256);

    /// Looks up an algorithm by its exact `alg` name.
    pub fn named(name: &str) -> Option<Self> {
        if name == "ES512" { Some(Self::Es512) } else { name.parse().ok().map(Self::Common) }
    }

    pub fn key_kind(self) -> KeyKind {
        let Self::Common(algorithm) = self else { return KeyKind::Ec(Curve::P521) };
        match algorithm.family() {
            AlgorithmFamily::Hmac => KeyKind::Secret,
            AlgorithmFamily::Rsa => KeyKind::Rsa,
            AlgorithmFamily::Ec if algorithm == jsonwebtoken::Algorithm::ES256 => {
                KeyKind::Ec(Curve::P256)
            }
            AlgorithmFamily::Ec => KeyKind::Ec(Curve::P384),
            AlgorithmFamily::Ed => KeyKind::Ed25519,
        }
    }

    /// Whether the key is of this algorithm's kind, and strong enough.
    pub fn fits(self, key: &PublicKey) -> bool {
        match (self.key_kind(), key) {
            (KeyKind::Rsa, PublicKey::Rsa { modulus, .. }) => RSA_BYTES.contains(&modulus.len()),
            (KeyKind::Ec(named), PublicKey::Ec { curve, .. }) => named == *curve,
            (KeyKind::Ed25519, PublicKey::Ed25519(_)) => true,
            _ => false,
        }
    }

    /// Whether the private half of `key` made `signature`.
    pub fn verifies(self, key: &PublicKey, message: &str, signature: &[u8]) -> bool {
        let key = match (self, key) {
            _ if !self.fits(key) => return false,
            (Self::Es512, PublicKey::Ec { point, .. }) => {
                let key = UnparsedPublicKey::new(&ECDSA_P521_SHA512_FIXED, point);
                return key.verify(message.as_bytes(), signature).is_ok();
            }
            (_, PublicKey::Rsa { modulus, exponent }) => {
                DecodingKey::from_rsa_raw_components(modulus, exponent)
            }
            // Despite their names, these two take the bare key.
            (_, PublicKey::Ec { point, .. }) => DecodingKey::from_ec_der(point),
            (_, PublicKey::Ed25519(key)) => DecodingKey::from_ed_der(key),
        };
        self.verifies_with(&key, message, signature)
    }

    /// Verifies an HMAC. An empty secret never verifies, since anybody can sign with it.
    pub fn verifies_with_secret(self, secret: &[u8], message: &str, signature: &[u8]) -> bool {
        DecodingKey::from_secret(secret)
            .is_ok_and(|key| self.verifies_with(&key, message, signature))
    }

    /// jsonwebtoken refuses a key of another family than the algorithm's.
    fn verifies_with(self, key: &DecodingKey, message: &str, signature: &[u8]) -> bool {
        let Self::Common(algorithm) = self else { return false };
        let signature = URL_SAFE_NO_PAD.encode(signature);
        jsonwebtoken::crypto::verify(&signature, message.as_bytes(), key, algorithm)
            .is_ok_and(|is_valid| is_valid)
    }
}
