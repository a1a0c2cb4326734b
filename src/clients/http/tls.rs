//! TLS settings for outbound connections: the trusted roots and the client certificate.

use super::error::{FetchError, failed, invalid};
use super::{ServerVerifier, Transport};
use crate::base::format::text;
use crate::base::jose::pem;
use crate::base::redact::shown_path;
use crate::clients::blocking::{Calls, Sharing};
use crate::clients::files::{self, Contents};
use quick_cache::sync::Cache;
use rustls::pki_types::pem::PemObject;
use rustls::pki_types::{CertificateDer, PrivateKeyDer};
use rustls::{ClientConfig, RootCertStore};
use std::io::ErrorKind::{NotFound, PermissionDenied};
use std::sync::{Arc, LazyLock, OnceLock};

const MAX_FILE_BYTES: u64 = 8 << 20;
const MAX_CONFIGS: usize = 64;

/// Holds the PEM contents, not paths, so that a changed file leads to new connections.
#[derive(Clone, Default, PartialEq, Eq, Hash)]
pub struct Tls {
    skips_verification: bool,
    /// Whether to trust the system's roots. By default, only if `authorities` is empty.
    trusts_system: Option<bool>,
    authorities: String,
    /// The client's certificate chain and key in PEM, or empty.
    identity: String,
}

impl Tls {
    pub async fn of(t: &Transport) -> Result<Self, FetchError> {
        let authorities = Pem::read(t.tls_ca_cert_file.as_deref())
            .await?
            .with(t.tls_ca_cert.as_deref(), t.tls_ca_cert_env_variable.as_deref())?;
        let (certificate, key) = loop {
            let certificate = Pem::read(t.tls_client_cert_file.as_deref()).await?;
            let key = Pem::read(t.tls_client_key_file.as_deref()).await?;
            match (&certificate.0, &key.0) {
                (Some((one, _)), Some((other, _))) if one.is_of_other_version(other) => {}
                _ => break (certificate, key),
            }
        };
        let parts = [
            certificate
                .with(t.tls_client_cert.as_deref(), t.tls_client_cert_env_variable.as_deref())?,
            key.with(t.tls_client_key.as_deref(), t.tls_client_key_env_variable.as_deref())?,
        ];
        let is_incomplete = parts.iter().any(String::is_empty);
        Ok(Self {
            skips_verification: t.tls_insecure_skip_verify,
            trusts_system: t.tls_use_system_certs,
            authorities,
            identity: if is_incomplete { String::new() } else { parts.concat() },
        })
    }

    pub async fn apply(
        &self,
        builder: reqwest::ClientBuilder,
    ) -> Result<reqwest::ClientBuilder, FetchError> {
        if !self.skips_verification {
            return Ok(builder.tls_backend_preconfigured(self.config().await?));
        }
        self.own_roots()?;
        let builder = builder.tls_danger_accept_invalid_certs(true);
        Ok(match self.identity.as_bytes() {
            [] => builder,
            pem => builder.identity(reqwest::Identity::from_pem(pem).map_err(invalid)?),
        })
    }

    /// The rustls configuration. Cached, so that connections share parsed certificates and TLS
    /// sessions.
    async fn config(&self) -> Result<ClientConfig, FetchError> {
        static CONFIGS: LazyLock<Cache<Tls, ClientConfig>> =
            LazyLock::new(|| Cache::new(MAX_CONFIGS));
        if let Some(config) = CONFIGS.get(self) {
            return Ok(config);
        }
        let (mut roots, mut is_whole) = (self.own_roots()?, true);
        if self.trusts_system.unwrap_or(roots.is_empty()) {
            let system = SystemRoots::get().await?;
            roots.extend(system.roots.roots.iter().cloned());
            is_whole = system.is_whole;
        }
        let provider = rustls::crypto::aws_lc_rs::default_provider().into();
        let builder = ClientConfig::builder_with_provider(provider)
            .with_safe_default_protocol_versions()
            .map_err(invalid)?
            .dangerous()
            .with_custom_certificate_verifier(ServerVerifier::new(Some(roots.into()), Vec::new()));
        let mut config = match self.identity.as_bytes() {
            [] => builder.with_no_client_auth(),
            pem => {
                // Discard the parser's errors, which can quote a line of the key.
                let chain = CertificateDer::pem_slice_iter(pem).collect::<Result<_, _>>().ok();
                let key = PrivateKeyDer::pem_slice_iter(pem).last().and_then(Result::ok);
                let not_pem = || invalid("the client certificate or its key is not PEM");
                let (chain, key) = chain.zip(key).ok_or_else(not_pem)?;
                builder.with_client_auth_cert(chain, key).map_err(invalid)?
            }
        };
        config.alpn_protocols = vec![b"http/1.1".into()];
        if is_whole {
            CONFIGS.insert(self.clone(), config.clone());
        }
        Ok(config)
    }

