//! Converts certificates and signing requests to the JSON form of Go's `x509` types.

use super::keys;
use crate::base::jose::public_key::PublicKey;
use crate::rego::builtins::uri::Uri;
use crate::rego::{Value, value};
use base64::Engine;
use std::net::IpAddr;
use x509_parser::der_parser::oid::Oid;
use x509_parser::prelude::*;

type Fields = Vec<(&'static str, Value)>;

/// Go's numbers for signature algorithms.
const SIGNATURES: [(&str, u64); 10] = [
    ("1.2.840.113549.1.1.4", 2),
    ("1.2.840.113549.1.1.5", 3),
    ("1.2.840.113549.1.1.11", 4),
    ("1.2.840.113549.1.1.12", 5),
    ("1.2.840.113549.1.1.13", 6),
    ("1.2.840.10045.4.1", 9),
    ("1.2.840.10045.4.3.2", 10),
    ("1.2.840.10045.4.3.3", 11),
    ("1.2.840.10045.4.3.4", 12),
    ("1.3.101.112", 16),
];

pub fn raw(bytes: &[u8]) -> Value {
    base64::engine::general_purpose::STANDARD.encode(bytes).into()
}

/// An array, or null if it is empty, as Go writes it.
fn list<V: Into<Value>>(items: impl IntoIterator<Item = V>) -> Value {
    let list = value::array(items);
    if list == Value::new_array() { Value::Null } else { list }
}

fn arcs(oid: &Oid<'_>) -> Value {
    value::array(oid.iter().into_iter().flatten())
}

fn name(name: &X509Name<'_>) -> Value {
    let text = |attribute: &AttributeTypeAndValue<'_>| {
        Value::from(&*String::from_utf8_lossy(attribute.as_slice()))
    };
    let of = |number: u8| {
        name.iter_attributes()
            .filter(move |attribute| attribute.attr_type().as_bytes() == [0x55, 4, number])
            .map(text)
    };
    let lists = [
        ("Country", 6),
        ("Locality", 7),
        ("Province", 8),
        ("StreetAddress", 9),
        ("Organization", 10),
        ("OrganizationalUnit", 11),
        ("PostalCode", 17),
    ];
    let singles = [("CommonName", 3), ("SerialNumber", 5)]
        .map(|(key, number)| (key, of(number).last().unwrap_or_else(|| "".into())));
    let all = name.iter_attributes().map(|attribute| {
        value::object([("Type", arcs(attribute.attr_type())), ("Value", text(attribute))])
    });
    value::object(
        lists
            .map(|(key, number)| (key, list(of(number))))
            .into_iter()
            .chain(singles)
            .chain([("Names", list(all)), ("ExtraNames", Value::Null)]),
    )
}

fn uris<'a>(names: impl IntoIterator<Item = &'a GeneralName<'a>>) -> Vec<&'a str> {
    names
        .into_iter()
        .filter_map(|name| if let GeneralName::URI(uri) = name { Some(*uri) } else { None })
        .collect()
}

/// The DNS names, email addresses and IP addresses among `names`.
fn by_kind<'a>(names: impl IntoIterator<Item = &'a GeneralName<'a>>) -> [Value; 3] {
    let (mut dns, mut email, mut addresses): (Vec<Value>, Vec<Value>, Vec<Value>) =
        Default::default();
    for name in names {
        match name {
            GeneralName::DNSName(name) => dns.push((*name).into()),
            GeneralName::RFC822Name(name) => email.push((*name).into()),
            GeneralName::IPAddress(octets) => {
                let address = |octets: &[u8]| {
                    <[u8; 4]>::try_from(octets)
                        .map(IpAddr::from)
                        .or_else(|_| <[u8; 16]>::try_from(octets).map(IpAddr::from))
                };
                // In a name constraint an address is followed by its mask.
                let (network, mask) = octets.split_at(octets.len() / 2);
                let range = || {
                    address(network).map(|network| {
                        value::object([("IP", network.to_string().into()), ("Mask", raw(mask))])
                    })
                };
                addresses.extend(
                    address(octets)
                        .map(|address| address.to_canonical().to_string().into())
                        .or_else(|_| range()),
                );
            }
            _ => {}
        }
    }
    [list(dns), list(email), list(addresses)]
}

