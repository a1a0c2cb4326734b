//! Private keys in PEM, as people store them.

use aws_lc_rs::rand::SystemRandom;
use aws_lc_rs::signature::{RsaEncoding, RsaKeyPair};
use base64::Engine;
use base64::engine::general_purpose::STANDARD;
use rustls::pki_types::PrivateKeyDer;
use rustls::pki_types::pem::PemObject;

const LINE_BYTES: usize = 64;

/// The first private key in `text`, as clean PEM.
///
/// Undoes what keys suffer on their way through variables: quotes or base64 around the whole, and
/// line breaks that are written out, turned into spaces or lost.
pub fn tidy(text: &str) -> Option<String> {
    let bare = |text: &str| {
        text.replace(['\u{feff}', '"', '\''], "").replace("\\r", "").replace("\\n", "")
    };
    let packed = |text: &str| text.replace(|c: char| c.is_whitespace() || c == '\\', "");
    let unwrapped = STANDARD.decode(packed(&bare(text))).ok().and_then(crate::text::decode);
    let text = bare(unwrapped.as_deref().unwrap_or(text));
    let (before, rest) = text.split_once("PRIVATE KEY-----")?;
    let (kind, body) = (before.rsplit_once("-----BEGIN ")?.1, packed(rest.split_once("-----")?.0));
    let lines: Vec<_> = body.as_bytes().chunks(LINE_BYTES).map(String::from_utf8_lossy).collect();
    let lines = lines.join("\n");
    Some(format!("-----BEGIN {kind}PRIVATE KEY-----\n{lines}\n-----END {kind}PRIVATE KEY-----\n"))
}

/// PKCS #8, PKCS #1 or SEC 1.
pub fn der(text: &str) -> Option<PrivateKeyDer<'static>> {
    PrivateKeyDer::from_pem_slice(tidy(text)?.as_bytes()).ok()
}

pub fn rsa(der: &PrivateKeyDer<'_>) -> Option<RsaKeyPair> {
    RsaKeyPair::from_pkcs8(der.secret_der())
        .or_else(|_| RsaKeyPair::from_der(der.secret_der()))
        .ok()
}

pub fn sign_rsa(
    key: &RsaKeyPair,
    padding: &'static dyn RsaEncoding,
    message: &[u8],
) -> Option<Vec<u8>> {
    let mut signature = vec![0; key.public_modulus_len()];
    key.sign(padding, &SystemRandom::new(), message, &mut signature).ok()?;
    Some(signature)
}
