//! Private signing keys, loaded from PEM, DER or their raw numbers.

use super::public_key::{Curve, PublicKey};
use aws_lc_rs::signature as aws;
use aws_lc_rs::signature::{
    EcdsaKeyPair, EcdsaSigningAlgorithm, Ed25519KeyPair, KeyPair as _, RsaKeyPair,
};

pub enum KeyPair {
    Rsa(RsaKeyPair),
    Ec(Curve, EcdsaKeyPair),
    Ed25519(Ed25519KeyPair),
}

impl KeyPair {
    /// Parses a PEM private key that has no passphrase.
    pub fn from_pem(text: &str) -> Option<Self> {
        Self::from_der(super::pem::private_der(text)?.secret_der())
    }

    /// PKCS #8, PKCS #1 or SEC 1. An RSA key needs 2048 bits or more.
    pub fn from_der(der: &[u8]) -> Option<Self> {
        let on_curve = |curve| {
            Some(Self::Ec(curve, EcdsaKeyPair::from_private_key_der(ecdsa(curve), der).ok()?))
        };
        let rsa = || RsaKeyPair::from_pkcs8(der).or_else(|_| RsaKeyPair::from_der(der));
        Curve::ALL
            .into_iter()
            .find_map(on_curve)
            .or_else(|| Ed25519KeyPair::from_pkcs8_maybe_unchecked(der).ok().map(Self::Ed25519))
            .or_else(|| rsa().ok().map(Self::Rsa))
    }

    /// From a key's numbers, big-endian: RSA's `d`, `p`, `q`, `dp`, `dq` and `qi`, or else the one
    /// scalar or seed. `None` if they do not belong to `public`.
    pub fn from_numbers(public: &PublicKey, numbers: &[Vec<u8>]) -> Option<Self> {
        Some(match (public, numbers) {
            (PublicKey::Rsa { modulus, exponent }, [d, p, q, dp, dq, qi]) => {
                let public_key = aws::RsaPublicKeyComponents { n: modulus, e: exponent };
                let components = aws_lc_rs::rsa::KeyPairComponents {
                    public_key,
                    d,
                    p,
                    q,
                    dP: dp,
                    dQ: dq,
                    qInv: qi,
                };
                Self::Rsa(RsaKeyPair::from_components(&components).ok()?)
            }
            (PublicKey::Ec { curve, point }, [scalar]) => {
                let scalar = curve.padded(scalar)?;
                let pair =
                    EcdsaKeyPair::from_private_key_and_public_key(ecdsa(*curve), &scalar, point);
                Self::Ec(*curve, pair.ok()?)
            }
            (PublicKey::Ed25519(public), [seed]) => {
                Self::Ed25519(Ed25519KeyPair::from_seed_and_public_key(seed, public).ok()?)
            }
            _ => return None,
        })
    }

    pub fn public_key(&self) -> PublicKey {
        match self {
            Self::Rsa(pair) => PublicKey::rsa(
                pair.public_key().modulus().big_endian_without_leading_zero(),
                pair.public_key().exponent().big_endian_without_leading_zero(),
            ),
            Self::Ec(curve, pair) => {
                PublicKey::Ec { curve: *curve, point: pair.public_key().as_ref().to_vec() }
            }
            Self::Ed25519(pair) => PublicKey::Ed25519(pair.public_key().as_ref().to_vec()),
        }
    }
}

/// Unwraps the private key in the third field of PKCS #8, which for RSA is PKCS #1. `None` if `der`
/// is not PKCS #8.
pub fn inside_pkcs8(der: &[u8]) -> Option<&[u8]> {
    match x509_parser::der_parser::parse_der(der).ok()?.1.as_sequence().ok()?.as_slice() {
        [_, _, inner] | [_, _, inner, _] => inner.as_slice().ok(),
        _ => None,
    }
}

/// The signing algorithm for `curve`, with the hash that both JWS and SSH use for it.
fn ecdsa(curve: Curve) -> &'static EcdsaSigningAlgorithm {
    match curve {
        Curve::P256 => &aws::ECDSA_P256_SHA256_FIXED_SIGNING,
        Curve::P384 => &aws::ECDSA_P384_SHA384_FIXED_SIGNING,
        Curve::P521 => &aws::ECDSA_P521_SHA512_FIXED_SIGNING,
    }
}