fn alternative_names<'a>(
    extensions: &'a [X509Extension<'a>],
) -> impl Iterator<Item = &'a GeneralName<'a>> + Clone {
    extensions.iter().flat_map(|extension| match extension.parsed_extension() {
        ParsedExtension::SubjectAlternativeName(names) => names.general_names.as_slice(),
        _ => &[],
    })
}

/// The fields that certificates and signing requests share.
fn common(
    subject: &X509Name<'_>,
    info: &SubjectPublicKeyInfo<'_>,
    extensions: &[X509Extension<'_>],
    algorithm: &AlgorithmIdentifier<'_>,
    signature: &[u8],
) -> Option<Fields> {
    let key = PublicKey::of_info(info);
    let key_kind: u64 = match &key {
        Some(PublicKey::Rsa { .. }) => 1,
        Some(PublicKey::Ec { .. }) => 3,
        Some(PublicKey::Ed25519(_)) => 4,
        None => 0,
    };
    let signature_kind = SIGNATURES
        .iter()
        .find(|(oid, _)| *oid == algorithm.algorithm.to_id_string())
        .map_or(0, |(_, number)| *number);
    let [dns, email, addresses] = by_kind(alternative_names(extensions));
    let parsed: Option<Vec<Value>> = uris(alternative_names(extensions))
        .into_iter()
        .map(|uri| Uri::parse(uri).and_then(|uri| uri.describe()).ok())
        .collect();
    let described = extensions.iter().map(|one| {
        value::object([
            ("Critical", one.critical.into()),
            ("Id", arcs(&one.oid)),
            ("Value", raw(one.value)),
        ])
    });
    Some(vec![
        ("Subject", name(subject)),
        ("RawSubject", raw(subject.as_raw())),
        ("RawSubjectPublicKeyInfo", raw(info.raw)),
        ("PublicKey", key.map_or(Value::Null, |key| keys::describe(&key, &[]))),
        ("PublicKeyAlgorithm", key_kind.into()),
        ("Signature", raw(signature)),
        ("SignatureAlgorithm", signature_kind.into()),
        ("Extensions", list(described)),
        ("ExtraExtensions", Value::Null),
        ("DNSNames", dns),
        ("EmailAddresses", email),
        ("IPAddresses", addresses),
        ("URIs", list(parsed?)),
    ])
}

pub fn request(der: &[u8]) -> Option<Value> {
    let (_, request) = X509CertificationRequest::from_der(der).ok()?;
    let info = &request.certification_request_info;
    let (mut attributes, mut extensions) = (Vec::new(), Vec::new());
    for attribute in info.iter_attributes() {
        let ParsedCriAttribute::ExtensionRequest(request) = attribute.parsed_attribute() else {
            continue;
        };
        let (kind, asked) = (arcs(&attribute.oid), &request.extensions);
        // Go reads a critical extension's flag where it expects the value.
        let pair = |one: &X509Extension<'_>| {
            value::object([
                ("Type", arcs(&one.oid)),
                ("Value", if one.critical { true.into() } else { raw(one.value) }),
            ])
        };
        attributes.push(value::object([
            ("Type", kind),
            ("Value", value::array([value::array(asked.iter().map(pair))])),
        ]));
        extensions.extend(asked.iter().cloned());
    }
    let mut fields = common(
        &info.subject,
        &info.subject_pki,
        &extensions,
        &request.signature_algorithm,
        &request.signature_value.data,
    )?;
    fields.extend([
        ("Raw", raw(der)),
        ("RawTBSCertificateRequest", raw(info.raw)),
        ("Version", info.version.0.into()),
        ("Attributes", list(attributes)),
    ]);
    Some(value::object(fields))
}

