//! The file of certificate authorities that the program trusts.
//!
//! Most clients trust only that file once a variable names it. Some hosts pass through the proxy
//! unopened, or are reached directly, so the file also has every root that was trusted before.

use crate::base::format::text::decode;
use crate::base::jose::pem;
use anyhow::{Context, Result, ensure};
use rustls::pki_types::CertificateDer;
use rustls::pki_types::pem::PemObject;
use std::collections::{BTreeSet, HashSet};
use std::fs::Permissions;
use std::io::Write;
use std::os::unix::fs::PermissionsExt;
use std::path::{Path, PathBuf};
use tempfile::TempPath;

/// The variables through which clients find their trusted roots.
pub const VARIABLES: [&str; 14] = [
    // OpenSSL, and so Python's `ssl` and Ruby; also httpx, Go and rustls-native-certs.
    "SSL_CERT_FILE",
    "AWS_CA_BUNDLE",
    "CARGO_HTTP_CAINFO",
    "CLOUDSDK_CORE_CUSTOM_CA_CERTS_FILE",
    "CURL_CA_BUNDLE",
    "DENO_CERT",
    "GIT_SSL_CAINFO",
    "GRPC_DEFAULT_SSL_ROOTS_FILE_PATH",
    "HTTPLIB2_CA_CERTS",
    "NIX_SSL_CERT_FILE",
    "NODE_EXTRA_CA_CERTS",
    "npm_config_cafile",
    "PIP_CERT",
    "REQUESTS_CA_BUNDLE",
];
const MAX_FILE_BYTES: u64 = 8 << 20;
/// The public roots of macOS and the BSDs.
const BSD_ROOTS: &str = "/etc/ssl/cert.pem";
/// Linux keeps this folder in memory, and a container can write to it even with a read-only root.
const SHARED_MEMORY: &str = "/dev/shm";

type Certificate = CertificateDer<'static>;

pub struct Bundle(Vec<Certificate>);

impl Bundle {
    pub fn gather(egress_ca: &str) -> Result<Self> {
        let mut all = certificates_in(egress_ca);
        ensure!(!all.is_empty(), "the server's egress CA is not a PEM certificate");
        // This follows `SSL_CERT_FILE` and `SSL_CERT_DIR`, and then skips the system's own roots.
        all.extend(rustls_native_certs::load_native_certs().certs);
        if ["SSL_CERT_FILE", "SSL_CERT_DIR"].iter().any(|name| std::env::var_os(name).is_some()) {
            for folder in openssl_probe::candidate_cert_dirs() {
                all.extend(rustls_native_certs::load_certs_from_paths(None, Some(folder)).certs);
            }
            all.extend(read(Path::new(BSD_ROOTS)).unwrap_or_default());
        }
        let is_ours =
            |name: &std::ffi::OsStr| VARIABLES.iter().any(|it| name.eq_ignore_ascii_case(it));
        let named = std::env::vars_os().filter(|(name, path)| is_ours(name) && !path.is_empty());
        for path in named.map(|(_, path)| PathBuf::from(path)).collect::<BTreeSet<_>>() {
            match read(&path) {
                Ok(certificates) => all.extend(certificates),
                Err(error) => eprintln!(
                    "warning: the program will not trust the certificates in {}: {error}",
                    path.display()
                ),
            }
        }
        // One damaged certificate would make OpenSSL refuse the whole file.
        let mut seen = HashSet::new();
        all.retain(|one| is_certificate(one) && seen.insert(one.to_vec()));
        Ok(Self(all))
    }

    pub fn roots(&self) -> rustls::RootCertStore {
        let mut roots = rustls::RootCertStore::empty();
        roots.add_parsable_certificates(self.0.iter().cloned());
        roots
    }

    /// Writes the file, which is removed when the result is dropped.
    ///
    /// An unnamed file would not do. Python closes inherited descriptors when it starts a child, and
    /// the forwarder's own descriptors in `/proc` are private, like its memory.
    pub fn write(&self) -> Result<TempPath> {
        let has_choice = std::env::var_os("TMPDIR").is_some_and(|folder| !folder.is_empty());
        let written = if has_choice {
            self.write_in(&std::env::temp_dir())
        } else {
            self.write_in(Path::new(SHARED_MEMORY)).or_else(|_| self.write_in(Path::new("/tmp")))
        };
        written.context("cannot write the CA bundle; set TMPDIR to a writable folder")
    }

    fn write_in(&self, folder: &Path) -> std::io::Result<TempPath> {
        let mut file =
            tempfile::Builder::new().prefix("ezauthz-ca-").suffix(".pem").tempfile_in(folder)?;
        let text: String = self.0.iter().map(|one| pem::encode("CERTIFICATE", one)).collect();
        file.write_all(text.as_bytes())?;
        // Certificates are public, and the program may switch to another user.
        file.as_file().set_permissions(Permissions::from_mode(0o444))?;
        Ok(file.into_temp_path())
    }
}

/// The certificates in a file or, as Python's requests allows, in a folder.
fn read(path: &Path) -> Result<Vec<Certificate>> {
    let found = path.metadata()?;
    if found.is_dir() {
        return Ok(rustls_native_certs::load_certs_from_paths(None, Some(path)).certs);
    }
    ensure!(found.is_file(), "it is not a file");
    ensure!(found.len() <= MAX_FILE_BYTES, "it is larger than {} MiB", MAX_FILE_BYTES >> 20);
    let bytes = std::fs::read(path)?;
    // The comments between a bundle's certificates may be in any encoding.
    let text = decode(&bytes).unwrap_or_else(|_| String::from_utf8_lossy(&bytes).into_owned());
    let certificates = certificates_in(&text);
    ensure!(!certificates.is_empty(), "it has no PEM certificate");
    Ok(certificates)
}

/// Skips everything else, such as a private key in the same file.
fn certificates_in(text: &str) -> Vec<Certificate> {
    Certificate::pem_slice_iter(text.as_bytes()).flatten().filter(is_certificate).collect()
}

fn is_certificate(der: &Certificate) -> bool {
    x509_parser::parse_x509_certificate(der).is_ok()
}
