//! The signature algorithms of JSON Web Tokens (RFC 7518 and RFC 8037).

use crate::public_key::{Curve, PublicKey};
use aws_lc_rs::hmac;
use aws_lc_rs::rand::SystemRandom;
use aws_lc_rs::signature::{
    self as aws, EcdsaKeyPair, Ed25519KeyPair, ParsedPublicKey, RsaKeyPair, RsaPublicKeyComponents,
};
use base64::Engine;
use base64::engine::general_purpose::URL_SAFE_NO_PAD;
use serde_json::Value;

pub const RSA_BYTES: std::ops::RangeInclusive<usize> = 256..=1024;

#[derive(Clone, Copy)]
pub enum Scheme {
    Hmac(hmac::Algorithm),
    Rsa(&'static aws::RsaParameters, &'static dyn aws::RsaEncoding),
    Ec(Curve, &'static aws::EcdsaVerificationAlgorithm),
    Ed25519,
}

impl Scheme {
    /// By its exact name.
    pub fn named(algorithm: &str) -> Option<Self> {
        Some(match algorithm {
            "HS256" => Self::Hmac(hmac::HMAC_SHA256),
            "HS384" => Self::Hmac(hmac::HMAC_SHA384),
            "HS512" => Self::Hmac(hmac::HMAC_SHA512),
            "RS256" => Self::Rsa(&aws::RSA_PKCS1_2048_8192_SHA256, &aws::RSA_PKCS1_SHA256),
            "RS384" => Self::Rsa(&aws::RSA_PKCS1_2048_8192_SHA384, &aws::RSA_PKCS1_SHA384),
            "RS512" => Self::Rsa(&aws::RSA_PKCS1_2048_8192_SHA512, &aws::RSA_PKCS1_SHA512),
            "PS256" => Self::Rsa(&aws::RSA_PSS_2048_8192_SHA256, &aws::RSA_PSS_SHA256),
            "PS384" => Self::Rsa(&aws::RSA_PSS_2048_8192_SHA384, &aws::RSA_PSS_SHA384),
            "PS512" => Self::Rsa(&aws::RSA_PSS_2048_8192_SHA512, &aws::RSA_PSS_SHA512),
            "ES256" => Self::Ec(Curve::P256, &aws::ECDSA_P256_SHA256_FIXED),
            "ES384" => Self::Ec(Curve::P384, &aws::ECDSA_P384_SHA384_FIXED),
            "ES512" => Self::Ec(Curve::P521, &aws::ECDSA_P521_SHA512_FIXED),
            "EdDSA" => Self::Ed25519,
            _ => return None,
        })
    }

    pub fn fits(self, key: &PublicKey) -> bool {
        match (self, key) {
            (Self::Rsa(..), PublicKey::Rsa { modulus, .. }) => RSA_BYTES.contains(&modulus.len()),
            (Self::Ec(named, _), PublicKey::Ec { curve, .. }) => named == *curve,
            (Self::Ed25519, PublicKey::Ed25519(_)) => true,
            _ => false,
        }
    }

    /// The key in the form that verifies, which is worth keeping.
    pub fn prepare(self, key: &PublicKey) -> Option<ParsedPublicKey> {
        let parsed = match (self, key) {
            (Self::Rsa(parameters, _), PublicKey::Rsa { modulus, exponent }) => {
                RsaPublicKeyComponents { n: modulus, e: exponent }.to_parsed_public_key(parameters)
            }
            (Self::Ec(_, parameters), PublicKey::Ec { point, .. }) => {
                ParsedPublicKey::new(parameters, point)
            }
            (Self::Ed25519, PublicKey::Ed25519(key)) => ParsedPublicKey::new(&aws::ED25519, key),
            _ => return None,
        };
        parsed.ok()
    }

    pub fn verifies(self, key: &PublicKey, message: &[u8], signature: &[u8]) -> bool {
        self.prepare(key).is_some_and(|key| key.verify_sig(message, signature).is_ok())
    }

    /// A token in its compact form. `key` is as for [`Self::sign`].
    pub fn token(self, key: &[u8], header: &Value, claims: &Value) -> Option<String> {
        let message =
            [header, claims].map(|part| URL_SAFE_NO_PAD.encode(part.to_string())).join(".");
        let signature = self.sign(key, message.as_bytes())?;
        Some(format!("{message}.{}", URL_SAFE_NO_PAD.encode(signature)))
    }

    /// With HMAC's secret, or else a private key in PKCS #8, PKCS #1 or SEC 1. `None` if it is not
    /// one for this scheme.
    pub fn sign(self, key: &[u8], message: &[u8]) -> Option<Vec<u8>> {
        match self {
            Self::Hmac(hash) => {
                Some(hmac::sign(&hmac::Key::new(hash, key), message).as_ref().to_vec())
            }
            Self::Rsa(_, padding) => sign_rsa(&rsa_pair(key)?, padding, message),
            Self::Ec(curve, _) => {
                let pair =
                    EcdsaKeyPair::from_private_key_der(signing_algorithm(curve), key).ok()?;
                Some(pair.sign(&SystemRandom::new(), message).ok()?.as_ref().to_vec())
            }
            Self::Ed25519 => Some(
                Ed25519KeyPair::from_pkcs8_maybe_unchecked(key)
                    .ok()?
                    .sign(message)
                    .as_ref()
                    .to_vec(),
            ),
        }
    }
}

pub fn signing_algorithm(curve: Curve) -> &'static aws::EcdsaSigningAlgorithm {
    match curve {
        Curve::P256 => &aws::ECDSA_P256_SHA256_FIXED_SIGNING,
        Curve::P384 => &aws::ECDSA_P384_SHA384_FIXED_SIGNING,
        Curve::P521 => &aws::ECDSA_P521_SHA512_FIXED_SIGNING,
    }
}

pub fn rsa_pair(der: &[u8]) -> Option<RsaKeyPair> {
    RsaKeyPair::from_pkcs8(der).or_else(|_| RsaKeyPair::from_der(der)).ok()
}

pub fn sign_rsa(
    pair: &RsaKeyPair,
    padding: &'static dyn aws::RsaEncoding,
    message: &[u8],
) -> Option<Vec<u8>> {
    let mut signature = vec![0; pair.public_modulus_len()];
    pair.sign(padding, &SystemRandom::new(), message, &mut signature).ok().map(|()| signature)
}
