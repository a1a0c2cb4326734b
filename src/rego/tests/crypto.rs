//! Tokens, keys, certificates and AWS signatures. Every key is made here, on each run.

use super::{Answer, Host, Json, Problem, convert, differences};
use aws_lc_rs::hmac;
use base64::Engine;
use base64::engine::general_purpose::{STANDARD, URL_SAFE_NO_PAD};
use rcgen::{
    BasicConstraints, CertificateParams, CustomExtension, DnType,
    ExtendedKeyUsagePurpose as Purpose, GeneralSubtree, IsCa, Issuer, KeyPair, KeyUsagePurpose,
    NameConstraints, SanType,
};
use serde_json::json;
use std::sync::LazyLock;
use std::time::{Duration, SystemTime};

const ALGORITHMS: [&str; 13] = [
    "HS256", "HS384", "HS512", "RS256", "RS384", "RS512", "PS256", "PS384", "PS512", "ES256",
    "ES384", "ES512", "EdDSA",
];
const SECRET: &str = "a secret";

/// A label, and the arguments of one call. A label that starts with `!` may be refused.
type Case = (String, Json);

struct Key {
    pair: KeyPair,
    certificate: String,
    private: Json,
    public: Json,
}

/// Two each of RSA, P-256, P-384, P-521 and Ed25519.
static KEYS: LazyLock<Vec<[Key; 2]>> = LazyLock::new(|| {
    let kinds = [
        &rcgen::PKCS_RSA_SHA256,
        &rcgen::PKCS_ECDSA_P256_SHA256,
        &rcgen::PKCS_ECDSA_P384_SHA384,
        &rcgen::PKCS_ECDSA_P521_SHA512,
        &rcgen::PKCS_ED25519,
    ];
    let make = |kind| {
        let pair = KeyPair::generate_for(kind).unwrap();
        let private = value_of("crypto.x509.parse_rsa_private_key", &json!([pair.serialize_pem()]));
        let mut public = private.clone();
        let is_public = |name: &str| ["kty", "crv", "n", "e", "x", "y"].contains(&name);
        public.as_object_mut().unwrap().retain(|name, _| is_public(name));
        Key { certificate: named("key").self_signed(&pair).unwrap().pem(), pair, private, public }
    };
    kinds.map(|kind| [make(kind), make(kind)]).into()
});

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

fn with(object: &Json, more: &Json) -> Json {
    let fields = [object, more].into_iter().flat_map(|side| side.as_object().unwrap().clone());
    fields.collect()
}

/// For each list of arguments, `[value]` or `[]` as JSON text.
fn problem(name: &str, calls: &[&Json]) -> Problem {
    let args: Vec<_> = (0..calls[0].as_array().unwrap().len()).map(|n| format!("a[{n}]")).collect();
    let call = format!("{name}({})", args.join(", "));
    let module = format!("package t\nr := [json.marshal([v | v := {call}]) | some a in input]");
    Problem { modules: vec![module], input: Some(json!(calls)), ..Problem::default() }
}

/// Numbers as long as a key's become strings, to keep their digits.
fn read(text: &Json) -> Json {
    static LONG: LazyLock<regex::Regex> =
        LazyLock::new(|| regex::Regex::new(r"([:,\[])([0-9]{19,})").unwrap());
    serde_json::from_str(&LONG.replace_all(text.as_str().unwrap(), "$1\"$2\"")).unwrap()
}

fn value_of(name: &str, args: &Json) -> Json {
    match problem(name, &[args]).ours() {
        Answer::Value(value) => read(&value[0])[0].clone(),
        other => panic!("{name}: {other:?}"),
    }
}

