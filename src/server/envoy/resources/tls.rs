//! The TLS settings of Envoy's listeners, and of its connections to upstreams.

use super::proto::{exactly, file, flag, inline, number, transport_socket};
use crate::config::file::envoy::TrustedCa;
use crate::gateway::upstream::{CertifiedKey, Cluster, Ssl, TlsVersion};
use envoy_types::pb::envoy::config::core::v3::{DataSource, TransportSocket};
use envoy_types::pb::envoy::extensions::transport_sockets::tls::v3 as tls;
use std::net::IpAddr;
use std::ops::RangeInclusive;
use tls::common_tls_context::ValidationContextType;

/// Envoy's own default for upstreams stops at TLS 1.2.
pub const USUAL_VERSIONS: RangeInclusive<TlsVersion> = TlsVersion::V1_2..=TlsVersion::V1_3;

pub const BOTH_PROTOCOLS: &[&str] = &["h2", "http/1.1"];

pub fn authorities(trusted_ca: &TrustedCa) -> DataSource {
    match trusted_ca {
        TrustedCa::Pem(pem) => inline(pem),
        TrustedCa::File(path) => file(path),
    }
}

/// Serves one certificate to any client.
pub fn serving(pair: &CertifiedKey) -> tls::DownstreamTlsContext {
    let common =
        common_context(&USUAL_VERSIONS, vec![inline_certificate(pair)], None, BOTH_PROTOCOLS);
    tls::DownstreamTlsContext { common_tls_context: Some(common), ..<_>::default() }
}

pub fn certificate(chain: DataSource, key: DataSource) -> tls::TlsCertificate {
    tls::TlsCertificate { certificate_chain: Some(chain), private_key: Some(key), ..<_>::default() }
}

pub fn inline_certificate(pair: &CertifiedKey) -> tls::TlsCertificate {
    certificate(inline(&pair.chain), inline(pair.key.expose()))
}

pub fn common_context(
    versions: &RangeInclusive<TlsVersion>,
    tls_certificates: Vec<tls::TlsCertificate>,
    validation: Option<tls::CertificateValidationContext>,
    protocols: &[&str],
) -> tls::CommonTlsContext {
    use tls::tls_parameters::TlsProtocol;
    let version = |version: &TlsVersion| match version {
        TlsVersion::V1_1 => TlsProtocol::TlSv11.into(),
        TlsVersion::V1_2 => TlsProtocol::TlSv12.into(),
        TlsVersion::V1_3 => TlsProtocol::TlSv13.into(),
    };
    tls::CommonTlsContext {
        tls_params: Some(tls::TlsParameters {
            tls_minimum_protocol_version: version(versions.start()),
            tls_maximum_protocol_version: version(versions.end()),
            ..<_>::default()
        }),
        tls_certificates,
        alpn_protocols: protocols.iter().map(|name| (*name).to_owned()).collect(),
        validation_context_type: validation.map(ValidationContextType::ValidationContext),
        ..<_>::default()
    }
}

/// Accepts a certificate from one of `authorities` for any of `names`.
pub fn validation<'a>(
    authorities: DataSource,
    names: impl IntoIterator<Item = &'a str>,
) -> tls::CertificateValidationContext {
    use tls::subject_alt_name_matcher::SanType;
    let matcher = |name: &str| tls::SubjectAltNameMatcher {
        san_type: name.parse::<IpAddr>().map_or(SanType::Dns, |_| SanType::IpAddress).into(),
        matcher: Some(exactly(name)),
        ..<_>::default()
    };
    tls::CertificateValidationContext {
        trusted_ca: Some(authorities),
        match_typed_subject_alt_names: names.into_iter().map(matcher).collect(),
        ..<_>::default()
    }
}

pub fn client_socket(common: tls::CommonTlsContext, name: &str) -> TransportSocket {
    // An address is not allowed as an SNI.
    let sni = if name.parse::<IpAddr>().is_ok() { String::new() } else { name.to_owned() };
    let context =
        tls::UpstreamTlsContext { common_tls_context: Some(common), sni, ..<_>::default() };
    transport_socket("tls", context)
}

pub fn downstream(ssl: &Ssl, pairs: &[CertifiedKey]) -> TransportSocket {
    let clients = ssl.client_ca.as_ref().map(|ca| tls::CertificateValidationContext {
        // Envoy's depth counts the root too.
        max_verify_depth: number(u32::from(ca.depth) + 1),
        ..validation(inline(&ca.pem), [])
    });
    let certificates = pairs.iter().map(inline_certificate).collect();
    let common = common_context(&ssl.versions, certificates, clients, BOTH_PROTOCOLS);
    let context = tls::DownstreamTlsContext {
        common_tls_context: Some(common),
        require_client_certificate: flag(ssl.client_ca.is_some()),
        ..<_>::default()
    };
    transport_socket("tls", context)
}

/// Makes the TLS sockets of one cluster.
pub struct UpstreamTls<'a> {
    pub cluster: &'a Cluster,
    pub trusted_ca: &'a TrustedCa,
    pub client: Option<&'a CertifiedKey>,
}

impl UpstreamTls<'_> {
    /// A socket that sends `sni`. If it `verifies`, the certificate must be for a name that the
    /// configuration gives the upstream.
    pub fn socket(&self, sni: &str, verifies: bool) -> TransportSocket {
        let Cluster { upstream, other_names, scheme, .. } = self.cluster;
        let authorities =
            upstream.ca.as_deref().map_or_else(|| authorities(self.trusted_ca), inline);
        let nodes = upstream.nodes.iter().map(|node| node.address.host.as_str());
        let names = nodes.chain(other_names.iter().map(String::as_str)).chain([sni]);
        let names =
            names.filter(|name| !name.is_empty()).collect::<std::collections::BTreeSet<_>>();
        let common = common_context(
            &USUAL_VERSIONS,
            self.client.map(inline_certificate).into_iter().collect(),
            verifies.then(|| validation(authorities, names)),
            if scheme.is_grpc() { &["h2"] } else { &["http/1.1"] },
        );
        client_socket(common, sni)
    }
}
