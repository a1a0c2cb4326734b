//! Reads and writes PEM keys, and repairs those that were mangled in storage.

use crate::base::format::text;
use base64::Engine;
use base64::engine::general_purpose::STANDARD;
use rustls::pki_types::PrivateKeyDer;
use rustls::pki_types::pem::PemObject;

const LINE_BYTES: usize = 64;
/// The remedy for a key or certificate file that is not text.
pub const SAVE_AS_PEM: &str = "save it as PEM in UTF-8; `openssl` converts DER and PKCS #12";

/// The first block in `text` whose label ends with `ending`, as clean PEM.
///
/// Repairs the damage typical of environment variables: quotes or base64 around the whole, and line
/// breaks that were escaped, turned into spaces or lost.
pub fn tidy(text: &str, ending: &str) -> Option<String> {
    let bare = |text: &str| text.replace(['"', '\''], "").replace("\\r", "").replace("\\n", "");
    let packed = |text: &str| text.replace(|c: char| c.is_whitespace() || c == '\\', "");
    let unwrapped = STANDARD.decode(text::without_bom(&*packed(&bare(text)))).ok();
    let unwrapped = unwrapped.and_then(|bytes| text::decode(&bytes).ok());
    let text = bare(unwrapped.as_deref().unwrap_or(text));
    let (before, rest) = text.split_once(&format!("{ending}-----"))?;
    let (kind, body) = (before.rsplit_once("-----BEGIN ")?.1, packed(rest.split_once("-----")?.0));
    Some(block(&format!("{kind}{ending}"), &body))
}

pub fn encode(label: &str, der: &[u8]) -> String {
    block(label, &STANDARD.encode(der))
}

fn block(label: &str, base64: &str) -> String {
    let lines: Vec<_> = base64.as_bytes().chunks(LINE_BYTES).map(String::from_utf8_lossy).collect();
    format!("-----BEGIN {label}-----\n{}\n-----END {label}-----\n", lines.join("\n"))
}

/// The first private key in `text`: PKCS #8, PKCS #1 or SEC 1.
pub fn private_der(text: &str) -> Option<PrivateKeyDer<'static>> {
    PrivateKeyDer::from_pem_slice(tidy(text, "PRIVATE KEY")?.as_bytes()).ok()
}

/// Explains why rustls refuses a certificate and its key: which of the settings `cert` and `key` is
/// at fault, what is wrong with it, and the remedy.
pub fn explain_pair(
    error: &rustls::Error,
    cert: &'static str,
    key: &'static str,
) -> (&'static str, &'static str, &'static str) {
    match error {
        rustls::Error::InconsistentKeys(_) => {
            (key, "does not fit the certificate", "give the key of the first certificate")
        }
        rustls::Error::InvalidCertificate(_) => (
            cert,
            "is not a valid X.509 version 3 certificate",
            "issue it with a subjectAltName; without extensions openssl may write version 1",
        ),
        _ => (
            key,
            "is of a kind that is not supported",
            "use RSA with 2048 bits or more, ECDSA or Ed25519",
        ),
    }
}