/// `None` where OPA crashes.
fn ask_opa(name: &str, calls: &[&Json]) -> Vec<Option<Json>> {
    match (problem(name, calls).opas(), calls) {
        (Answer::Value(Json::Array(all)), _) => all.iter().map(read).map(Some).collect(),
        (Answer::Crash(_), [_]) => vec![None],
        (Answer::Crash(_), _) => {
            calls.chunks(calls.len().div_ceil(2)).flat_map(|half| ask_opa(name, half)).collect()
        }
        (other, _) => panic!("{name}: OPA {other:?}"),
    }
}

fn compare(name: &str, cases: &[Case]) -> Vec<String> {
    let calls: Vec<&Json> = cases.iter().map(|(_, args)| args).collect();
    let program = problem(name, &calls).compile().unwrap();
    let differing = cases.iter().zip(ask_opa(name, &calls)).flat_map(|((label, args), theirs)| {
        let (input, host) = (convert(&json!([args])), Host::at(SystemTime::now()));
        let ours = Answer::of(program.evaluate(Some(input), host, Duration::from_secs(60)).0);
        match (theirs, ours) {
            (Some(theirs), Answer::Value(ours)) => {
                differences(&format!("{name} {label} "), &theirs, &read(&ours[0]))
            }
            (None, _) => Vec::new(),
            (_, Answer::EvalError(why)) if label.starts_with('!') && why.contains("rego.md") => {
                Vec::new()
            }
            (Some(theirs), ours) => {
                vec![format!("{name} {label}: OPA {:.80}, we {ours:?}", theirs.to_string())]
            }
        }
    });
    differing.collect()
}

fn assert_none(wrong: &[String]) {
    assert!(wrong.is_empty(), "{} differences:\n{}", wrong.len(), wrong.join("\n"));
}

fn token(header: &Json, claims: &Json) -> String {
    let key = signing_key(header["alg"].as_str().unwrap());
    value_of("io.jwt.encode_sign", &json!([header, claims, key])).as_str().unwrap().to_owned()
}

/// Signed with HMAC-SHA256, whatever the header says.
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

/// The ways to write a key, right and wrong.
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
    // The other algorithms sign at random.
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

fn named(name: &str) -> CertificateParams {
    let mut params = CertificateParams::new([format!("{name}.example")]).unwrap();
    params.distinguished_name.push(DnType::CommonName, name);
    params
}

fn authority(name: &str) -> CertificateParams {
    let mut params = named(name);
    params.is_ca = IsCa::Ca(BasicConstraints::Unconstrained);
    params
}

fn detailed() -> CertificateParams {
    let mut params = named("*.all");
    params.distinguished_name.push(DnType::OrganizationName, "Örg");
    params.distinguished_name.push(DnType::CountryName, "FR");
    params.subject_alt_names.extend([
        SanType::URI("spiffe://a.example/ns/b%2Fc?d#e".try_into().unwrap()),
        SanType::URI("urn:a:b".try_into().unwrap()),
        SanType::Rfc822Name("a@b.example".try_into().unwrap()),
        SanType::IpAddress("10.0.0.1".parse().unwrap()),
        SanType::IpAddress("fd00::1".parse().unwrap()),
    ]);
    params.key_usages = vec![KeyUsagePurpose::DigitalSignature, KeyUsagePurpose::DecipherOnly];
    params.extended_key_usages =
        vec![Purpose::ClientAuth, Purpose::OcspSigning, Purpose::Other(vec![1, 2, 3])];
    let mut extension = CustomExtension::from_oid_content(&[1, 2, 3, 4], vec![5, 0]);
    extension.set_criticality(true);
    params.custom_extensions.push(extension);
    params
}