/// Describes a certificate. `with_uri_strings` adds `URIStrings`, as OPA does in certificate lists.
pub fn certificate(der: &[u8], with_uri_strings: bool) -> Option<Value> {
    let (_, parsed) = X509Certificate::from_der(der).ok()?;
    let time = |time: ASN1Time| {
        let time = chrono::DateTime::from_timestamp(time.timestamp(), 0)?;
        Some(time.format("%Y-%m-%dT%H:%M:%SZ").to_string().into())
    };
    let mut fields = common(
        parsed.subject(),
        parsed.public_key(),
        parsed.extensions(),
        &parsed.signature_algorithm,
        &parsed.signature_value.data,
    )?;
    fields.extend([
        ("Raw", raw(der)),
        ("RawTBSCertificate", raw(parsed.tbs_certificate.as_ref())),
        ("RawIssuer", raw(parsed.issuer().as_raw())),
        ("Issuer", name(parsed.issuer())),
        ("Version", (parsed.version().0 + 1).into()),
        ("SerialNumber", keys::integer(parsed.raw_serial())),
        ("NotBefore", time(parsed.validity().not_before)?),
        ("NotAfter", time(parsed.validity().not_after)?),
    ]);
    if with_uri_strings {
        fields.push(("URIStrings", list(uris(alternative_names(parsed.extensions())))));
    }
    let unset = [
        (
            "AuthorityKeyId CRLDistributionPoints ExcludedDNSDomains ExcludedEmailAddresses ExcludedIPRanges ExcludedURIDomains ExtKeyUsage \
          IssuingCertificateURL OCSPServer PermittedDNSDomains PermittedEmailAddresses PermittedIPRanges PermittedURIDomains Policies \
          PolicyIdentifiers PolicyMappings SubjectKeyId UnknownExtKeyUsage",
            Value::Null,
        ),
        (
            "BasicConstraintsValid InhibitAnyPolicyZero InhibitPolicyMappingZero IsCA MaxPathLenZero PermittedDNSDomainsCritical RequireExplicitPolicyZero",
            false.into(),
        ),
        (
            "InhibitAnyPolicy InhibitPolicyMapping KeyUsage MaxPathLen RequireExplicitPolicy",
            0_u64.into(),
        ),
    ];
    for (names, unset) in unset {
        fields.extend(names.split_whitespace().map(|name| (name, unset.clone())));
    }
    let mut unhandled = Vec::new();
    for one in parsed.extensions() {
        match extension(one) {
            Some(more) => fields.extend(more),
            None => unhandled.extend(one.critical.then(|| arcs(&one.oid))),
        }
    }
    fields.push(("UnhandledCriticalExtensions", list(unhandled)));
    Some(value::object(fields))
}

