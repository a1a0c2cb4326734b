//! Tests the `io.jwt.*` builtins.

use super::{Case, Json, KEYS, Key, ask_opa, assert_none, compare, value_of, with};
use aws_lc_rs::hmac;
use base64::Engine;
use base64::engine::general_purpose::URL_SAFE_NO_PAD;
use serde_json::json;

const ALGORITHMS: [&str; 13] = [
    "HS256", "HS384", "HS512", "RS256", "RS384", "RS512", "PS256", "PS384", "PS512", "ES256",
    "ES384", "ES512", "EdDSA",
];
const SECRET: &str = "a secret";

fn keys_for(algorithm: &str) -> &'static [Key; 2] {
    &KEYS[["ES256", "ES384", "ES512", "EdDSA"]
        .iter()
        .position(|it| *it == algorithm)
        .map_or(0, |n| n + 1)]
}

fn signing_key(algorithm: &str) -> Json {
    if algorithm.starts_with("HS") {
        json!({"kty": "oct", "k": URL_SAFE_NO_PAD.encode(SECRET)})
    } else {
        keys_for(algorithm)[0].private.clone()
    }
}

fn token(header: &Json, claims: &Json) -> String {
    let key = signing_key(header["alg"].as_str().unwrap());
    value_of("io.jwt.encode_sign", &json!([header, claims, key])).as_str().unwrap().to_owned()
}

/// Builds a token signed with HMAC-SHA256, whatever its header says.
fn by_hand(header: &str, payload: &str, secret: &str) -> String {
    let signed = format!("{}.{}", URL_SAFE_NO_PAD.encode(header), URL_SAFE_NO_PAD.encode(payload));
    let tag = hmac::sign(&hmac::Key::new(hmac::HMAC_SHA256, secret.as_bytes()), signed.as_bytes());
    format!("{signed}.{}", URL_SAFE_NO_PAD.encode(tag))
}

