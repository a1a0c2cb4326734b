//! Authenticated encryption: base64url of a 12-byte nonce, then the data under AES-256-GCM-SIV.

use aws_lc_rs::aead::{AES_256_GCM_SIV, Aad, NONCE_LEN, Nonce, RandomizedNonceKey};
use aws_lc_rs::hkdf::{HKDF_SHA256, Salt};
use base64::Engine;
use base64::engine::general_purpose::URL_SAFE_NO_PAD;

/// The first key encrypts, and all are tried for decryption, to allow rotation.
pub struct SealingKeys(Vec<RandomizedNonceKey>);

impl SealingKeys {
    /// Derives a key from each of `secrets`, by HKDF-SHA256.
    pub fn derive<'a>(
        secrets: impl Iterator<Item = &'a [u8]>,
        salt: &[u8],
        info: &[u8],
    ) -> Option<Self> {
        let derive = |secret: &[u8]| {
            let (mut key, info) = ([0; 32], [info]);
            let source = Salt::new(HKDF_SHA256, salt).extract(secret);
            source.expand(&info, HKDF_SHA256).and_then(|output| output.fill(&mut key)).ok()?;
            RandomizedNonceKey::new(&AES_256_GCM_SIV, &key).ok()
        };
        secrets.map(derive).collect::<Option<_>>().map(Self)
    }

    /// `purpose` is the associated data: what is sealed for one purpose opens for no other.
    pub fn seal(&self, purpose: &str, mut bytes: Vec<u8>) -> Option<String> {
        let nonce =
            self.0.first()?.seal_in_place_append_tag(Aad::from(purpose), &mut bytes).ok()?;
        Some(URL_SAFE_NO_PAD.encode([nonce.as_ref().as_slice(), &bytes].concat()))
    }

    pub fn open(&self, purpose: &str, text: &str) -> Option<Vec<u8>> {
        let bytes = URL_SAFE_NO_PAD.decode(text).ok()?;
        let (nonce, encrypted) = bytes.split_first_chunk::<NONCE_LEN>()?;
        self.0.iter().find_map(|key| {
            let mut buffer = encrypted.to_vec();
            let plain = key.open_in_place(Nonce::from(nonce), Aad::from(purpose), &mut buffer);
            let length = plain.ok()?.len();
            buffer.truncate(length);
            Some(buffer)
        })
    }
}
