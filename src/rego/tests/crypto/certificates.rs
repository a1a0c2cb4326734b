//! Tests the builtins for private keys, certificates and certificate chains.

use super::{Case, Json, KEYS, assert_none, compare, named, value_of};
use base64::Engine;
use base64::engine::general_purpose::STANDARD;
use rcgen::{
    BasicConstraints, CertificateParams, CustomExtension, DnType,
    ExtendedKeyUsagePurpose as Purpose, GeneralSubtree, IsCa, Issuer, KeyUsagePurpose,
    NameConstraints, SanType,
};
use serde_json::json;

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

/// Test chains: a label, whether the chain is valid, and its root, intermediate and leaf in PEM.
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