/// Tokens made from a good one, none of which may verify.
fn forgeries(good: &str, public_key: &str) -> Vec<(&'static str, String)> {
    let [header, payload, signature] = good.split('.').collect::<Vec<_>>()[..] else { panic!() };
    let bytes = URL_SAFE_NO_PAD.decode(signature).unwrap();
    let signed_by = |bytes: &[u8]| format!("{header}.{payload}.{}", URL_SAFE_NO_PAD.encode(bytes));
    let none = URL_SAFE_NO_PAD.encode(r#"{"alg":"none"}"#);
    vec![
        ("other claims", format!("{header}.e30.{signature}")),
        ("no signature", signed_by(&[])),
        ("zeros", signed_by(&vec![0; bytes.len()])),
        ("cut short", signed_by(&bytes[..bytes.len() - 1])),
        ("one bit", signed_by(&[&[bytes[0] ^ 1], &bytes[1..]].concat())),
        ("alg none", format!("{none}.{payload}.")),
        ("alg none, signed", format!("{none}.{payload}.{signature}")),
        ("public key as secret", by_hand(r#"{"alg":"HS256"}"#, "{}", public_key)),
    ]
}

fn verifier(algorithm: &str) -> String {
    format!("io.jwt.verify_{}", algorithm.to_lowercase())
}

#[test]
fn only_a_token_signed_by_the_key_verifies() {
    for algorithm in ALGORITHMS {
        let [key, other] = keys_for(algorithm);
        let (field, right, wrong) = if algorithm.starts_with("HS") {
            ("secret", SECRET, "another")
        } else {
            ("cert", &*key.certificate, &*other.certificate)
        };
        let verdicts = |token: &str, key: &str| {
            [
                value_of(&verifier(algorithm), &json!([token, key])),
                value_of("io.jwt.decode_verify", &json!([token, {field: key}]))[0].clone(),
            ]
        };
        let good = token(&json!({"alg": algorithm}), &json!({"sub": "a"}));
        assert_eq!(verdicts(&good, right), [true, true], "{algorithm}");
        assert_eq!(verdicts(&good, wrong), [false, false], "{algorithm}");
        for (label, forged) in forgeries(&good, &key.certificate) {
            assert_eq!(verdicts(&forged, right), [false, false], "{algorithm} {label}");
        }
    }
}

/// Valid and invalid encodings of a key, each with a label.
fn key_texts(algorithm: &str) -> Vec<(&'static str, String)> {
    let [key, other] = keys_for(algorithm);
    let public =
        if algorithm.starts_with("HS") { signing_key(algorithm) } else { key.public.clone() };
    let jwk = |more: Json| with(&public, &more);
    let set = |keys: Json| json!({"keys": keys}).to_string();
    let der: String = key.certificate.lines().filter(|line| !line.starts_with('-')).collect();
    vec![
        ("certificate", key.certificate.clone()),
        ("public key", key.pair.public_key_pem()),
        ("private PEM", key.pair.serialize_pem()),
        ("other certificate", other.certificate.clone()),
        ("two certificates", format!("{}{}", key.certificate, other.certificate)),
        ("text before", format!("text\n{}", key.certificate)),
        ("blank line after", format!("{}\n", key.certificate)),
        ("no newline", key.certificate.trim_end().to_owned()),
        ("CRLF", key.certificate.replace('\n', "\r\n")),
        ("indented", key.certificate.replace('\n', "\n  ").trim_end().to_owned()),
        ("jwk", public.to_string()),
        ("private jwk", signing_key(algorithm).to_string()),
        ("only x5c", json!({"kty": public["kty"], "x5c": [der]}).to_string()),
        ("for encryption", jwk(json!({"use": "enc"})).to_string()),
        ("its alg", jwk(json!({"alg": algorithm})).to_string()),
        ("another alg", jwk(json!({"alg": "HS384"})).to_string()),
        ("another alg, by kid", jwk(json!({"alg": "HS384", "kid": "k"})).to_string()),
        ("encryption alg, by kid", jwk(json!({"alg": "RSA-OAEP", "kid": "k"})).to_string()),
        ("unknown alg, by kid", jwk(json!({"alg": "X", "kid": "k"})).to_string()),
        ("second in set", set(json!([other.public, public]))),
        ("kid of another", set(json!([with(&other.public, &json!({"kid": "k"})), public]))),
        ("all kinds", set(KEYS.iter().map(|keys| keys[0].public.clone()).collect())),
        (
            "beside X25519",
            set(
                json!([{"kty": "OKP", "crv": "X25519", "x": URL_SAFE_NO_PAD.encode([9; 32])}, public]),
            ),
        ),
        ("beside unknown", set(json!([{"kty": "X"}, public]))),
        ("empty set", set(json!([]))),
        ("secret", SECRET.to_owned()),
        ("empty", String::new()),
    ]
}

#[test]
#[ignore = "needs opa: run scripts/test"]
fn signatures_agree_with_opa() {
    let signing =
        ALGORITHMS.map(|alg| json!([{"alg": alg, "kid": "k"}, {"sub": "a"}, signing_key(alg)]));
    let theirs = ask_opa("io.jwt.encode_sign", &signing.each_ref());
    let theirs: Vec<Json> = theirs.into_iter().map(|token| token.unwrap()[0].clone()).collect();
    let mut wrong = Vec::new();
    for (n, algorithm) in ALGORITHMS.into_iter().enumerate() {
        let certificate = &keys_for(algorithm)[0].certificate;
        let right = if algorithm.starts_with("HS") { SECRET } else { certificate };
        let ours = token(&json!({"alg": algorithm}), &json!({"sub": "a"}));
        let name = verifier(algorithm);
        assert_eq!(ask_opa(&name, &[&json!([ours, right])]), [Some(json!([true]))], "{name}");

        let keys = key_texts(algorithm).into_iter();
        let mut cases: Vec<Case> = keys
            .map(|(label, key)| (format!("{algorithm} {label}"), json!([theirs[n], key])))
            .collect();
        let others =
            ALGORITHMS.into_iter().zip(theirs.iter().map(|it| it.as_str().unwrap().into()));
        let tokens = forgeries(&ours, certificate).into_iter().chain(others);
        cases.extend(
            tokens.map(|(label, token)| (format!("{algorithm} {label}"), json!([token, right]))),
        );
        wrong.extend(compare(&name, &cases));
        for (label, args) in &mut cases {
            let is_secret = args[1] == SECRET;
            args[1] = json!({if is_secret { "secret" } else { "cert" }: args[1]});
            *label += " as a constraint";
        }
        wrong.extend(compare("io.jwt.decode_verify", &cases));
    }
    assert_none(&wrong);
}

#[test]
fn an_empty_secret_verifies_nothing() {
    for (secret, expected) in [(SECRET, true), ("", false)] {
        let token = by_hand(r#"{"alg":"HS256"}"#, "{}", secret);
        assert_eq!(value_of("io.jwt.verify_hs256", &json!([token, secret])), expected);
    }
}

#[test]
#[ignore = "needs opa: run scripts/test"]
fn claims_and_headers_agree_with_opa() {
    let plain = r#"{"alg":"HS256"}"#;
    let inner = by_hand(plain, r#"{"sub":"inner"}"#, SECRET);
    let claims = [
        "{}",
        "[]",
        "x",
        "",
        "{} x",
        r#"{"iss":"i"}"#,
        r#"{"aud":"a"}"#,
        r#"{"aud":["b","a"]}"#,
        r#"{"aud":[]}"#,
        r#"{"aud":""}"#,
        r#"{"aud":null}"#,
        r#"{"aud":[["a"]]}"#,
        r#"{"exp":100}"#,
        r#"{"exp":100.5}"#,
        r#"{"exp":"100"}"#,
        r#"{"exp":null}"#,
        r#"{"exp":99999999999}"#,
        r#"{"nbf":100}"#,
        r#"{"nbf":99999999999}"#,
        r#"{"nbf":"1"}"#,
        r#"{"exp":1,"nbf":"1"}"#,
        r#"{"exp":1,"exp":99999999999}"#,
    ];
    let headers = [
        "{}",
        "[]",
        "x",
        r#"{"alg":1}"#,
        r#"{"alg":"hs256"}"#,
        r#"{"alg":"none"}"#,
        r#"{"alg":"HS256","typ":1}"#,
        r#"{"alg":"HS256","kid":1}"#,
        r#"{"alg":"HS256","enc":"x"}"#,
        r#"{"alg":"HS256","crit":["x"],"x":1}"#,
        r#"{"alg":"HS256","crit":["x"]}"#,
        r#"{"alg":"HS256","crit":[]}"#,
        r#"{"alg":"HS256","crit":[1]}"#,
        r#"{"alg":"HS256","crit":["x",1,"y"],"y":1}"#,
        r#"{"alg":"HS256","crit":"x"}"#,
        r#"{"kid":1}"#,
    ];
    let mut parts: Vec<(&str, String)> = claims.map(|claims| (plain, claims.to_owned())).into();
    parts.extend(headers.map(|header| (header, "{}".to_owned())));
    for header in [r#"{"alg":"HS256","cty":"JWT"}"#, r#"{"alg":"HS256","cty":"jwt"}"#] {
        let forged = by_hand(plain, "{}", "another");
        parts.extend(
            [inner.clone(), format!("\"{inner}\""), forged, "{}".into()].map(|it| (header, it)),
        );
    }
    let signed = |(header, claims): &(&str, String)| {
        (format!("{header} {claims:.40}"), by_hand(header, claims, SECRET))
    };
    let mut tokens: Vec<(String, String)> = parts.iter().map(signed).collect();
    tokens.extend(
        ["=", "==", "\n", " ", ".", "!"]
            .map(|end| (format!("then {end:?}"), format!("{inner}{end}"))),
    );
    tokens.extend(["", "..", "a.b"].map(|text| (text.to_owned(), text.to_owned())));
    let each = |args: &dyn Fn(&str) -> Json| -> Vec<Case> {
        tokens.iter().map(|(label, token)| (label.clone(), args(token))).collect()
    };
    let mut wrong = compare("io.jwt.decode", &each(&|token| json!([token])));
    wrong.extend(compare("io.jwt.verify_hs256", &each(&|token| json!([token, SECRET]))));
    let certificate = &KEYS[0][0].certificate;
    wrong.extend(compare("io.jwt.verify_rs256", &each(&|token| json!([token, certificate]))));
    let constraints = json!([
        {}, {"iss": "i"}, {"iss": "j"}, {"iss": 1}, {"aud": "a"}, {"aud": "c"}, {"aud": ["a"]},
        {"alg": "HS256"}, {"alg": "RS256"}, {"time": 99_999_999_999_u64}, {"time": -1}, {"time": "1"},
        {"time": 100_000_000_000_u64}, {"other": 1}, {"secret": ""}, {"cert": certificate},
    ]);
    for more in constraints.as_array().unwrap() {
        let all = with(&json!({"secret": SECRET}), more);
        let found = compare("io.jwt.decode_verify", &each(&|token| json!([token, all])));
        wrong
            .extend(found.into_iter().map(|line| format!("{line}, with {:.30}", more.to_string())));
    }
    assert_none(&wrong);
}

#[test]
#[ignore = "needs opa: run scripts/test"]
fn signing_agrees_with_opa() {
    let mut cases: Vec<Case> = Vec::new();
    let mut add = |label: &str, header: Json, key: Json| {
        cases.push((format!("{label} {header}"), json!([header, {"b": "<é>", "a": [1.5]}, key])));
    };
    // The other algorithms have randomized signatures, which cannot be compared.
    for alg in ["HS256", "HS384", "HS512", "RS256", "RS384", "RS512", "EdDSA"] {
        add("its key", json!({"alg": alg, "typ": "JWT"}), signing_key(alg));
        add("in a set", json!({"alg": alg}), json!({"keys": [signing_key(alg)]}));
        add("public key", json!({"alg": alg}), keys_for(alg)[0].public.clone());
        add("EC key", json!({"alg": alg}), signing_key("ES256"));
    }
    for header in [json!({}), json!({"alg": "none"}), json!({"alg": "ES256"})] {
        add("secret", header, signing_key("HS256"));
    }
    add("empty secret", json!({"alg": "HS256"}), json!({"kty": "oct", "k": ""}));
    add("! another curve", json!({"alg": "ES256"}), signing_key("ES384"));
    let mut wrong = compare("io.jwt.encode_sign", &cases);
    let raw = [
        r#"{ "alg": "HS256" }"#,
        r#"{"alg":"HS256","typ":"text"}"#,
        r#"{"alg":"HS256","typ":1}"#,
        "",
    ];
    let raw = raw.into_iter().flat_map(|header| {
        ["{ }", "x", ""].map(|payload| {
            (
                format!("{header} {payload}"),
                json!([header, payload, signing_key("HS256").to_string()]),
            )
        })
    });
    wrong.extend(compare("io.jwt.encode_sign_raw", &raw.collect::<Vec<_>>()));
    assert_none(&wrong);
}
