//! The certificate authority that workloads trust, and the certificates that it issues.
//!
//! Its files hold one certificate and key, or two during a rotation. The first signs. The second
//! then vouches for the first, so a program that trusts only the second still accepts the chain.

use crate::base::digest::Digest;
use crate::base::jose::pem;
use crate::base::seal::SealingKeys;
use crate::base::secret::Secret;
use crate::gateway::upstream::{CertifiedKey, clean_certificates};
use rcgen::{
    BasicConstraints, CertificateParams, DistinguishedName, DnType, DnValue,
    ExtendedKeyUsagePurpose, IsCa, Issuer, KeyIdMethod, KeyPair, KeyUsagePurpose, PublicKeyData,
};
use rustls::pki_types::CertificateDer;
use rustls::pki_types::pem::PemObject;
use std::ops::Range;
use std::time::{Duration, SystemTime};
use x509_parser::der_parser::asn1_rs::Tag;
use x509_parser::prelude::{FromDer, ParsedExtension, X509Certificate};

const DAY: Duration = Duration::from_secs(86_400);
const CA_DAYS: u32 = 3650;
/// How early a certificate becomes valid, for a client whose clock is slow.
const BACKDATING: Duration = Duration::from_secs(3600);
const EXPIRY_NOTICE_DAYS: u32 = 30;
const TICKET_SALT: &[u8] = b"ezauthz egress tickets 1";

/// The setting at fault (`cert` or `key`), what is wrong with it, and the remedy.
pub type Problem = (&'static str, &'static str, &'static str);

const MAKE_ANOTHER: &str = "make another authority, as the egress guide shows";
const ODD_NAME: Problem =
    ("cert", "has a subject that cannot be written as an issuer", "name each attribute only once");

pub struct Ca {
    issuer: Issuer<'static, KeyPair>,
    /// The certificates that follow an issued one in its chain.
    intermediates: String,
    /// Every certificate in the file, for workloads to trust.
    pub trusted: String,
    /// A digest of the files.
    pub digest: Digest,
    pub(super) ticket_keys: SealingKeys,
    /// What would make some clients refuse the certificates.
    pub warnings: Vec<Problem>,
}

impl Ca {
    /// A new authority: its certificate and its key, in PEM.
    pub fn generate(now: SystemTime) -> Result<(String, Secret), rcgen::Error> {
        let key = KeyPair::generate()?;
        let mut params = authority(now - BACKDATING..now + DAY * CA_DAYS);
        // Two authorities of one name confuse some clients.
        let mark = Digest::of([key.der_bytes()]).0 >> 96;
        params.distinguished_name.push(DnType::CommonName, format!("ezauthz egress {mark:08x}"));
        Ok((params.self_signed(&key)?.pem(), Secret::new(key.serialize_pem())))
    }

    pub fn read(certificates: &str, keys: &str, now: SystemTime) -> Result<Self, Problem> {
        let no_certificate = ("cert", "holds no certificate, or a damaged one", "give a PEM file");
        let trusted = clean_certificates(certificates).ok_or(no_certificate)?;
        let all: Vec<_> = CertificateDer::pem_slice_iter(trusted.as_bytes()).flatten().collect();
        let parsed =
            all.iter().filter_map(|der| Some((der, X509Certificate::from_der(der).ok()?.1)));
        let parsed: Vec<_> = parsed.collect();

        let digest = Digest::of_texts(&[&trusted, keys]);
        let mut keys = read_keys(keys)?;
        let mut signers = Vec::new();
        for (der, certificate) in &parsed {
            let fits = |key: &KeyPair| {
                key.der_bytes() == &*certificate.public_key().subject_public_key.data
            };
            let key = keys.iter().position(fits).map(|position| keys.remove(position));
            signers.extend(key.map(|key| (*der, certificate, key)));
        }
        if !keys.is_empty() {
            return Err((
                "key",
                "holds a key that fits no certificate in `cert`",
                "add its certificate, or remove it",
            ));
        }
        let secrets = signers.iter().map(|(_, _, key)| key.serialized_der());
        let ticket_keys = SealingKeys::derive(secrets, TICKET_SALT, &[]).ok_or(no_certificate)?;

        let mut warnings = Vec::new();
        let mut issuers = Vec::new();
        for (der, certificate, key) in signers {
            warnings.extend(weaknesses(certificate, !issuers.is_empty(), now)?);
            issuers.push((certificate, Issuer::from_ca_cert_der(der, key).map_err(|_| ODD_NAME)?));
        }
        let mut issuers = issuers.into_iter();
        let (first, issuer) = issuers.next().ok_or(no_certificate)?;
        let cross =
            issuers.next().map(|(_, second)| cross_certificate(first, issuer.key(), &second));
        let below_roots = parsed.iter().filter(|(_, it)| it.subject() != it.issuer());
        let below_roots = below_roots.map(|(der, _)| pem::encode("CERTIFICATE", der));
        let intermediates = cross.transpose()?.into_iter().chain(below_roots).collect();
        let ca = Self { issuer, intermediates, trusted, digest, ticket_keys, warnings };

        let trial = ca.issue(["example.com"], now, DAY).ok();
        let trial = trial.and_then(|it| CertificateDer::from_pem_slice(it.chain.as_bytes()).ok());
        let trial = trial.as_ref().and_then(|der| X509Certificate::from_der(der).ok());
        let is_named =
            trial.is_some_and(|(_, it)| it.issuer().as_raw() == first.subject().as_raw());
        if is_named { Ok(ca) } else { Err(ODD_NAME) }
    }

    /// A certificate for `hosts`, which are DNS names or addresses, with a key of its own.
    pub fn issue<'a>(
        &self,
        hosts: impl IntoIterator<Item = &'a str>,
        now: SystemTime,
        lifetime: Duration,
    ) -> Result<CertifiedKey, rcgen::Error> {
        let names = hosts.into_iter().map(|host| host.trim_matches(['[', ']']).to_owned());
        let mut params = valid(now - BACKDATING..now + lifetime);
        params.subject_alt_names =
            CertificateParams::new(names.collect::<Vec<_>>())?.subject_alt_names;
        // Clients read only the alternative names, and a host may be too long for this one.
        params.distinguished_name.push(DnType::CommonName, "ezauthz egress proxy");
        params.is_ca = IsCa::ExplicitNoCa;
        params.key_usages = vec![KeyUsagePurpose::DigitalSignature];
        params.extended_key_usages = vec![ExtendedKeyUsagePurpose::ServerAuth];
        let key = KeyPair::generate()?;
        let chain = params.signed_by(&key, &self.issuer)?.pem() + &self.intermediates;
        Ok(CertifiedKey { chain, key: Secret::new(key.serialize_pem()) })
    }
}

