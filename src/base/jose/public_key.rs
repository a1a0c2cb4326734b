//! Public keys, from a JSON Web Key or a certificate.

use base64::Engine;
use base64::engine::general_purpose::URL_SAFE_NO_PAD;
use serde::Deserialize;
use x509_parser::prelude::{FromDer, SubjectPublicKeyInfo, X509Certificate};
use x509_parser::public_key::PublicKey as Parsed;

#[derive(Clone, Copy, Debug, PartialEq, Eq, Hash)]
pub enum Curve {
    P256,
    P384,
    P521,
}

impl Curve {
    pub const ALL: [Self; 3] = [Self::P256, Self::P384, Self::P521];

    pub fn name(self) -> &'static str {
        match self {
            Self::P256 => "P-256",
            Self::P384 => "P-384",
            Self::P521 => "P-521",
        }
    }

    /// The bytes in one coordinate.
    pub fn size(self) -> usize {
        match self {
            Self::P256 => 32,
            Self::P384 => 48,
            Self::P521 => 66,
        }
    }

    /// Pads or trims `number` to the curve's size. Some providers drop leading zeros, and some add
    /// one.
    pub fn padded(self, number: &[u8]) -> Option<Vec<u8>> {
        let digits = without_leading_zeros(number);
        Some([&vec![0; self.size().checked_sub(digits.len())?], digits].concat())
    }
}

#[derive(Clone, Debug, PartialEq, Eq, Hash)]
pub enum PublicKey {
    Rsa {
        modulus: Vec<u8>,
        exponent: Vec<u8>,
    },
    /// The point is uncompressed: 4, then x and y.
    Ec {
        curve: Curve,
        point: Vec<u8>,
    },
    Ed25519(Vec<u8>),
}

#[derive(Debug, Default, Deserialize, PartialEq, Eq)]
#[serde(default)]
pub struct Jwk {
    pub kty: Option<String>,
    pub kid: Option<String>,
    pub alg: Option<String>,
    pub r#use: Option<String>,
    pub key_ops: Option<Vec<String>>,
    crv: Option<String>,
    n: Option<String>,
    e: Option<String>,
    x: Option<String>,
    y: Option<String>,
    x5c: Option<Vec<String>>,
}

impl Jwk {
    /// The key from the JWK's own fields, or else from its first `x5c` certificate.
    pub fn public_key(&self) -> Option<PublicKey> {
        self.components()
            .or_else(|| PublicKey::of_certificate(&decode(self.x5c.as_ref()?.first()?)?))
    }

    /// The key from the JWK's own fields, ignoring `x5c`.
    pub fn components(&self) -> Option<PublicKey> {
        let field = |text: &Option<String>| decode(text.as_deref()?);
        match (self.kty.as_deref()?, self.crv.as_deref()) {
            ("RSA", _) => Some(PublicKey::rsa(&field(&self.n)?, &field(&self.e)?)),
            ("EC", Some(name)) => {
                let curve = Curve::ALL.into_iter().find(|curve| curve.name() == name)?;
                PublicKey::ec(
                    &[vec![4], curve.padded(&field(&self.x)?)?, curve.padded(&field(&self.y)?)?]
                        .concat(),
                )
            }
            ("OKP", Some("Ed25519")) => PublicKey::ed25519(&field(&self.x)?),
            _ => None,
        }
    }
}

impl PublicKey {
    pub fn rsa(modulus: &[u8], exponent: &[u8]) -> Self {
        Self::Rsa {
            modulus: without_leading_zeros(modulus).to_vec(),
            exponent: without_leading_zeros(exponent).to_vec(),
        }
    }

    pub fn ec(point: &[u8]) -> Option<Self> {
        let curve = Curve::ALL.into_iter().find(|curve| point.len() == 1 + 2 * curve.size())?;
        Some(Self::Ec { curve, point: point.to_vec() })
    }

    pub fn ed25519(key: &[u8]) -> Option<Self> {
        (key.len() == 32).then(|| Self::Ed25519(key.to_vec()))
    }

    /// Parses a PEM public key or certificate.
    pub fn from_pem(text: &str) -> Option<Self> {
        let clean = ["PUBLIC KEY", "CERTIFICATE"]
            .into_iter()
            .find_map(|kind| super::pem::tidy(text, kind))?;
        let block = x509_parser::pem::Pem::iter_from_buffer(clean.as_bytes()).next()?.ok()?;
        match block.label.as_str() {
            "CERTIFICATE" => Self::of_certificate(&block.contents),
            "PUBLIC KEY" => Self::of_info(&SubjectPublicKeyInfo::from_der(&block.contents).ok()?.1),
            "RSA PUBLIC KEY" => {
                let (_, key) =
                    x509_parser::public_key::RSAPublicKey::from_der(&block.contents).ok()?;
                Some(Self::rsa(key.modulus, key.exponent))
            }
            _ => None,
        }
    }

    pub fn of_certificate(der: &[u8]) -> Option<Self> {
        Self::of_info(X509Certificate::from_der(der).ok()?.1.public_key())
    }

    pub fn of_info(info: &SubjectPublicKeyInfo<'_>) -> Option<Self> {
        if info.algorithm.algorithm == x509_parser::oid_registry::OID_SIG_ED25519 {
            return Self::ed25519(&info.subject_public_key.data);
        }
        match info.parsed().ok()? {
            Parsed::RSA(key) => Some(Self::rsa(key.modulus, key.exponent)),
            Parsed::EC(key) => Self::ec(key.data()),
            _ => None,
        }
    }
}

pub fn without_leading_zeros(number: &[u8]) -> &[u8] {
    number.get(number.iter().take_while(|byte| **byte == 0).count()..).unwrap_or_default()
}

/// Base64 in either alphabet, padded or not.
pub fn decode(text: &str) -> Option<Vec<u8>> {
    let text = text.replace('+', "-").replace('/', "_").replace(['=', '\n', '\r', ' '], "");
    URL_SAFE_NO_PAD.decode(text).ok()
}
