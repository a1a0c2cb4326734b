//! `crypto.x509`: reads certificates and verifies chains of them.

use super::describe;
use super::keys::{self, PrivateKey};
use crate::base::jose::public_key::PublicKey;
use crate::rego::builtins::call::{Builtin, Call, OrUndefined, Outcome, Stop, pure, varying};
use crate::rego::{Value, value};
use rustls::pki_types::{CertificateDer, ServerName, UnixTime};
use std::time::Duration;
use webpki::{EndEntityCert, ExtendedKeyUsageValidator, KeyPurposeIdIter, VerifiedPath};
use x509_parser::prelude::{FromDer, GeneralName, ParsedExtension, X509Certificate};

/// OPA's names for extended key usages, indexed by Go's numbers for them.
const PURPOSES: [&str; 10] = [
    "KeyUsageAny",
    "KeyUsageServerAuth",
    "KeyUsageClientAuth",
    "KeyUsageCodeSigning",
    "KeyUsageEmailProtection",
    "KeyUsageIPSECEndSystem",
    "KeyUsageIPSECTunnel",
    "KeyUsageIPSECUser",
    "KeyUsageTimeStamping",
    "KeyUsageOCSPSigning",
];
const ANY_PURPOSE: usize = 0;
const SERVER_PURPOSE: usize = 1;
const UNSUPPORTED: Stop = Stop::Unsupported(
    "this chain or option cannot be verified as OPA would; see docs/reference/rego.md",
);

pub const ALL: &[Builtin] = &[
    pure("crypto.x509.parse_certificates", 1, |call| {
        describe_all(&certificates(call.str(0)?)?, true)
    }),
    pure("crypto.x509.parse_certificate_request", 1, |call| {
        describe::request(&der(call.str(0)?, "CERTIFICATE REQUEST")?).or_undefined()
    }),
    pure("crypto.x509.parse_keypair", 2, keypair),
    varying("crypto.x509.parse_and_verify_certificates", 1, verify),
    varying("crypto.x509.parse_and_verify_certificates_with_options", 2, verify),
];

/// Decodes PEM, or base64 of PEM or DER, to DER. Every PEM block must have `label`.
fn der(text: &str, label: &str) -> Result<Vec<u8>, Stop> {
    let bytes = keys::unwrapped(text)?;
    if !keys::is_pem(&bytes) {
        return Ok(bytes);
    }
    let blocks = keys::blocks(&bytes).map(|block| (block.label == label).then_some(block.contents));
    Ok(blocks.collect::<Option<Vec<_>>>().or_undefined()?.concat())
}

fn certificates(text: &str) -> Result<Vec<CertificateDer<'static>>, Stop> {
    split(&der(text, "CERTIFICATE")?)
}

fn split(mut rest: &[u8]) -> Result<Vec<CertificateDer<'static>>, Stop> {
    let mut found = Vec::new();
    while !rest.is_empty() {
        let (after, _) = X509Certificate::from_der(rest).or_undefined()?;
        found.push(rest.split_at(rest.len() - after.len()).0.to_vec().into());
        rest = after;
    }
    Ok(found)
}