fn read_keys(text: &str) -> Result<Vec<KeyPair>, Problem> {
    let blocks = text.split("-----BEGIN ").filter(|block| block.contains("PRIVATE KEY-----"));
    let keys = blocks
        .map(|block| KeyPair::try_from(&pem::private_der(&format!("-----BEGIN {block}"))?).ok());
    match keys.collect::<Option<Vec<_>>>() {
        Some(keys) if (1..=2).contains(&keys.len()) => Ok(keys),
        Some(keys) if keys.len() > 2 => Err((
            "key",
            "holds more than two keys",
            "finish one rotation before you start the next",
        )),
        _ => Err((
            "key",
            "holds no usable private key",
            "give a PEM file with an RSA or ECDSA key, without a passphrase",
        )),
    }
}

/// Fails if no client would accept what `certificate` signs, and else says why some would not.
fn weaknesses(
    certificate: &X509Certificate<'_>,
    is_second: bool,
    now: SystemTime,
) -> Result<Vec<Problem>, Problem> {
    let constraints = certificate.basic_constraints().ok().flatten().filter(|it| it.value.ca);
    let usage = certificate.key_usage().ok().flatten();
    let Some(constraints) =
        constraints.filter(|_| usage.as_ref().is_none_or(|it| it.value.key_cert_sign()))
    else {
        return Err(("cert", "holds a certificate that may not sign others", MAKE_ANOTHER));
    };
    let is_strict =
        constraints.critical && usage.is_some() && key_identifier(certificate).is_some();
    let end = validity(certificate).end;
    let all = [
        (
            !is_strict,
            "lacks a key usage, a key identifier or critical constraints, so Python 3.13 refuses it",
        ),
        (end <= now, "holds an expired certificate"),
        (
            now < end && end <= now + DAY * EXPIRY_NOTICE_DAYS,
            "holds a certificate that expires within 30 days",
        ),
        (
            is_second && constraints.value.path_len_constraint == Some(0),
            "has a second authority with `pathlen:0`, which cannot vouch for the first",
        ),
    ];
    Ok(all
        .into_iter()
        .filter(|(holds, _)| *holds)
        .map(|(_, text)| ("cert", text, MAKE_ANOTHER))
        .collect())
}

/// `certificate` with its `key`, signed again by `other`.
fn cross_certificate(
    certificate: &X509Certificate<'_>,
    key: &KeyPair,
    other: &Issuer<'_, KeyPair>,
) -> Result<String, Problem> {
    let mut params = authority(validity(certificate));
    if let Some(identifier) = key_identifier(certificate) {
        params.key_identifier_method = KeyIdMethod::PreSpecified(identifier);
    }
    for attribute in certificate.subject().iter_attributes() {
        let (oid, text) =
            attribute.attr_type().iter().zip(attribute.as_str().ok()).ok_or(ODD_NAME)?;
        let value = match attribute.attr_value().tag() {
            Tag::PrintableString => text.try_into().map(DnValue::PrintableString),
            Tag::Ia5String => text.try_into().map(DnValue::Ia5String),
            _ => Ok(text.into()),
        };
        let kind = DnType::from_oid(&oid.collect::<Vec<_>>());
        params.distinguished_name.push(kind, value.map_err(|_| ODD_NAME)?);
    }
    Ok(params.signed_by(key, other).map_err(|_| ODD_NAME)?.pem())
}

fn key_identifier(certificate: &X509Certificate<'_>) -> Option<Vec<u8>> {
    certificate.iter_extensions().find_map(|extension| match extension.parsed_extension() {
        ParsedExtension::SubjectKeyIdentifier(identifier) => Some(identifier.0.to_vec()),
        _ => None,
    })
}

fn validity(certificate: &X509Certificate<'_>) -> Range<SystemTime> {
    let validity = certificate.validity();
    validity.not_before.to_datetime().into()..validity.not_after.to_datetime().into()
}

/// What all our certificates have. Strict clients want the issuer's key identifier.
fn valid(during: Range<SystemTime>) -> CertificateParams {
    let mut params = CertificateParams::default();
    (params.not_before, params.not_after) = (during.start.into(), during.end.into());
    params.distinguished_name = DistinguishedName::new();
    params.use_authority_key_identifier_extension = true;
    params
}

fn authority(during: Range<SystemTime>) -> CertificateParams {
    let mut params = valid(during);
    params.is_ca = IsCa::Ca(BasicConstraints::Unconstrained);
    params.key_usages = vec![KeyUsagePurpose::KeyCertSign, KeyUsagePurpose::CrlSign];
    params
}