#[test]
#[ignore = "needs opa: run scripts/test"]
fn keys_and_certificates_read_as_in_opa() {
    let mut constrained = authority("root");
    constrained.is_ca = IsCa::Ca(BasicConstraints::Constrained(0));
    constrained.use_authority_key_identifier_extension = true;
    constrained.name_constraints = Some(NameConstraints {
        permitted_subtrees: vec![GeneralSubtree::DnsName("example".into())],
        excluded_subtrees: vec![GeneralSubtree::IpAddress("10.0.0.0/8".parse().unwrap())],
    });
    constrained.crl_distribution_points =
        vec![rcgen::CrlDistributionPoint { uris: vec!["http://a.example/crl".into()] }];
    let mut texts: Vec<(String, String)> = Vec::new();
    let mut pairs: Vec<Case> = Vec::new();
    for (n, [key, other]) in KEYS.iter().enumerate() {
        let (private, certificate) = (key.pair.serialize_pem(), &key.certificate);
        let rich = detailed().self_signed(&key.pair).unwrap();
        let request = detailed().serialize_request(&key.pair).unwrap();
        let mut made = vec![
            ("private key", private.clone()),
            ("certificate", certificate.clone()),
            ("request", request.pem().unwrap()),
        ];
        if n == 1 {
            made.extend([
                ("private key in base64", STANDARD.encode(&private)),
                ("private DER", STANDARD.encode(key.pair.serialize_der())),
                ("detailed", rich.pem()),
                ("constrained", constrained.self_signed(&key.pair).unwrap().pem()),
                ("DER", STANDARD.encode(rich.der())),
                ("request DER", STANDARD.encode(request.der())),
                ("in base64", STANDARD.encode(certificate)),
                ("two", format!("{certificate}{}", other.certificate)),
                ("both", format!("{certificate}{private}")),
                ("text before", format!("text\n{certificate}{private}")),
                ("text after", format!("{certificate}text")),
                ("cut short", certificate.chars().take(99).collect()),
                ("empty", String::new()),
                ("text", "text".into()),
            ]);
        }
        for (label, text) in &made {
            pairs.push((format!("{n} {label}, key"), json!([text, private])));
            pairs.push((format!("{n} certificate, {label}"), json!([certificate, text])));
        }
        pairs.push((format!("{n} another key"), json!([certificate, other.pair.serialize_pem()])));
        texts.extend(made.into_iter().map(|(label, text)| (format!("{n} {label}"), text)));
    }
    let cases: Vec<Case> = texts.into_iter().map(|(label, text)| (label, json!([text]))).collect();
    let readers = [
        "crypto.parse_private_keys",
        "crypto.x509.parse_rsa_private_key",
        "crypto.x509.parse_certificates",
        "crypto.x509.parse_certificate_request",
    ];
    let mut wrong: Vec<_> = readers.into_iter().flat_map(|name| compare(name, &cases)).collect();
    wrong.extend(compare("crypto.x509.parse_keypair", &pairs));
    assert_none(&wrong);
}

