//! Authenticated encryption for the data kept in cookies, in `state` and in Redis.
//!
//! Format 1: base64url of a 12-byte nonce, then JSON under AES-256-GCM-SIV. The key is HKDF-SHA256
//! of a secret, bound to the settings that verify a login. `PURPOSE` is the associated data.

use super::failure::Failure;
use crate::base::seal::SealingKeys;
use crate::base::secret::sha256;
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
pub struct Seal(SealingKeys);

impl Seal {
    pub fn new<'a>(secrets: impl Iterator<Item = &'a str>, binding: &str) -> Option<Self> {
        SealingKeys::derive(secrets.map(str::as_bytes), SALT, binding.as_bytes()).map(Self)
    }

    pub fn encrypt<T: Sealed>(&self, value: &T) -> Result<String, Failure> {
        let encrypt = || {
            let mut bytes = serde_json::to_vec(value).ok()?;
            if T::IS_DEFLATED {
                bytes = read(DeflateEncoder::new(bytes.as_slice(), Compression::best()))?;
            }
            self.0.seal(T::PURPOSE, bytes)
        };
        encrypt().ok_or_else(|| Failure::Unavailable(format!("cannot encrypt the {}", T::PURPOSE)))
    }

    pub fn decrypt<T: Sealed>(&self, text: &str) -> Option<T> {
        let mut bytes = self.0.open(T::PURPOSE, text)?;
        if T::IS_DEFLATED {
            bytes = read(DeflateDecoder::new(bytes.as_slice()))?;
        }
        serde_json::from_slice(&bytes).ok()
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
