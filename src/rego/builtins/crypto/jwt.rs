//! The `io.jwt.*` builtins: decoding, verifying and signing tokens.

use super::keys::{self, PrivateKey};
use crate::base::format;
use crate::base::jose::key_pair::KeyPair;
use crate::base::jose::public_key::{self, Jwk, PublicKey};
use crate::base::jose::{Algorithm, Compact, KeyKind, RSA_BYTES, Signer};
use crate::rego::builtins::call::{
    Builtin, Call, OrUndefined, Outcome, Stop, pure, require, varying,
};
use crate::rego::builtins::encoding::base64_url;
use crate::rego::builtins::{bytes, json};
use crate::rego::{Value, value};
use serde::Deserialize;
use x509_parser::prelude::{FromDer, SubjectPublicKeyInfo};

const MAX_NESTING: usize = 8;
const UNSUPPORTED_KEY: Stop = Stop::Unsupported(
    "an RSA key needs 2048 to 8192 bits, and to sign all of its numbers; see docs/reference/rego.md",
);

const OTHER_CURVE: Stop = Stop::Unsupported(
    "the key's curve is not the one that the algorithm names; see docs/reference/rego.md",
);
/// Name prefixes of registered JOSE algorithms that are unsupported here. Their keys are skipped.
const OTHER_ALGORITHMS: [&str; 10] =
    ["RSA1_5", "RSA-OAEP", "A128", "A192", "A256", "ECDH-ES", "PBES2-", "ES256K", "dir", "none"];

pub const ALL: &[Builtin] = &[
    pure("io.jwt.decode", 1, decode),
    varying("io.jwt.decode_verify", 2, decode_verify),
    varying("io.jwt.encode_sign", 3, |call| {
        let [header, payload, key] = [0, 1, 2].map(|index| call.object(index).map(json::marshal));
        sign(&header?, &payload?, &key?)
    }),
    varying("io.jwt.encode_sign_raw", 3, |call| sign(call.str(0)?, call.str(1)?, call.str(2)?)),
    pure("io.jwt.verify_eddsa", 2, verify),
    pure("io.jwt.verify_es256", 2, verify),
    pure("io.jwt.verify_es384", 2, verify),
    pure("io.jwt.verify_es512", 2, verify),
    pure("io.jwt.verify_hs256", 2, verify),
    pure("io.jwt.verify_hs384", 2, verify),
    pure("io.jwt.verify_hs512", 2, verify),
    pure("io.jwt.verify_ps256", 2, verify),
    pure("io.jwt.verify_ps384", 2, verify),
    pure("io.jwt.verify_ps512", 2, verify),
    pure("io.jwt.verify_rs256", 2, verify),
    pure("io.jwt.verify_rs384", 2, verify),
    pure("io.jwt.verify_rs512", 2, verify),
];

enum Material {
    Public(PublicKey),
    Secret(Vec<u8>),
    /// A key that never verifies a signature.
    Other,
}

struct Key {
    material: Material,
    kid: Option<String>,
    alg: Option<String>,
    is_private: bool,
}

impl Key {
    fn unnamed(material: Material) -> Self {
        Self { material, kid: None, alg: None, is_private: false }
    }

    /// Parses the keys in a PEM certificate or public key, a JSON Web Key, or a key set.
    fn all_in(text: &str) -> Result<Vec<Self>, Stop> {
        if let Some(block) = keys::blocks(text.as_bytes()).next() {
            let end = format!("-----END {}-----", block.label);
            let after = text.split_once(&end).or_undefined()?.1.trim_start_matches([' ', '\t']);
            let key = match block.label.as_str() {
                _ if !["", "\n", "\r\n"].contains(&after) => None,
                "CERTIFICATE" => PublicKey::of_certificate(&block.contents),
                "PUBLIC KEY" => SubjectPublicKeyInfo::from_der(&block.contents)
                    .ok()
                    .and_then(|(_, info)| PublicKey::of_info(&info)),
                _ => None,
            };
            return Ok(vec![Self::unnamed(Material::Public(key.or_undefined()?))]);
        }
        let mut keys = Vec::new();
        for json in web_keys(text)? {
            let jwk = Jwk::deserialize(&json).or_undefined()?;
            let material = match (jwk.components(), secret_of(&json)) {
                (Some(key), _) => Material::Public(key),
                (_, Some(secret)) => Material::Secret(secret),
                _ if json.get("crv").is_some_and(|curve| curve == "X25519") => Material::Other,
                _ => return Err(Stop::Undefined),
            };
            match jwk.alg.as_deref().filter(|alg| Algorithm::named(alg).is_none()) {
                Some(alg) if OTHER_ALGORITHMS.iter().any(|known| alg.starts_with(known)) => {}
                Some(_) => return Err(Stop::Undefined),
                None => {
                    let is_private = json.get("d").is_some();
                    keys.push(Self { material, kid: jwk.kid, alg: jwk.alg, is_private });
                }
            }
        }
        Ok(keys)
    }

