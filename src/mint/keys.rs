//! Private keys in PEM, as people store them.

use aws_lc_rs::rand::SystemRandom;
use aws_lc_rs::signature::{RsaEncoding, RsaKeyPair};
use base64::Engine;
use base64::engine::general_purpose::STANDARD;
use rustls::pki_types::PrivateKeyDer;
use rustls::pki_types::pem::PemObject;

/// Undoes what keys suffer on their way through variables: base64 around the whole, `\n` written
/// out, CRLF and indentation.
pub fn tidy(text: &str) -> String {
    let unwrapped = STANDARD.decode(text.split_whitespace().collect::<String>()).ok();
    let unwrapped = unwrapped.and_then(|bytes| String::from_utf8(bytes).ok());
    let text = unwrapped.as_deref().unwrap_or(text).replace("\\r", "").replace("\\n", "\n");
    let lines = text.trim_start_matches('\u{feff}').lines().map(str::trim);
    lines.filter(|line| !line.is_empty()).map(|line| format!("{line}\n")).collect()
}

/// PKCS #8, PKCS #1 or SEC 1.
pub fn der(text: &str) -> Option<PrivateKeyDer<'static>> {
    PrivateKeyDer::from_pem_slice(tidy(text).as_bytes()).ok()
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
