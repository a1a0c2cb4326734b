//! A listener's TLS configuration: its certificate, and the clients that it accepts.

use crate::base::jose::pem::explain_pair;
use rustls::pki_types::pem::PemObject;
use rustls::pki_types::{CertificateDer, PrivateKeyDer};
use rustls::server::WebPkiClientVerifier;
use rustls::{RootCertStore, ServerConfig};
use std::net::IpAddr;
use std::sync::Arc;
use x509_parser::prelude::{FromDer, GeneralName, X509Certificate};

/// The PEM files' contents and the allowed client names. Equal values accept the same clients.
#[derive(PartialEq, Eq)]
pub struct TlsMaterial {
    pub cert: Vec<u8>,
    pub key: Vec<u8>,
    pub client_ca: Option<Vec<u8>>,
    pub allowed_clients: Vec<String>,
}

pub struct Tls {
    pub config: Arc<ServerConfig>,
    material: TlsMaterial,
}

/// The setting at fault, what is wrong with it, and the remedy.
pub type TlsError = (&'static str, &'static str, &'static str);

impl Tls {
    pub fn new(material: TlsMaterial) -> Result<Self, TlsError> {
        let certificates = |pem: &[u8], key| {
            let all: Option<Vec<_>> = CertificateDer::pem_slice_iter(pem).map(Result::ok).collect();
            all.filter(|all| !all.is_empty()).ok_or((
                key,
                "holds no certificate",
                "give a PEM file",
            ))
        };
        let chain = certificates(&material.cert, "cert")?;
        let key = PrivateKeyDer::from_pem_slice(&material.key)
            .map_err(|_| ("key", "holds no private key", "give a PEM file without a passphrase"))?;
        let provider = Arc::new(rustls::crypto::aws_lc_rs::default_provider());
        let builder = ServerConfig::builder_with_provider(provider.clone())
            .with_safe_default_protocol_versions();
        let builder = builder.map_err(|_| ("cert", "cannot be served", "report this as a bug"))?;
        let builder = match &material.client_ca {
            None => builder.with_no_client_auth(),
            Some(pem) => {
                let mut roots = RootCertStore::empty();
                roots.add_parsable_certificates(certificates(pem, "client_ca")?);
                let verifier =
                    WebPkiClientVerifier::builder_with_provider(roots.into(), provider).build();
                builder.with_client_cert_verifier(verifier.map_err(|_| {
                    ("client_ca", "holds no usable certificate", "give the CA's PEM file")
                })?)
            }
        };
        let config = builder.with_single_cert(chain, key);
        let mut config = config.map_err(|error| explain_pair(&error, "cert", "key"))?;
        config.alpn_protocols = vec![b"h2".to_vec(), b"http/1.1".to_vec()];
        Ok(Self { config: Arc::new(config), material })
    }

    pub fn verifies_clients(&self) -> bool {
        self.material.client_ca.is_some()
    }

    /// Whether a client whose certificate has been verified is one of `allowed_clients`.
    pub fn allows(&self, chain: Option<&[CertificateDer<'_>]>) -> bool {
        let named = || {
            let (_, certificate) = X509Certificate::from_der(chain?.first()?).ok()?;
            let names = &certificate.subject_alternative_name().ok()??.value.general_names;
            Some(names.iter().any(|name| {
                self.material.allowed_clients.iter().any(|allowed| is_named(name, allowed))
            }))
        };
        self.material.allowed_clients.is_empty() || named() == Some(true)
    }
}

impl PartialEq for Tls {
    fn eq(&self, other: &Self) -> bool {
        self.material == other.material
    }
}

fn is_named(name: &GeneralName<'_>, allowed: &str) -> bool {
    match (name, allowed.parse()) {
        (GeneralName::DNSName(name), _) => name.eq_ignore_ascii_case(allowed),
        (GeneralName::URI(name) | GeneralName::RFC822Name(name), _) => *name == allowed,
        (GeneralName::IPAddress(octets), Ok(IpAddr::V4(address))) => *octets == address.octets(),
        (GeneralName::IPAddress(octets), Ok(IpAddr::V6(address))) => *octets == address.octets(),
        _ => false,
    }
}