    fn verifies(&self, name: &str, token: &Token<'_>) -> Result<bool, Stop> {
        let (message, signature) = (token.parts.message, base64_url(token.parts.signature)?);
        let Some(algorithm) = Algorithm::named(name) else { return Ok(false) };
        let key = match &self.material {
            Material::Public(key) => key,
            Material::Secret(secret) => {
                return Ok(algorithm.verifies_with_secret(secret, message, &signature));
            }
            Material::Other => return Ok(false),
        };
        // Fail on unsupported keys: OPA might accept them, so `false` could be wrong.
        match (algorithm.key_kind(), key) {
            (KeyKind::Rsa, PublicKey::Rsa { modulus, .. })
                if signature.len() == modulus.len() && !RSA_BYTES.contains(&modulus.len()) =>
            {
                Err(UNSUPPORTED_KEY)
            }
            (KeyKind::Ec(named), PublicKey::Ec { curve, .. })
                if named != *curve
                    && signature.len() == 2 * curve.size()
                    && token.field("alg")? == name =>
            {
                Err(OTHER_CURVE)
            }
            _ => Ok(algorithm.verifies(key, message, &signature)),
        }
    }
}

fn web_keys(text: &str) -> Result<Vec<serde_json::Value>, Stop> {
    let json = format::json::parse(text).or_undefined()?;
    Ok(json.get("keys").and_then(|keys| keys.as_array().cloned()).unwrap_or_else(|| vec![json]))
}

fn secret_of(jwk: &serde_json::Value) -> Option<Vec<u8>> {
    jwk.get("kty").filter(|kind| *kind == "oct")?;
    public_key::decode(jwk.get("k")?.as_str()?).filter(|secret| !secret.is_empty())
}

struct Token<'a> {
    header: Value,
    parts: Compact<'a>,
}

impl<'a> Token<'a> {
    /// Splits the token into its parts, without parsing the header.
    fn split(text: &'a str) -> Result<Self, Stop> {
        Ok(Self { header: Value::Null, parts: Compact::split(text).or_undefined()? })
    }

    fn parse(text: &'a str) -> Result<Self, Stop> {
        let token = Self::split(text)?;
        let header = object_in(token.parts.header)?;
        // A header with `enc` is that of an encrypted token.
        value::get(&header, "enc").is_none().then_some(Self { header, ..token }).or_undefined()
    }

    /// Whether `crit` names an unsupported header field. Undefined if a field has the wrong type.
    fn has_unknown_crit(&self) -> Result<bool, Stop> {
        let texts = ["alg", "kid", "typ", "cty"];
        texts.iter().try_for_each(|name| self.field(name).map(drop))?;
        let Some(critical) = value::get(&self.header, "crit") else { return Ok(false) };
        let mut names = value::items(critical).map_while(value::as_str).peekable();
        names.peek().or_undefined()?;
        Ok(names.any(|name| {
            value::get(&self.header, name).is_some() && !texts.contains(&name) && name != "crit"
        }))
    }

    fn field(&self, name: &str) -> Result<&str, Stop> {
        value::get(&self.header, name).map_or(Some(""), value::as_str).or_undefined()
    }

    /// The payload of a nested JWT, which is itself a token.
    fn inner(&self) -> Result<String, Stop> {
        String::from_utf8(base64_url(self.parts.payload)?).or_undefined()
    }

    /// Whether one of `keys` verifies the signature. A key with the token's `kid` is tried alone.
    fn is_signed(&self, algorithm: &str, keys: &[Key]) -> Result<bool, Stop> {
        let kid = self.field("kid")?;
        if let Some(key) =
            keys.iter().find(|key| key.kid.as_deref() == Some(kid) && !kid.is_empty())
        {
            return key.verifies(algorithm, self);
        }
        let claimed = self.field("alg")?;
        for key in keys.iter().filter(|key| key.alg.as_deref().is_none_or(|alg| alg == claimed)) {
            if key.verifies(algorithm, self)? {
                return Ok(true);
            }
        }
        Ok(false)
    }
}

fn object_in(encoded: &str) -> Outcome {
    let json = json::unmarshal(&String::from_utf8_lossy(&base64_url(encoded)?))?;
    Some(json).filter(|json| matches!(json, Value::Object(_))).or_undefined()
}

fn decode(call: &mut Call<'_>) -> Outcome {
    let mut text = call.str(0)?.to_owned();
    for _ in 0..MAX_NESTING {
        let token = Token::parse(&text)?;
        if token.field("cty")? != "JWT" {
            let signature = hex::encode(base64_url(token.parts.signature)?).into();
            return Ok(value::array([token.header, object_in(token.parts.payload)?, signature]));
        }
        text = token.inner()?.trim_matches(['"', '\'']).into();
    }
    Err(Stop::Undefined)
}