/// A label, whether the chain is good, and a root, an intermediate and a leaf in PEM.
fn chains() -> Vec<(&'static str, bool, String)> {
    type Change = fn(&mut [CertificateParams; 3]);
    #[expect(clippy::unnecessary_wraps, reason = "the type of the field that it sets")]
    fn only(subtree: GeneralSubtree) -> Option<NameConstraints> {
        Some(NameConstraints { permitted_subtrees: vec![subtree], excluded_subtrees: vec![] })
    }
    fn critical() -> Vec<CustomExtension> {
        detailed().custom_extensions
    }
    let changes: [(&str, bool, Change); 23] = [
        ("good", true, |_| {}),
        ("old root", false, |all| all[0].not_after = rcgen::date_time_ymd(2001, 1, 1)),
        ("old middle", false, |all| all[1].not_after = rcgen::date_time_ymd(2001, 1, 1)),
        ("old leaf", false, |all| all[2].not_after = rcgen::date_time_ymd(2001, 1, 1)),
        ("early leaf", false, |all| all[2].not_before = rcgen::date_time_ymd(2200, 1, 1)),
        ("root is no CA", false, |all| all[0].is_ca = IsCa::ExplicitNoCa),
        ("middle is no CA", false, |all| all[1].is_ca = IsCa::NoCa),
        ("! leaf is a CA", true, |all| all[2].is_ca = authority("").is_ca),
        ("too long", false, |all| all[0].is_ca = IsCa::Ca(BasicConstraints::Constrained(0))),
        ("just so long", true, |all| all[0].is_ca = IsCa::Ca(BasicConstraints::Constrained(1))),
        ("root may not sign", false, |all| all[0].key_usages = vec![KeyUsagePurpose::CrlSign]),
        ("middle may not sign", false, |all| all[1].key_usages = vec![KeyUsagePurpose::CrlSign]),
        ("client root", false, |all| all[0].extended_key_usages = vec![Purpose::ClientAuth]),
        ("client middle", false, |all| all[1].extended_key_usages = vec![Purpose::ClientAuth]),
        ("client leaf", false, |all| all[2].extended_key_usages = vec![Purpose::ClientAuth]),
        ("no common purpose", false, |all| {
            all[1].extended_key_usages = vec![Purpose::ServerAuth];
            all[2].extended_key_usages = vec![Purpose::ClientAuth];
        }),
        ("critical in root", false, |all| all[0].custom_extensions = critical()),
        ("critical in leaf", false, |all| all[2].custom_extensions = critical()),
        ("name allowed", true, |all| {
            all[0].name_constraints = only(GeneralSubtree::DnsName("example".into()))
        }),
        ("name not allowed", false, |all| {
            all[0].name_constraints = only(GeneralSubtree::DnsName("other".into()))
        }),
        ("! address allowed", true, |all| {
            all[1].name_constraints = only(GeneralSubtree::Rfc822Name("b.example".into()));
            all[2].subject_alt_names.push(SanType::Rfc822Name("a@b.example".try_into().unwrap()));
        }),
        ("many names", true, |all| all[2].subject_alt_names = detailed().subject_alt_names),
        ("no names", true, |all| all[2].subject_alt_names.clear()),
    ];
    let build = |change: Change, kind: usize, signer: usize| {
        let mut all = [authority("root"), authority("middle"), named("leaf")];
        change(&mut all);
        let (root, middle, leaf) = (&KEYS[kind], &KEYS[2][1].pair, &KEYS[1][1].pair);
        [
            all[0].self_signed(&root[0].pair),
            all[1].signed_by(middle, &Issuer::from_params(&all[0], &root[signer].pair)),
            all[2].signed_by(leaf, &Issuer::from_params(&all[1], middle)),
        ]
        .map(|certificate| certificate.unwrap().pem())
    };
    let mut chains: Vec<_> =
        changes.map(|(label, good, change)| (label, good, build(change, 1, 0).concat())).into();
    for kind in 0..KEYS.len() {
        chains.push(("each kind of root", true, build(|_| {}, kind, 0).concat()));
        chains.push(("another signer", false, build(|_| {}, kind, 1).concat()));
    }
    let [root, middle, leaf] = build(|_| {}, 1, 0);
    let alone = &KEYS[1][0].certificate;
    chains.extend([
        ("no middle", false, format!("{root}{leaf}")),
        ("one", false, root.clone()),
        ("! leaf first", false, format!("{leaf}{middle}{root}")),
        ("one to spare", true, format!("{root}{alone}{middle}{leaf}")),
        ("its own root", true, alone.repeat(2)),
        ("text", false, "text".to_owned()),
    ]);
    chains
}

#[test]
fn only_a_good_chain_verifies() {
    for (label, good, chain) in chains().into_iter().filter(|(label, ..)| !label.starts_with('!')) {
        let verdict = value_of("crypto.x509.parse_and_verify_certificates", &json!([chain]));
        assert_eq!(verdict[0], good, "{label}");
    }
}