    fn own_roots(&self) -> Result<RootCertStore, FetchError> {
        let not_pem = || invalid("the CA certificate is not PEM");
        let mut roots = RootCertStore::empty();
        for certificate in CertificateDer::pem_slice_iter(self.authorities.as_bytes()) {
            roots.add(certificate.map_err(|_| not_pem())?).map_err(invalid)?;
        }
        if roots.is_empty() && !self.authorities.trim().is_empty() {
            return Err(not_pem());
        }
        Ok(roots)
    }
}

#[derive(Clone)]
pub struct SystemRoots {
    pub roots: Arc<RootCertStore>,
    /// Whether all roots were read. If not, they are not cached, and are read again for the next
    /// connection. A minimal container image has none, which is fine for plain HTTP.
    pub is_whole: bool,
}

impl SystemRoots {
    pub async fn get() -> Result<Self, FetchError> {
        static WHOLE: OnceLock<SystemRoots> = OnceLock::new();
        static READS: LazyLock<Calls<SystemRoots>> = LazyLock::new(|| Calls::new(Sharing::Current));
        if let Some(whole) = WHOLE.get() {
            return Ok(whole.clone());
        }
        let found = READS.make("roots", "roots", || Ok(Self::read())).await.map_err(failed)?;
        Ok(if found.is_whole { WHOLE.get_or_init(|| found).clone() } else { found })
    }

    /// Reads the roots from their files, which blocks.
    fn read() -> Self {
        let (found, mut roots) = (rustls_native_certs::load_native_certs(), RootCertStore::empty());
        roots.add_parsable_certificates(found.certs);
        // Transient errors, such as running out of descriptors. A missing or unreadable file is
        // permanent.
        let may_pass = |error: &rustls_native_certs::Error| {
            matches!(&error.kind, rustls_native_certs::ErrorKind::Io { inner, .. }
                if !matches!(inner.kind(), NotFound | PermissionDenied))
        };
        let is_whole = !roots.is_empty() && !found.errors.iter().any(may_pass);
        Self { roots: Arc::new(roots), is_whole }
    }
}

/// The contents and text of the file that an option such as `tls_ca_cert_file` names, if it is set.
struct Pem(Option<(Contents, String)>);

impl Pem {
    async fn read(path: Option<&str>) -> Result<Self, FetchError> {
        let Some(path) = path.map(std::path::Path::new) else { return Ok(Self(None)) };
        let unreadable =
            |cause: String| invalid(format!("cannot read {}: {cause}", shown_path(path)));
        let contents = files::read(path, MAX_FILE_BYTES).await;
        let contents = contents.map_err(|error| unreadable(error.to_string()))?;
        let text = text::decode(&contents.bytes)
            .map_err(|error| unreadable(format!("{error}; {}", pem::SAVE_AS_PEM)))?;
        Ok(Self(Some((contents, text.replace('\r', "\n")))))
    }

    /// Joins the file's text with the option's inline `text` and the value of its `_env_variable`.
    fn with(self, text: Option<&str>, variable: Option<&str>) -> Result<String, FetchError> {
        let mut parts = vec![text.map(str::to_owned)];
        if let Some((name, value)) = variable.and_then(|name| Some((name, std::env::var_os(name)?)))
        {
            let not_text = |_| invalid(format!("the environment variable {name} is not UTF-8"));
            parts.push(Some(value.into_string().map_err(not_text)?));
        }
        parts.push(self.0.map(|(_, text)| text));
        Ok(parts.into_iter().flatten().map(|part| part.replace("\\n", "\n") + "\n").collect())
    }
}
