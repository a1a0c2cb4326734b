//! Loads `envoy.egress`, the forward proxy, and makes its default certificate authority.

use super::envoy::TrustedCa;
use super::loader::Loader;
use super::settings::{EgressSection, KeyPairSettings};
use crate::base::digest::Digest;
use crate::base::format::http_url;
use crate::base::redact::shown_path;
use crate::gateway::upstream::CertifiedKey;
use crate::gateway::upstream::egress::{Ca, EgressSettings, Hosts};
use std::io::Write;
use std::os::unix::fs::OpenOptionsExt;
use std::path::{Path, PathBuf};
use std::time::SystemTime;

pub const DEFAULT_CA_CERT: &str = "egress-ca.crt";
pub const DEFAULT_CA_KEY: &str = "egress-ca.key";

fn at<'a>(keys: &[&'a str]) -> Vec<&'a str> {
    [&["envoy", "egress"], keys].concat()
}

impl Loader<'_> {
    /// The proxy's settings, and the authorities of third parties. `None` while it is off.
    pub(super) fn egress(
        &mut self,
        section: EgressSection,
        is_fleet: bool,
    ) -> Option<(EgressSettings, TrustedCa)> {
        if section.listen.is_none() {
            self.error(
                &at(&[]),
                "the egress proxy has no `listen`",
                "set `listen: 127.0.0.1:3128` here",
            );
        }
        let listen = self.envoy_address(&at(&["listen"]), section.listen)?;
        for key in ["tls", "ca"].into_iter().filter(|key| self.document.has(&at(&[key]))) {
            if !["cert", "key"].iter().all(|field| self.document.has(&at(&[key, field]))) {
                self.error(
                    &at(&[key]),
                    format!("`{key}` needs `cert` and `key`"),
                    "name both PEM files",
                );
            }
        }
        let tls = section.tls.and_then(|files| self.egress_tls(files));
        if !listen.ip().to_canonical().is_loopback() && !self.document.has(&at(&["tls"])) {
            let message = "callers' tokens reach this address without TLS";
            self.warn(
                &at(&["listen"]),
                message,
                "set `envoy.egress.tls`, unless the network encrypts",
            );
        }
        let ports = section
            .ports
            .map_or(vec![443], |ports| ports.0.into_iter().map(|port| port.0.0).collect());
        if ports.is_empty() {
            self.error(
                &at(&["ports"]),
                "`ports` is empty",
                "list a port, or remove the key for 443",
            );
        }
        let trusted_ca = self.trusted_ca(&at(&["trusted_ca"]), section.trusted_ca);
        let settings = EgressSettings {
            listen,
            url: section.url.and_then(|url| self.egress_url(&url)),
            tls,
            ca: self.egress_ca(section.ca, is_fleet),
            trust: Digest::of_texts(&[&format!("{trusted_ca:?}")]),
            ports,
            tunnel: Hosts::new(section.tunnel.0.iter().map(|host| &host.0.0)),
        };
        Some((settings, trusted_ca))
    }

    fn egress_url(&mut self, text: &str) -> Option<String> {
        let url = http_url::parse(text).map(|url| (url.origin().ascii_serialization(), url));
        let origin = url.filter(|(origin, url)| url.as_str() == format!("{origin}/"));
        if origin.is_none() {
            let remedy = "write `http://HOST:PORT`, or `https://` with `tls`";
            self.error(&at(&["url"]), "`url` is not a proxy's URL", remedy);
        }
        origin.map(|(origin, _)| origin)
    }

    fn pem_pair(&mut self, key: &str, files: KeyPairSettings) -> Option<(String, String)> {
        let cert = self.pem(&at(&[key, "cert"]), &files.cert?);
        cert.zip(self.pem(&at(&[key, "key"]), &files.key?))
    }

    fn egress_tls(&mut self, files: KeyPairSettings) -> Option<CertifiedKey> {
        let (cert, key) = self.pem_pair("tls", files)?;
        let report = |(field, problem, remedy)| {
            self.error(&at(&["tls", field]), format!("`{field}` {problem}"), remedy);
        };
        CertifiedKey::read(&cert, &key).map_err(report).ok()
    }

    fn egress_ca(&mut self, given: Option<KeyPairSettings>, is_fleet: bool) -> Option<Ca> {
        if given.is_none() && is_fleet {
            let message = "nodes that share a store must share one authority";
            self.error(&at(&[]), message, "set `envoy.egress.ca` to the same files on each");
            return None;
        }
        let files = given.or_else(|| self.default_ca())?;
        let names = [files.cert.as_deref(), files.key.as_deref()].map(|file| file.map(shown_path));
        let (cert, key) = self.pem_pair("ca", files)?;
        let message = |field, problem| {
            let name = names.get(usize::from(field == "key")).cloned().flatten();
            format!("the authority's `{field}`, {}, {problem}", name.unwrap_or_default())
        };
        let report = |(field, problem, remedy)| {
            self.error(&at(&["ca", field]), message(field, problem), remedy)
        };
        let ca = Ca::read(&cert, &key, SystemTime::now()).map_err(report).ok()?;
        for (field, problem, remedy) in &ca.warnings {
            self.warn(&at(&["ca", field]), message(field, problem), remedy);
        }
        Some(ca)
    }

    /// The files beside the configuration. A server makes them if both are missing.
    fn default_ca(&mut self) -> Option<KeyPairSettings> {
        let [cert, key] = [DEFAULT_CA_CERT, DEFAULT_CA_KEY].map(PathBuf::from);
        let paths = [&cert, &key].map(|name| self.folder.join(name));
        if paths.iter().all(|path| path.symlink_metadata().is_err()) {
            if !self.environment.makes_files || self.diagnostics.has_errors() {
                return None;
            } else if let Err(error) = make_ca(&paths) {
                let message = format!("cannot make {DEFAULT_CA_KEY} beside this file: {error}");
                self.error(&at(&[]), message, "set `envoy.egress.ca`, as the egress guide shows");
                return None;
            }
        }
        Some(KeyPairSettings { cert: Some(cert), key: Some(key) })
    }
}

/// Writes both files or neither, and replaces nothing.
fn make_ca([cert_path, key_path]: &[PathBuf; 2]) -> std::io::Result<()> {
    let (cert, key) = Ca::generate(SystemTime::now()).map_err(std::io::Error::other)?;
    let create = |path: &Path, text: &str| {
        let mut file =
            std::fs::File::options().write(true).create_new(true).mode(0o600).open(path)?;
        let written = file.write_all(text.as_bytes()).and_then(|()| file.sync_all());
        written.inspect_err(|_| drop(std::fs::remove_file(path)))
    };
    create(key_path, key.expose())?;
    create(cert_path, &cert).inspect_err(|_| drop(std::fs::remove_file(key_path)))
}
