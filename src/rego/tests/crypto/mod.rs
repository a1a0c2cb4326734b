//! Tests the builtins for tokens, keys, certificates and AWS signatures. Each run makes new keys.

mod aws;
mod certificates;
mod tokens;

use super::{Answer, EvalEnv, Json, Problem, convert, differences};
use rcgen::{CertificateParams, DnType, KeyPair};
use serde_json::json;
use std::sync::LazyLock;
use std::time::{Duration, SystemTime};

/// A label, and the arguments of one call. A leading `!` lets the call fail here as unsupported.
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

fn with(object: &Json, more: &Json) -> Json {
    let fields = [object, more].into_iter().flat_map(|side| side.as_object().unwrap().clone());
    fields.collect()
}

/// Builds a module that gives, for each argument list, `[value]` or `[]` as JSON text.
fn problem(name: &str, calls: &[&Json]) -> Problem {
    let args: Vec<_> = (0..calls[0].as_array().unwrap().len()).map(|n| format!("a[{n}]")).collect();
    let call = format!("{name}({})", args.join(", "));
    let module = format!("package t\nr := [json.marshal([v | v := {call}]) | some a in input]");
    Problem { modules: vec![module], input: Some(json!(calls)), ..Problem::default() }
}

/// Parses a result. Very long numbers, as in keys, become strings so that they keep their digits.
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

/// OPA's result for each call, or `None` where OPA crashes.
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
        let (input, env) = (convert(&json!([args])), EvalEnv::at(SystemTime::now()));
        let ours = Answer::of(program.evaluate(Some(input), env, Duration::from_secs(60)).0);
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

fn named(name: &str) -> CertificateParams {
    let mut params = CertificateParams::new([format!("{name}.example")]).unwrap();
    params.distinguished_name.push(DnType::CommonName, name);
    params
}
