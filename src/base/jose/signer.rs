//! Making signed tokens.

use super::key_pair::{KeyPair, inside_pkcs8};
use super::public_key::Curve;
use super::{Algorithm, KeyKind};
use aws_lc_rs::encoding::AsDer;
use aws_lc_rs::rand::SystemRandom;
use aws_lc_rs::signature::EcdsaKeyPair;
use base64::Engine;
use base64::engine::general_purpose::URL_SAFE_NO_PAD;
use jsonwebtoken::EncodingKey;
use serde_json::Value;

/// An algorithm, and a key that fits it.
pub struct Signer(Key);

enum Key {
    Common(jsonwebtoken::Algorithm, EncodingKey),
    Es512(EcdsaKeyPair),
}

impl Signer {
    /// `None` if the algorithm is no HMAC, or the secret is empty.
    pub fn with_secret(algorithm: Algorithm, secret: &[u8]) -> Option<Self> {
        match (algorithm, algorithm.key_kind()) {
            (Algorithm::Common(algorithm), KeyKind::Secret) => {
                Some(Self(Key::Common(algorithm, EncodingKey::from_secret(secret).ok()?)))
            }
            _ => None,
        }
    }

    /// `None` if the algorithm takes another kind of key.
    pub fn with_key_pair(algorithm: Algorithm, pair: KeyPair) -> Option<Self> {
        let key = match (algorithm.key_kind(), pair) {
            (KeyKind::Ec(Curve::P521), KeyPair::Ec(Curve::P521, pair)) => {
                return Some(Self(Key::Es512(pair)));
            }
            (KeyKind::Ec(named), KeyPair::Ec(curve, pair)) if named == curve => {
                EncodingKey::from_ec_der(pair.to_pkcs8v1().ok()?.as_ref())
            }
            (KeyKind::Rsa, KeyPair::Rsa(pair)) => {
                EncodingKey::from_rsa_der(inside_pkcs8(pair.as_der().ok()?.as_ref())?)
            }
            (KeyKind::Ed25519, KeyPair::Ed25519(pair)) => {
                EncodingKey::from_ed_der(pair.to_pkcs8v1().ok()?.as_ref())
            }
            _ => return None,
        };
        let Algorithm::Common(algorithm) = algorithm else { return None };
        Some(Self(Key::Common(algorithm, key)))
    }

    /// Signs `claims`, and returns the token in compact form.
    pub fn token(&self, header: &Value, claims: &Value) -> Option<String> {
        self.token_of_bytes(header.to_string().as_bytes(), claims.to_string().as_bytes())
    }

    /// Like [`Self::token`], but signs the header and payload bytes exactly as given.
    pub fn token_of_bytes(&self, header: &[u8], payload: &[u8]) -> Option<String> {
        let message = [header, payload].map(|part| URL_SAFE_NO_PAD.encode(part)).join(".");
        let signature = match &self.0 {
            Key::Common(algorithm, key) => {
                jsonwebtoken::crypto::sign(message.as_bytes(), key, *algorithm).ok()?
            }
            Key::Es512(pair) => {
                URL_SAFE_NO_PAD.encode(pair.sign(&SystemRandom::new(), message.as_bytes()).ok()?)
            }
        };
        Some(format!("{message}.{signature}"))
    }
}
