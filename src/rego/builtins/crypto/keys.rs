//! Builtins that parse private keys, from PEM or a JSON Web Key, into the objects that OPA returns.

use crate::base::jose::key_pair::{KeyPair, inside_pkcs8};
use crate::base::jose::public_key::{self, Jwk, PublicKey, without_leading_zeros};
use crate::rego::builtins::call::{Builtin, Call, OrUndefined, Outcome, Stop, pure};
use crate::rego::builtins::encoding;
use crate::rego::{Value, value};
use aws_lc_rs::encoding::AsBigEndian;
use base64::Engine;
use base64::engine::general_purpose::{STANDARD, URL_SAFE_NO_PAD};
use serde::Deserialize;
use x509_parser::der_parser::parse_der;
use x509_parser::pem::Pem;

/// An RSA key's private numbers in the order of PKCS #1, by their names in a JSON Web Key.
const RSA_NUMBERS: [&str; 6] = ["d", "p", "q", "dp", "dq", "qi"];

pub const ALL: &[Builtin] = &[
    pure("crypto.parse_private_keys", 1, |call| match call.str(0)? {
        "" => Ok(Value::Null),
        text => {
            let pem = encoding::base64(text).unwrap_or_else(|_| text.into());
            Ok(value::array(PrivateKey::all_in(&pem)?.iter().map(PrivateKey::describe)))
        }
    }),
    pure("crypto.x509.parse_rsa_private_key", 1, parse_as_jwk),
];

pub struct PrivateKey {
    pub public: PublicKey,
    /// For RSA, the numbers in `RSA_NUMBERS`. Otherwise the single EC scalar or Ed25519 seed.
    pub numbers: Vec<Vec<u8>>,
}

/// The blocks of PEM text, up to the first that is broken.
pub fn blocks(text: &[u8]) -> impl Iterator<Item = Pem> {
    Pem::iter_from_buffer(text).map_while(Result::ok)
}

pub fn is_pem(bytes: &[u8]) -> bool {
    bytes.starts_with(b"-----BEGIN")
}

/// Returns PEM text unchanged, and decodes anything else as base64.
pub fn unwrapped(text: &str) -> Result<Vec<u8>, Stop> {
    if is_pem(text.as_bytes()) { Ok(text.into()) } else { encoding::base64(text) }
}

fn parse_as_jwk(call: &mut Call<'_>) -> Outcome {
    let text = unwrapped(call.str(0)?)?;
    let Some(PrivateKey { public, numbers }) = PrivateKey::all_in(&text)?.into_iter().next() else {
        return Some(Value::Null).filter(|_| !text.is_empty()).or_undefined();
    };
    let (names, public_parts): (_, Vec<(&str, &[u8])>) = match &public {
        PublicKey::Rsa { modulus, exponent } => {
            (vec![("kty", "RSA")], vec![("n", modulus), ("e", exponent)])
        }
        PublicKey::Ec { curve, point } => {
            let coordinates = point.get(1..).unwrap_or_default().chunks(curve.size());
            (
                vec![("kty", "EC"), ("crv", curve.name())],
                ["x", "y"].into_iter().zip(coordinates).collect(),
            )
        }
        PublicKey::Ed25519(key) => (vec![("kty", "OKP"), ("crv", "Ed25519")], vec![("x", key)]),
    };
    let parts = public_parts
        .into_iter()
        .chain(RSA_NUMBERS.into_iter().zip(numbers.iter().map(Vec::as_slice)));
    let encoded = parts.map(|(name, bytes)| (name, URL_SAFE_NO_PAD.encode(bytes)));
    Ok(value::object(names.into_iter().map(|(key, name)| (key, name.to_owned())).chain(encoded)))
}

/// An unsigned big-endian integer.
pub fn integer(bytes: &[u8]) -> Value {
    Value::from_numeric_string(&num_bigint::BigUint::from_bytes_be(bytes).to_string())
        .unwrap_or(Value::Null)
}

/// A key in the JSON form of Go's type for it. A public key has no `private` numbers.
pub fn describe(public: &PublicKey, private: &[Vec<u8>]) -> Value {
    let mut numbers = private.iter().map(|number| integer(number));
    let mut fields = Vec::from_iter(numbers.next().map(|number| ("D", number)));
    match public {
        PublicKey::Ed25519(bytes) => {
            return STANDARD.encode([private.concat(), bytes.clone()].concat()).into();
        }
        PublicKey::Ec { curve, point } => {
            let coordinates = point.get(1..).unwrap_or_default().chunks(curve.size()).map(integer);
            fields.extend(["X", "Y"].into_iter().zip(coordinates));
            fields.push(("Curve", Value::new_object()));
        }
        PublicKey::Rsa { modulus, exponent } => {
            fields.extend([("N", integer(modulus)), ("E", integer(exponent))]);
            if !private.is_empty() {
                fields.push(("Primes", value::array(numbers.by_ref().take(2))));
                let precomputed = ["Dp", "Dq", "Qinv"].into_iter().zip(numbers);
                let precomputed = precomputed.chain([("CRTValues", Value::new_array())]);
                fields.push(("Precomputed", value::object(precomputed)));
            }
        }
    }
    value::object(fields)
}

impl PrivateKey {
    /// Parses every private key in PEM text, skipping other blocks.
    pub fn all_in(pem: &[u8]) -> Result<Vec<Self>, Stop> {
        let keys = blocks(pem).filter(|block| {
            ["PRIVATE KEY", "RSA PRIVATE KEY", "EC PRIVATE KEY"].contains(&block.label.as_str())
        });
        keys.map(|block| Self::from_der(&block.contents).or_undefined()).collect()
    }

    pub fn from_der(der: &[u8]) -> Option<Self> {
        let Some(pair) = KeyPair::from_der(der) else { return Self::from_rsa_der(der) };
        let number = match &pair {
            KeyPair::Ec(_, pair) => pair.private_key().as_be_bytes().ok()?.as_ref().to_vec(),
            KeyPair::Ed25519(pair) => pair.seed().ok()?.as_be_bytes().ok()?.as_ref().to_vec(),
            KeyPair::Rsa(_) => return Self::from_rsa_der(der),
        };
        Some(Self { public: pair.public_key(), numbers: vec![number] })
    }

    /// Parses an RSA key without aws-lc, which hides the private numbers and rejects short keys.
    fn from_rsa_der(der: &[u8]) -> Option<Self> {
        let (_, parsed) = parse_der(inside_pkcs8(der).unwrap_or(der)).ok()?;
        match parsed.as_sequence().ok()?.as_slice() {
            [_, modulus, exponent, private @ ..] if private.len() == RSA_NUMBERS.len() => {
                let numbers = private
                    .iter()
                    .map(|number| Some(without_leading_zeros(number.as_slice().ok()?).to_vec()));
                let public = PublicKey::rsa(modulus.as_slice().ok()?, exponent.as_slice().ok()?);
                Some(Self { public, numbers: numbers.collect::<Option<_>>()? })
            }
            _ => None,
        }
    }

    pub fn from_jwk(jwk: &serde_json::Value) -> Option<Self> {
        let public = Jwk::deserialize(jwk).ok()?.public_key()?;
        let numbers =
            RSA_NUMBERS.iter().map_while(|name| public_key::decode(jwk.get(name)?.as_str()?));
        Some(Self { public, numbers: numbers.collect() })
    }

    pub fn describe(&self) -> Value {
        describe(&self.public, &self.numbers)
    }
}
