//! Finds the secrets that builtins create, so that logs can redact them.

use super::json::{to_json, unmarshal};
use crate::base::redact::detect::{self, MIN_KEY_PART_BYTES};
use crate::base::secret::Secret;
use crate::rego::{Value, value};

/// The secrets in a call's arguments and result. `None` unless it signs or parses a private key.
pub fn of_call(name: &str, args: &[Value], result: &Value) -> Option<Vec<Secret>> {
    Some(match name {
        "io.jwt.encode_sign" | "io.jwt.encode_sign_raw" => {
            let key = args.get(2)?;
            let parsed = value::as_str(key).and_then(|text| unmarshal(text).ok());
            let mut found = detect::secrets_in_signed(value::as_str(result)?, '.');
            let key = parsed.as_ref().unwrap_or(key);
            let in_set = value::get(key, "keys").into_iter().flat_map(value::items);
            found.extend(in_set.chain([key]).flat_map(private_members));
            found
        }
        "providers.aws.sign_req" => {
            let header = value::get(value::get(result, "headers")?, "Authorization")?;
            let mut found = detect::secrets_in_signed(value::as_str(header)?, '=');
            found.extend(detect::secrets_in(&to_json(args.get(1)?)));
            found
        }
        "crypto.x509.parse_rsa_private_key" => private_members(result).collect(),
        "crypto.parse_private_keys" => key_parts(result),
        "crypto.x509.parse_keypair" => key_parts(value::get(result, "PrivateKey")?),
        _ => return None,
    })
}

fn private_members(jwk: &Value) -> impl Iterator<Item = Secret> {
    let members = detect::PRIVATE_JWK_MEMBERS.into_iter().filter_map(|name| value::get(jwk, name));
    members.filter_map(value::as_str).map(Secret::new)
}

fn key_parts(key: &Value) -> Vec<Secret> {
    match key {
        Value::Object(_) => value::fields(key).flat_map(|(_, part)| key_parts(part)).collect(),
        Value::Array(parts) => parts.iter().flat_map(key_parts).collect(),
        part => {
            let text = value::plain_text(part);
            if text.len() >= MIN_KEY_PART_BYTES { vec![Secret::new(text)] } else { Vec::new() }
        }
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn a_signing_key_in_a_set_is_a_secret() {
        let keys = unmarshal(r#"{"keys": [{"kty": "oct", "k": "c2VjcmV0"}]}"#).unwrap();
        let args = [Value::Null, Value::Null, keys];
        let found = of_call("io.jwt.encode_sign", &args, &"a.b.c".into()).unwrap();
        assert!(found.contains(&Secret::new("c2VjcmV0")));
    }
}
