//! Authenticated encryption for the data kept in cookies, in `state` and in Redis.
//!
//! Format 1: base64url of a 12-byte nonce, then JSON under AES-256-GCM-SIV. The key is HKDF-SHA256
//! of a secret, bound to the settings that verify a login. `PURPOSE` is the associated data.

use super::failure::Failure;
use crate::base::secret::sha256;
use aws_lc_rs::aead::{AES_256_GCM_SIV, Aad, NONCE_LEN, Nonce, RandomizedNonceKey};
use aws_lc_rs::hkdf::{HKDF_SHA256, Salt};
use base64::Engine;
use base64::engine::general_purpose::URL_SAFE_NO_PAD;
use flate2::Compression;
use flate2::read::{DeflateDecoder, DeflateEncoder};
use serde::Serialize;
use serde::de::DeserializeOwned;
use std::io::Read;

const SALT: &[u8] = b"ezauthz openid-connect 1";
const MAX_JSON_BYTES: u64 = 4 << 20;

/// A type that can be encrypted. A value encrypted for one `PURPOSE` decrypts for no other.
pub trait Sealed: Serialize + DeserializeOwned {
    const PURPOSE: &'static str;
    /// Whether to compress before encrypting. Never set this if attacker-controlled text is stored
    /// with a secret: the length would leak the secret.
    const IS_DEFLATED: bool = false;
}

/// The encryption keys. The first encrypts, and all are tried for decryption, to allow rotation.
pub struct Seal(Vec<RandomizedNonceKey>);

impl Seal {
    pub fn new<'a>(secrets: impl Iterator<Item = &'a str>, binding: &str) -> Option<Self> {
        let derive = |secret: &str| {
            let (mut key, info) = ([0; 32], [binding.as_bytes()]);
            let source = Salt::new(HKDF_SHA256, SALT).extract(secret.as_bytes());
            source.expand(&info, HKDF_SHA256).and_then(|output| output.fill(&mut key)).ok()?;
            RandomizedNonceKey::new(&AES_256_GCM_SIV, &key).ok()
        };
        secrets.map(derive).collect::<Option<_>>().map(Self)
    }

    pub fn encrypt<T: Sealed>(&self, value: &T) -> Result<String, Failure> {
        let encrypt = || {
            let mut bytes = serde_json::to_vec(value).ok()?;
            if T::IS_DEFLATED {
                bytes = read(DeflateEncoder::new(bytes.as_slice(), Compression::best()))?;
            }
            let key = self.0.first()?;
            let nonce = key.seal_in_place_append_tag(Aad::from(T::PURPOSE), &mut bytes).ok()?;
            Some(URL_SAFE_NO_PAD.encode([nonce.as_ref().as_slice(), &bytes].concat()))
        };
        encrypt().ok_or_else(|| Failure::Unavailable(format!("cannot encrypt the {}", T::PURPOSE)))
    }

    pub fn decrypt<T: Sealed>(&self, text: &str) -> Option<T> {
        let bytes = URL_SAFE_NO_PAD.decode(text).ok()?;
        let (nonce, encrypted) = bytes.split_first_chunk::<NONCE_LEN>()?;
        self.0.iter().find_map(|key| {
            let mut buffer = encrypted.to_vec();
            let plain =
                key.open_in_place(Nonce::from(nonce), Aad::from(T::PURPOSE), &mut buffer).ok()?;
            if T::IS_DEFLATED {
                return serde_json::from_slice(&read(DeflateDecoder::new(&*plain))?).ok();
            }
            serde_json::from_slice(plain).ok()
        })
    }
}

fn read(source: impl Read) -> Option<Vec<u8>> {
    let mut bytes = Vec::new();
    source.take(MAX_JSON_BYTES).read_to_end(&mut bytes).ok().map(|_| bytes)
}

/// 256 random bits, in base64url.
pub fn random() -> Result<String, Failure> {
    let mut bytes = [0; 32];
    let failed = |_| Failure::unavailable("the system gives no random bytes");
    aws_lc_rs::rand::fill(&mut bytes).map_err(failed)?;
    Ok(URL_SAFE_NO_PAD.encode(bytes))
}

/// SHA-256, in base64url.
pub fn digest(text: &str) -> String {
    URL_SAFE_NO_PAD.encode(sha256(text))
}