#[test]
#[ignore = "needs opa: run scripts/test"]
fn chains_verify_as_in_opa() {
    let chains = chains();
    let cases: Vec<Case> =
        chains.iter().map(|(label, _, pem)| ((*label).into(), json!([pem]))).collect();
    let mut wrong = compare("crypto.x509.parse_and_verify_certificates", &cases);
    let with_options = |options: Json, labels: &[&str]| {
        let chosen = chains.iter().filter(|(label, ..)| labels.iter().any(|it| label.contains(it)));
        let cases = chosen.flat_map(|(label, _, pem)| {
            let all = options.as_array().unwrap().iter();
            all.map(move |options| (format!("{label} {options}"), json!([pem, options])))
        });
        compare(
            "crypto.x509.parse_and_verify_certificates_with_options",
            &cases.collect::<Vec<_>>(),
        )
    };
    let names = [
        "leaf.example",
        "LEAF.example.",
        "leaf",
        "a.all.example",
        "a.b.all.example",
        "10.0.0.1",
        "[fd00::1]",
        "",
    ];
    wrong.extend(with_options(
        names.map(|name| json!({"DNSName": name})).into(),
        &["good", "names"],
    ));
    let usages = json!([
        {"KeyUsages": ["KeyUsageClientAuth"]}, {"KeyUsages": ["KeyUsageAny"]}, {"KeyUsages": []},
        {"KeyUsages": ["KeyUsageClientAuth", "KeyUsageServerAuth"]}, {"KeyUsages": "KeyUsageAny"},
    ]);
    wrong.extend(with_options(usages, &["good", "client", "purpose"]));
    let others = json!([
        {}, {"CurrentTime": 900_000_000_000_000_000_u64}, {"CurrentTime": "1"}, {"CurrentTime": -1},
        {"DNSName": 1}, {"Other": 1}, {"MaxConstraintComparisons": 5}, {"MaxConstraintComparisons": "5"},
    ]);
    wrong.extend(with_options(others, &["good", "old leaf", "text"]));
    assert_none(&wrong);
}

#[test]
#[ignore = "needs opa: run scripts/test"]
fn aws_signatures_agree_with_opa() {
    let request = json!({"method": "get", "url": "https://a.example/b"});
    let account = json!({"aws_service": "s3", "aws_region": "r", "aws_access_key": "id", "aws_secret_access_key": "key"});
    let requests = json!([
        {}, {"method": "POST", "body": {"b": "<", "a": 1}}, {"raw_body": "é", "body": 1}, {"body": null},
        {"raw_body": 1}, {"url": "https://a.example:8443"}, {"url": "https://a.example/a b/%2f?z=1&a=%20"},
        {"url": "%"}, {"url": 1}, {"other": 1}, {"timeout": "1s"}, {"headers": 1},
        {"headers": {"X-B": " a  b ", "a": "1", "User-Agent": "u", "Authorization": "x"}},
        {"headers": {"Host": "other", "x-amz-date": "1"}}, {"headers": {"a": 1, "b": ["x", "y"]}},
        {"headers": {"x-amz-content-sha256": "given"}}, {"headers": {"A": "1", "a": "2"}},
    ]);
    let accounts = json!([
        {}, {"aws_service": "sts"}, {"aws_session_token": "t"}, {"aws_session_token": 1}, {"aws_region": ""},
        {"aws_region": 1}, {"aws_access_key": ""}, {"disable_payload_signing": true}, {"disable_payload_signing": 1},
    ]);
    let time = json!(1_700_000_000_123_456_789_u64);
    let mut cases: Vec<Case> = Vec::new();
    for more in requests.as_array().unwrap() {
        let mark = if more["headers"].get("A").is_some() { "!" } else { "" };
        cases.push((format!("{mark}{more}"), json!([with(&request, more), account, time])));
    }
    for more in accounts.as_array().unwrap() {
        cases.push((more.to_string(), json!([request, with(&account, more), time])));
    }
    for time in [json!(0), json!(-1), json!(1.5), json!("1")] {
        cases.push((format!("at {time}"), json!([request, account, time])));
    }
    assert_none(&compare("providers.aws.sign_req", &cases));
}