/// The fields that an extension sets. `None` if Go does not know it.
#[expect(clippy::too_many_lines, reason = "one arm for each extension")]
fn extension(extension: &X509Extension<'_>) -> Option<Fields> {
    let count = |name, zero, count: Option<u32>| {
        count.into_iter().flat_map(move |count| [(name, count.into()), (zero, (count == 0).into())])
    };
    Some(match extension.parsed_extension() {
        ParsedExtension::SubjectAlternativeName(_) => Vec::new(),
        ParsedExtension::SubjectKeyIdentifier(id) => vec![("SubjectKeyId", raw(id.0))],
        ParsedExtension::AuthorityKeyIdentifier(id) => {
            id.key_identifier.iter().map(|id| ("AuthorityKeyId", raw(id.0))).collect()
        }
        ParsedExtension::KeyUsage(usage) => vec![("KeyUsage", u32::from(usage.flags).into())],
        ParsedExtension::BasicConstraints(basic) => [
            ("BasicConstraintsValid", true.into()),
            ("IsCA", basic.ca.into()),
            ("MaxPathLen", (-1_i64).into()),
        ]
        .into_iter()
        .chain(count("MaxPathLen", "MaxPathLenZero", basic.path_len_constraint))
        .collect(),
        ParsedExtension::ExtendedKeyUsage(_) => {
            let (_, listed) = x509_parser::der_parser::parse_der(extension.value).ok()?;
            let oids = listed.as_sequence().ok()?.iter().filter_map(|item| item.as_oid().ok());
            let number = |oid: &Oid<'_>| match oid.as_bytes() {
                [0x55, 29, 37, 0] => Some(0_u32),
                [0x2b, 6, 1, 5, 5, 7, 3, last @ 1..=9] => Some((*last).into()),
                _ => None,
            };
            vec![
                ("ExtKeyUsage", list(oids.clone().filter_map(number))),
                ("UnknownExtKeyUsage", list(oids.filter(|oid| number(oid).is_none()).map(arcs))),
            ]
        }
        ParsedExtension::CRLDistributionPoints(points) => {
            let names = points.iter().filter_map(|point| match &point.distribution_point {
                Some(DistributionPointName::FullName(names)) => Some(names),
                _ => None,
            });
            vec![("CRLDistributionPoints", list(uris(names.flatten())))]
        }
        ParsedExtension::AuthorityInfoAccess(access) => {
            let by = |method| {
                list(uris(
                    access
                        .iter()
                        .filter(|one| one.access_method.as_bytes().last() == Some(&method))
                        .map(|one| &one.access_location),
                ))
            };
            vec![("OCSPServer", by(1)), ("IssuingCertificateURL", by(2))]
        }
        ParsedExtension::CertificatePolicies(policies) => vec![
            ("Policies", list(policies.iter().map(|policy| policy.policy_id.to_id_string()))),
            ("PolicyIdentifiers", list(policies.iter().map(|policy| arcs(&policy.policy_id)))),
        ],
        ParsedExtension::NameConstraints(constraints) => {
            let sides = [
                (
                    [
                        "PermittedDNSDomains",
                        "PermittedEmailAddresses",
                        "PermittedIPRanges",
                        "PermittedURIDomains",
                    ],
                    &constraints.permitted_subtrees,
                ),
                (
                    [
                        "ExcludedDNSDomains",
                        "ExcludedEmailAddresses",
                        "ExcludedIPRanges",
                        "ExcludedURIDomains",
                    ],
                    &constraints.excluded_subtrees,
                ),
            ];
            let fields = sides.into_iter().flat_map(|(keys, subtrees)| {
                let names = || subtrees.iter().flatten().map(|subtree| &subtree.base);
                keys.into_iter().zip(by_kind(names()).into_iter().chain([list(uris(names()))]))
            });
            fields.chain([("PermittedDNSDomainsCritical", extension.critical.into())]).collect()
        }
        ParsedExtension::InhibitAnyPolicy(inhibit) => {
            count("InhibitAnyPolicy", "InhibitAnyPolicyZero", Some(inhibit.skip_certs)).collect()
        }
        ParsedExtension::PolicyConstraints(limits) => count(
            "RequireExplicitPolicy",
            "RequireExplicitPolicyZero",
            limits.require_explicit_policy,
        )
        .chain(count(
            "InhibitPolicyMapping",
            "InhibitPolicyMappingZero",
            limits.inhibit_policy_mapping,
        ))
        .collect(),
        ParsedExtension::PolicyMappings(mapped) => {
            let pair = |one: &PolicyMapping<'_>| {
                value::object([
                    ("IssuerDomainPolicy", one.issuer_domain_policy.to_id_string()),
                    ("SubjectDomainPolicy", one.subject_domain_policy.to_id_string()),
                ])
            };
            vec![("PolicyMappings", list(mapped.mappings.iter().map(pair)))]
        }
        _ => return None,
    })
}