/// Implements `io.jwt.verify_*`. The algorithm comes from the builtin's name, not from the header.
fn verify(call: &mut Call<'_>) -> Outcome {
    let algorithm =
        call.name.trim_start_matches("io.jwt.verify_").to_uppercase().replace("EDDSA", "EdDSA");
    if algorithm.starts_with("HS") {
        let key = Key::unnamed(Material::Secret(call.bytes(1)?.into()));
        return key.verifies(&algorithm, &Token::split(call.str(0)?)?).map(Value::from);
    }
    let (token, mut keys) = (Token::parse(call.str(0)?)?, Key::all_in(call.str(1)?)?);
    base64_url(token.parts.signature)?;
    // Unlike `decode_verify`, check only the type of `crit`, and never verify with a private key.
    token.has_unknown_crit()?;
    keys.iter_mut().filter(|key| key.is_private).for_each(|key| key.material = Material::Other);
    token.is_signed(&algorithm, &keys).map(Value::from)
}

/// Converts to the nearest `f64`. `as_f64` fails on integers beyond 53 bits, like nanoseconds.
fn nearest_float(number: &Value) -> Result<f64, Stop> {
    require(matches!(number, Value::Number(_)))?;
    json::marshal(number).parse().or_undefined()
}

fn decode_verify(call: &mut Call<'_>) -> Outcome {
    let constraints = call.object(1)?;
    let is_known = |(key, _): (&Value, _)| {
        ["cert", "secret", "alg", "iss", "aud", "time"].map(Value::from).contains(key)
    };
    require(value::fields(constraints).all(is_known))?;
    let wanted =
        |name| value::get(constraints, name).map_or(Some(""), value::as_str).or_undefined();
    let (algorithm, issuer, audience) = (wanted("alg")?, wanted("iss")?, wanted("aud")?);
    let keys = match (value::get(constraints, "cert"), wanted("secret")?) {
        (Some(_), "") => Key::all_in(wanted("cert")?)?,
        (None, secret) if !secret.is_empty() => {
            vec![Key::unnamed(Material::Secret(bytes::of(secret).into()))]
        }
        _ => return Err(Stop::Undefined),
    };
    let now = value::get(constraints, "time").cloned().map_or_else(|| call.context.now(), Ok)?;
    let now = Some(nearest_float(&now)?).filter(|now| *now >= 0.0).or_undefined()? / 1e9;

    let invalid = Ok(value::array([false.into(), Value::new_object(), Value::new_object()]));
    let mut text = call.str(0)?.to_owned();
    for _ in 0..MAX_NESTING {
        let token = Token::parse(&text)?;
        let claimed = token.field("alg")?;
        let acceptable = !claimed.is_empty() && (algorithm.is_empty() || algorithm == claimed);
        if token.has_unknown_crit()? || !acceptable {
            return invalid;
        }
        base64_url(token.parts.signature)?;
        if !token.is_signed(claimed, &keys)? {
            return invalid;
        }
        if token.field("cty")?.eq_ignore_ascii_case("JWT") {
            text = token.inner()?;
            continue;
        }
        let claims = object_in(token.parts.payload)?;
        let claim = |name| value::get(&claims, name);
        let time = |name| claim(name).map(nearest_float).transpose();
        let from_issuer = issuer.is_empty() || claim("iss").and_then(value::as_str) == Some(issuer);
        let for_audience = claim("aud").map_or(audience.is_empty(), |aud| {
            value::items(aud).chain([aud]).any(|name| value::as_str(name) == Some(audience))
        });
        let valid = from_issuer
            && for_audience
            && time("exp")?.is_none_or(|exp| now < exp)
            && time("nbf")?.is_none_or(|nbf| now >= nbf);
        return if valid { Ok(value::array([true.into(), token.header, claims])) } else { invalid };
    }
    invalid
}

fn sign(header: &str, payload: &str, key: &str) -> Outcome {
    let jwk = web_keys(key)?.into_iter().next().or_undefined()?;
    let fields = json::unmarshal(header)?;
    let field = |name| value::get(&fields, name).and_then(value::as_str);
    if field("typ").is_none_or(|kind| kind == "JWT") {
        json::unmarshal(payload)?;
    }
    let signer = signer(field("alg").and_then(Algorithm::named).or_undefined()?, &jwk)?;
    signer.token_of_bytes(header.as_bytes(), &bytes::of(payload)).map(Value::from).or_undefined()
}

fn signer(algorithm: Algorithm, jwk: &serde_json::Value) -> Result<Signer, Stop> {
    if algorithm.key_kind() == KeyKind::Secret {
        return Signer::with_secret(algorithm, &secret_of(jwk).or_undefined()?).or_undefined();
    }
    let PrivateKey { public, numbers } =
        PrivateKey::from_jwk(jwk).filter(|key| !key.numbers.is_empty()).or_undefined()?;
    let pair = KeyPair::from_numbers(&public, &numbers);
    // Fail the evaluation for unsupported keys, because OPA might sign with them.
    match (algorithm.key_kind(), &public) {
        (KeyKind::Rsa, PublicKey::Rsa { .. }) if pair.is_none() => Err(UNSUPPORTED_KEY),
        (KeyKind::Ec(named), PublicKey::Ec { curve, .. }) if named != *curve => Err(OTHER_CURVE),
        _ => pair.and_then(|pair| Signer::with_key_pair(algorithm, pair)).or_undefined(),
    }
}
