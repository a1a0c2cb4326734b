//! TLS to Redis. The `redis` crate would check a certificate against the address that it dials, but
//! Cluster and Sentinel hand out IP addresses, while certificates hold DNS names.

use crate::base::jose::pem;
use crate::base::secret::sha256;
use crate::clients::http::{ServerVerifier, SystemRoots};
use rustls::client::ResolvesClientCert;
use rustls::crypto::aws_lc_rs;
use rustls::pki_types::pem::PemObject;
use rustls::pki_types::{CertificateDer, ServerName};
use rustls::sign::CertifiedKey;
use rustls::{ClientConfig, RootCertStore, SignatureScheme};
use std::io;
use std::sync::Arc;
use std::sync::atomic::{AtomicBool, Ordering};
use tokio::net::TcpStream;
use tokio_rustls::TlsConnector;
use tokio_rustls::client::TlsStream;

/// The TLS settings as configured. `ca`, `cert` and `key` are PEM text.
pub struct TlsSettings<'a> {
    pub verifies: bool,
    pub ca: Option<&'a str>,
    pub cert: Option<&'a str>,
    pub key: Option<&'a str>,
    pub server_name: Option<&'a str>,
}

/// The setting at fault, what is wrong with it, and the remedy.
pub type TlsError = (&'static str, &'static str, &'static str);

#[derive(Clone)]
pub struct Tls {
    trust: Trust,
    identity: Option<Arc<CertifiedKey>>,
    server_name: Option<ServerName<'static>>,
    /// A digest of the settings, for comparing them.
    digest: [u8; 32],
}

#[derive(Clone)]
enum Trust {
    Anyone,
    System,
    Only(Arc<RootCertStore>),
}

impl PartialEq for Tls {
    fn eq(&self, other: &Self) -> bool {
        self.digest == other.digest
    }
}

impl Eq for Tls {}

impl std::fmt::Debug for Tls {
    fn fmt(&self, f: &mut std::fmt::Formatter<'_>) -> std::fmt::Result {
        f.debug_struct("Tls").finish_non_exhaustive()
    }
}

const GIVE_PEM: &str = "give the PEM text or a reference to it, not a path";

fn certificates(pem: &str, name: &'static str) -> Result<Vec<CertificateDer<'static>>, TlsError> {
    if pem.contains("PRIVATE KEY") {
        let remedy = "leave only certificates: the Admin API shows this setting to viewers";
        return Err((name, "holds a private key", remedy));
    }
    let blocks = pem.split_inclusive("END CERTIFICATE-----");
    let all: Option<Vec<_>> = blocks
        .filter(|block| block.contains("BEGIN CERTIFICATE"))
        .map(|block| pem::tidy(block, "CERTIFICATE"))
        .map(|block| CertificateDer::from_pem_slice(block?.as_bytes()).ok())
        .collect();
    all.filter(|all| !all.is_empty()).ok_or((name, "holds no certificate", GIVE_PEM))
}

fn authorities(pem: &str) -> Result<RootCertStore, TlsError> {
    let mut roots = RootCertStore::empty();
    let (_, unusable) = roots.add_parsable_certificates(certificates(pem, "ssl_ca")?);
    (unusable == 0).then_some(roots).ok_or(("ssl_ca", "holds a damaged certificate", GIVE_PEM))
}

fn identity(cert: &str, key: &str) -> Result<CertifiedKey, TlsError> {
    let chain = certificates(cert, "ssl_cert")?;
    let remedy = "give PEM text without a passphrase, or a reference to it, not a path";
    let key = pem::private_der(key).ok_or(("ssl_key", "holds no private key", remedy))?;
    let provider = aws_lc_rs::default_provider();
    CertifiedKey::from_der(chain, key, &provider)
        .map_err(|error| pem::explain_pair(&error, "ssl_cert", "ssl_key"))
}

async fn system_roots() -> io::Result<Arc<RootCertStore>> {
    let cause = "the system's roots cannot be read; set `redis_ssl_ca`, or a session's `ssl_ca`";
    let whole = SystemRoots::get().await.ok().filter(|system| system.is_whole);
    whole.map(|system| system.roots).ok_or_else(|| io::Error::other(cause))
}

impl Tls {
    pub fn new(settings: &TlsSettings<'_>) -> Result<Self, TlsError> {
        let TlsSettings { verifies, ca, cert, key, server_name } = *settings;
        let digest = sha256(&format!("{:?}", (verifies, ca, cert, key, server_name)));
        let trust = match (ca, verifies) {
            (None, false) => Trust::Anyone,
            (None, true) => Trust::System,
            (Some(pem), true) => Trust::Only(authorities(pem)?.into()),
            (Some(_), false) => {
                let remedy = "turn verification on, or remove it";
                return Err(("ssl_ca", "is not used, since nothing is verified", remedy));
            }
        };
        let identity = match (cert, key) {
            (None, None) => None,
            (Some(cert), Some(key)) => Some(identity(cert, key)?.into()),
            (Some(_), None) => return Err(("ssl_cert", "lacks its key", "give both, or neither")),
            (None, Some(_)) => {
                return Err(("ssl_key", "lacks its certificate", "give both, or neither"));
            }
        };
        let server_name = server_name.map(|name| ServerName::try_from(name.trim().to_owned()));
        let server_name = server_name.transpose().map_err(|_| {
            ("server_name", "is not a host's name", "write it without a scheme, port or `*`")
        })?;
        Ok(Self { trust, identity, server_name, digest })
    }

    /// The names that `host`'s certificate may have, preferred first. An IP address may use the
    /// name of a `listed` host: that host is already trusted to say which the other servers are.
    fn names(&self, host: &str, listed: &[(String, u16)]) -> Vec<ServerName<'static>> {
        let name = |host: &str| ServerName::try_from(host.to_owned()).ok();
        let is_dns = |name: &ServerName<'_>| matches!(name, ServerName::DnsName(_));
        let own = name(host);
        let others: Vec<_> = match &self.server_name {
            Some(given) => vec![given.clone()],
            None if own.as_ref().is_some_and(is_dns) => Vec::new(),
            None => listed.iter().filter_map(|(host, _)| name(host)).filter(is_dns).collect(),
        };
        others.into_iter().chain(own).collect()
    }

    /// Performs the handshake. `offer` records whether the server asked for a client certificate.
    pub(super) async fn connect(
        &self,
        stream: TcpStream,
        (host, listed): (&str, &[(String, u16)]),
        offer: Arc<Offer>,
    ) -> io::Result<TlsStream<TcpStream>> {
        let roots = match &self.trust {
            Trust::Anyone => None,
            Trust::System => Some(system_roots().await?),
            Trust::Only(roots) => Some(roots.clone()),
        };
        let (names, provider) = (self.names(host, listed), aws_lc_rs::default_provider());
        let sent = names.first().cloned().ok_or(io::Error::other("its host is no TLS name"))?;
        let config = ClientConfig::builder_with_provider(provider.into())
            .with_safe_default_protocol_versions()
            .map_err(io::Error::other)?
            .dangerous()
            .with_custom_certificate_verifier(ServerVerifier::new(roots, names))
            .with_client_cert_resolver(offer.clone());
        let connected = TlsConnector::from(Arc::new(config)).connect(sent, stream).await;
        connected.map_err(|error| {
            // The server's certificate is at fault, not ours, although it asked for ours first.
            if matches!(tls_error(&error), Some(rustls::Error::InvalidCertificate(_))) {
                offer.was_asked.store(false, Ordering::Relaxed);
            }
            with_remedy(error)
        })
    }

    pub(super) fn offer(&self) -> Arc<Offer> {
        Arc::new(Offer { identity: self.identity.clone(), was_asked: AtomicBool::new(false) })
    }
}

fn tls_error(error: &io::Error) -> Option<&rustls::Error> {
    error.get_ref()?.downcast_ref()
}

fn with_remedy(error: io::Error) -> io::Error {
    use rustls::CertificateError::{
        BadSignature, NotValidForName, NotValidForNameContext, UnknownIssuer,
    };
    let cause = match tls_error(&error) {
        Some(rustls::Error::InvalidCertificate(UnknownIssuer | BadSignature)) => {
            "its certificate is from an unknown authority; set `redis_ssl_ca`, or a session's `ssl_ca`"
        }
        Some(rustls::Error::InvalidCertificate(
            NotValidForName | NotValidForNameContext { .. },
        )) => {
            "its certificate is for another name; set `redis_server_name`, or a session's `server_name`"
        }
        _ => return error,
    };
    io::Error::other(cause)
}

/// Supplies the client certificate, if any, for one handshake, and records whether it was
/// requested.
#[derive(Debug)]
pub(super) struct Offer {
    identity: Option<Arc<CertifiedKey>>,
    was_asked: AtomicBool,
}

impl Offer {
    /// A likely reason why the server hung up, if it asked for a client certificate. In TLS 1.3 it
    /// checks ours after the handshake, and its alert is often lost in the TCP reset.
    pub fn rejection_hint(&self) -> Option<&'static str> {
        self.was_asked.load(Ordering::Relaxed).then_some(match self.identity {
            None => "it asks for a client certificate; set `redis_ssl_cert` and `redis_ssl_key`, or a session's `ssl_cert` and `ssl_key`",
            Some(_) => "it may have refused our client certificate; see that it is valid, and from an authority in `tls-ca-cert-file`",
        })
    }
}

impl ResolvesClientCert for Offer {
    fn resolve(&self, _: &[&[u8]], _: &[SignatureScheme]) -> Option<Arc<CertifiedKey>> {
        self.was_asked.store(true, Ordering::Relaxed);
        self.identity.clone()
    }

    fn has_certs(&self) -> bool {
        self.identity.is_some()
    }
}
