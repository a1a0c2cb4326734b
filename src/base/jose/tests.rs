use super::key_pair::KeyPair;
use super::public_key::Jwk;
use super::*;
use crate::token::tests::signer::Signer as Reference;
use aws_lc_rs::hmac;
use serde::Deserialize;
use serde_json::json;

const WITH_KEY_PAIRS: [&str; 10] =
    ["RS256", "RS384", "RS512", "PS256", "PS384", "PS512", "ES256", "ES384", "ES512", "EdDSA"];

fn named(name: &str) -> Algorithm {
    Algorithm::named(name).unwrap()
}

#[test]
fn a_token_has_exactly_three_parts() {
    let token = Compact::split("a.b.").unwrap();
    assert_eq!(
        [token.header, token.payload, token.signature, token.message],
        ["a", "b", "", "a.b"]
    );
    for text in ["", "a", "a.b", "a.b.c.d", "a.b.c.d.e", "a.b.c."] {
        assert!(Compact::split(text).is_none(), "{text}");
    }
}

#[test]
fn a_signature_holds_only_under_its_own_algorithm() {
    for name in WITH_KEY_PAIRS {
        let reference = Reference::new(name, "k");
        let public = Jwk::deserialize(reference.jwk()).unwrap().public_key().unwrap();
        let pair = || KeyPair::from_der(&reference.pkcs8()).unwrap();
        let signer = Signer::with_key_pair(named(name), pair()).unwrap();
        for token in [reference.token(&json!({})), signer.token(&json!({}), &json!({})).unwrap()] {
            let token = Compact::split(&token).unwrap();
            let signature = token.decode_signature();
            for other in WITH_KEY_PAIRS.into_iter().chain(["HS256"]) {
                let holds = named(other).verifies(&public, token.message, &signature);
                assert_eq!(holds, other == name, "{name} as {other}");
                let can_sign = Signer::with_key_pair(named(other), pair()).is_some();
                assert_eq!(can_sign, named(other).fits(&public), "{name} as {other}");
            }
            assert!(!named(name).verifies(&public, "another", &signature), "{name}");
            assert!(!named(name).verifies(&public, token.message, &[]), "{name}");
        }
    }
}

#[test]
fn a_secret_serves_only_hmac_and_never_when_empty() {
    let tag = |secret: &[u8]| hmac::sign(&hmac::Key::new(hmac::HMAC_SHA256, secret), b"e30.e30");
    let token = Signer::with_secret(named("HS256"), b"s").unwrap().token(&json!({}), &json!({}));
    assert_eq!(Compact::split(&token.unwrap()).unwrap().decode_signature(), tag(b"s").as_ref());
    assert!(named("HS256").verifies_with_secret(b"s", "e30.e30", tag(b"s").as_ref()));
    assert!(!named("HS256").verifies_with_secret(b"", "e30.e30", tag(b"").as_ref()));
    assert!(Signer::with_secret(named("HS256"), b"").is_none());
    for other in WITH_KEY_PAIRS {
        assert!(!named(other).verifies_with_secret(b"s", "e30.e30", tag(b"s").as_ref()), "{other}");
        assert!(Signer::with_secret(named(other), b"s").is_none(), "{other}");
    }
}