fn describe_all(certificates: &[CertificateDer<'_>], with_uri_strings: bool) -> Outcome {
    let described = certificates.iter().map(|der| describe::certificate(der, with_uri_strings));
    described.collect::<Option<Vec<_>>>().map(Value::from).or_undefined()
}

fn keypair(call: &mut Call<'_>) -> Outcome {
    let (chain, key) = (keys::unwrapped(call.str(0)?)?, keys::unwrapped(call.str(1)?)?);
    // Unlike the other readers, this one skips blocks that are not certificates.
    let chain = if keys::is_pem(&chain) {
        let blocks = keys::blocks(&chain).filter(|block| block.label == "CERTIFICATE");
        blocks.map(|block| block.contents.into()).collect()
    } else {
        vec![CertificateDer::from(chain)]
    };
    let leaf =
        chain.first().filter(|der| split(der).is_ok_and(|all| all.len() == 1)).or_undefined()?;
    let key = if keys::is_pem(&key) {
        PrivateKey::all_in(&key)?.into_iter().next()
    } else {
        PrivateKey::from_der(&key)
    };
    let key = key
        .filter(|key| PublicKey::of_certificate(leaf).as_ref() == Some(&key.public))
        .or_undefined()?;
    let fields = [
        ("Certificate", value::array(chain.iter().map(|der| describe::raw(der)))),
        ("Leaf", describe::certificate(leaf, false).or_undefined()?),
        ("PrivateKey", key.describe()),
    ];
    let unset = ["OCSPStaple", "SignedCertificateTimestamps", "SupportedSignatureAlgorithms"]
        .map(|name| (name, Value::Null));
    Ok(value::object(fields.into_iter().chain(unset)))
}

/// The options that a chain is verified against.
struct VerifyOptions<'a> {
    /// The verification time, in seconds since the Unix epoch.
    time: i64,
    name: Option<&'a str>,
    /// Acceptable key usages, as indexes into `PURPOSES`. Any one of them is enough.
    purposes: Vec<usize>,
}

impl<'a> VerifyOptions<'a> {
    fn read(call: &Call<'a>) -> Result<Self, Stop> {
        let (mut now, mut name, mut purposes) = (call.context.now()?, None, Vec::new());
        let options = (call.args.len() > 1).then(|| call.object(1)).transpose()?;
        for (key, setting) in options.into_iter().flat_map(value::fields) {
            match (value::as_str(key), setting) {
                (Some("CurrentTime"), _) => now = setting.clone(),
                (Some("DNSName"), Value::String(_)) => name = value::as_str(setting),
                (Some("KeyUsages"), Value::Array(_) | Value::Set(_)) => {
                    let number =
                        |usage| PURPOSES.iter().position(|name| value::as_str(usage) == Some(name));
                    let numbers = value::items(setting).map(number);
                    purposes = numbers.collect::<Option<_>>().ok_or(UNSUPPORTED)?;
                }
                (Some("MaxConstraintComparisons"), Value::Number(_)) => {}
                _ => return Err(Stop::Undefined),
            }
        }
        if purposes.is_empty() {
            purposes.push(SERVER_PURPOSE);
        }
        let time = now.as_i64().or_undefined()?.div_euclid(1_000_000_000);
        Ok(Self { time, name: name.filter(|name| !name.is_empty()), purposes })
    }

    /// Applies the checks that Go makes and webpki does not, to a chain ordered from the leaf up.
    /// webpki does not check the root, ignores key usage, and checks each certificate's extended
    /// key usages separately from the others'.
    fn are_met_by(&self, chain: &[CertificateDer<'_>]) -> Option<()> {
        let mut purposes = self.purposes.clone();
        for (below, der) in chain.iter().enumerate() {
            let (_, parsed) = X509Certificate::from_der(der).ok()?;
            let described = describe::certificate(der, false)?;
            let list = |name| value::get(&described, name).into_iter().flat_map(value::items);
            let validity = parsed.validity();
            let in_date = (validity.not_before.timestamp()..=validity.not_after.timestamp())
                .contains(&self.time);
            let is_authority = match parsed.basic_constraints().ok()? {
                Some(basic) => {
                    let most = basic.value.path_len_constraint.unwrap_or(u32::MAX);
                    basic.value.ca && u32::try_from(below.saturating_sub(1)).ok()? <= most
                }
                None => parsed.version().0 < 2,
            };
            let may_sign = parsed.key_usage().ok()?.is_none_or(|it| it.value.key_cert_sign());
            let understood = list("UnhandledCriticalExtensions").next().is_none();
            (in_date && understood && (below == 0 || (is_authority && may_sign))).then_some(())?;

            let lists = |purpose: usize| list("ExtKeyUsage").any(|it| *it == purpose.into());
            if list("ExtKeyUsage").chain(list("UnknownExtKeyUsage")).next().is_some() {
                purposes.retain(|it| *it == ANY_PURPOSE || lists(*it) || lists(ANY_PURPOSE));
            }
        }
        (!purposes.is_empty()).then_some(())
    }
}

/// A webpki validator that accepts any extended key usage. `VerifyOptions` checks them instead.
struct AnyPurpose;

impl ExtendedKeyUsageValidator for AnyPurpose {
    fn validate(&self, _: KeyPurposeIdIter<'_, '_>) -> Result<(), webpki::Error> {
        Ok(())
    }
}

/// Whether webpki's verdict on a chain with this certificate may differ from Go's.
fn is_beyond_webpki(der: &CertificateDer<'_>) -> bool {
    let Ok((_, parsed)) = X509Certificate::from_der(der) else { return true };
    let is_weak = matches!(
        PublicKey::of_info(parsed.public_key()),
        Some(PublicKey::Rsa { modulus, .. }) if modulus.len() < 256
    );
    is_weak
        || parsed.extensions().iter().any(|extension| match extension.parsed_extension() {
            ParsedExtension::PolicyConstraints(_) | ParsedExtension::PolicyMappings(_) => true,
            ParsedExtension::NameConstraints(names) => {
                let subtrees = names.permitted_subtrees.iter().chain(&names.excluded_subtrees);
                subtrees.flatten().any(|subtree| {
                    !matches!(subtree.base, GeneralName::DNSName(_) | GeneralName::IPAddress(_))
                })
            }
            _ => false,
        })
}

/// Verifies a chain given root first and leaf last. The result lists it from the leaf up.
fn verify(call: &mut Call<'_>) -> Outcome {
    let invalid = Ok(value::array([false.into(), Value::new_array()]));
    let Ok(all) = certificates(call.str(0)?) else { return invalid };
    let options = VerifyOptions::read(call)?;
    // OPA leaves `URIStrings` out when there are options.
    let valid = |chain: &[CertificateDer<'_>]| {
        Ok(value::array([true.into(), describe_all(chain, call.args.len() == 1)?]))
    };
    let [root, between @ .., leaf] = all.as_slice() else { return invalid };
    if all.iter().any(is_beyond_webpki) {
        return Err(UNSUPPORTED);
    }
    if options.are_met_by(std::slice::from_ref(leaf)).is_none() {
        return invalid;
    }
    let end = EndEntityCert::try_from(leaf).map_err(|_| UNSUPPORTED)?;
    let is_named = |name: &str| {
        ServerName::try_from(name.trim_matches(['[', ']']).trim_end_matches('.'))
            .is_ok_and(|name| end.verify_is_valid_for_subject_name(&name).is_ok())
    };
    if !options.name.is_none_or(is_named) {
        return invalid;
    }
    if leaf == root {
        return valid(std::slice::from_ref(leaf));
    }

    let anchors = [webpki::anchor_from_trusted_cert(root).map_err(|_| UNSUPPORTED)?];
    let algorithms =
        rustls::crypto::aws_lc_rs::default_provider().signature_verification_algorithms.all;
    let seconds = u64::try_from(options.time).map_err(|_| UNSUPPORTED)?;
    let time = UnixTime::since_unix_epoch(Duration::from_secs(seconds));
    let chain_of = |path: &VerifiedPath<'_>| -> Vec<CertificateDer<'static>> {
        let middle = path.intermediate_certificates().map(|one| one.der().into_owned());
        [leaf.clone()].into_iter().chain(middle).chain([root.clone()]).collect()
    };
    let check = |path: &VerifiedPath<'_>| {
        options.are_met_by(&chain_of(path)).ok_or(webpki::Error::UnknownIssuer)
    };
    match end.verify_for_usage(algorithms, &anchors, between, time, AnyPurpose, None, Some(&check))
    {
        Ok(path) => valid(&chain_of(&path)),
        Err(
            webpki::Error::CaUsedAsEndEntity
            | webpki::Error::MaximumPathDepthExceeded
            | webpki::Error::UnsupportedCriticalExtension
            | webpki::Error::UnsupportedSignatureAlgorithmContext(_),
        ) => Err(UNSUPPORTED),
        Err(_) => invalid,
    }
}
