//! Loads the `envoy` section, which makes ezauthz configure Envoy.

use super::listeners::{Listeners, Role, collide};
use super::loader::Loader;
use super::settings::EnvoySection;
use super::values::Address;
use crate::base::format::setting_types::Text;
use crate::gateway::upstream::egress::EgressSettings;
use std::net::SocketAddr;
use std::path::PathBuf;
use std::sync::Arc;

const DEFAULT_BODY_BYTES: usize = 1 << 20;
/// Leaves room for the headers in a Check, which may have 16 MiB.
pub const MAX_BODY_BYTES: usize = 15 << 20;
/// Where most Linux systems and Envoy's images keep their authorities.
const USUAL_CA_FILE: &str = "/etc/ssl/certs/ca-certificates.crt";

pub struct EnvoySettings {
    pub listen: Option<SocketAddr>,
    pub tls_listen: Option<SocketAddr>,
    /// The port that `redirect` sends clients to for HTTPS.
    pub https_port: u16,
    pub trusted_ca: TrustedCa,
    /// The most of a request's body that a Check gets, unless a plugin's settings name more.
    pub max_body_bytes: usize,
    /// The egress proxy, and the authorities that may sign a third party's certificate.
    pub egress: Option<(Arc<EgressSettings>, TrustedCa)>,
}

/// The authorities that may sign an upstream's certificate.
#[derive(Debug)]
pub enum TrustedCa {
    Pem(String),
    /// The system's bundle. Envoy reads it itself, since it is too large to send with each cluster.
    File(PathBuf),
}

impl EnvoySettings {
    /// The listeners that are on, each with the name of its setting.
    pub fn listeners(&self) -> impl Iterator<Item = (&'static str, SocketAddr)> + use<> {
        let egress = self.egress.as_ref().map(|(egress, _)| egress.listen);
        let all = [
            ("envoy.listen", self.listen),
            ("envoy.tls_listen", self.tls_listen),
            ("envoy.egress.listen", egress),
        ];
        all.into_iter().filter_map(|(key, address)| Some((key, address?)))
    }
}

impl Loader<'_> {
    /// `is_fleet` says that other nodes share the store.
    pub(super) fn envoy(
        &mut self,
        section: EnvoySection,
        listeners: &Listeners,
        is_fleet: bool,
    ) -> EnvoySettings {
        let listen = self.envoy_address(&["envoy", "listen"], section.listen);
        let tls_listen = self.envoy_address(&["envoy", "tls_listen"], section.tls_listen);
        let max_body_bytes = section.max_body_bytes.unwrap_or(DEFAULT_BODY_BYTES);
        if !(1..=MAX_BODY_BYTES).contains(&max_body_bytes) {
            let message = "`max_body_bytes` is out of range";
            self.error(&["envoy", "max_body_bytes"], message, "give 1 to 15728640");
        }
        let https_port = section.https_port.map(u16::from).or(tls_listen.map(|it| it.port()));
        let settings = EnvoySettings {
            listen,
            tls_listen,
            https_port: https_port.filter(|port| *port > 0).unwrap_or(443),
            trusted_ca: self.trusted_ca(&["envoy", "trusted_ca"], section.trusted_ca),
            egress: section
                .egress
                .and_then(|egress| self.egress(egress, is_fleet))
                .map(|(egress, trusted_ca)| (Arc::new(egress), trusted_ca)),
            max_body_bytes,
        };
        self.check_envoy_listeners(&settings, listeners);
        settings
    }

    pub(super) fn envoy_address(
        &mut self,
        at: &[&str],
        given: Option<Text<Address>>,
    ) -> Option<SocketAddr> {
        match given?.0 {
            Address::Tcp(address) => return Some(address),
            Address::Off => {}
            Address::Unix(_) => {
                self.error(at, "Envoy listens only on TCP", "write `HOST:PORT`");
            }
        }
        None
    }

    pub(super) fn trusted_ca(&mut self, at: &[&str], file: Option<PathBuf>) -> TrustedCa {
        let Some(file) = file else {
            if self.document.has(at) {
                self.error(at, "`trusted_ca` is empty", "name a PEM file, or remove the key");
            }
            let system = openssl_probe::probe().cert_file;
            let system = system.and_then(|file| std::path::absolute(file).ok());
            return TrustedCa::File(system.unwrap_or(USUAL_CA_FILE.into()));
        };
        let text = self.pem(at, &file);
        let clean = text.as_deref().and_then(crate::gateway::upstream::clean_certificates);
        if text.is_some() && clean.is_none() {
            self.error(at, "`trusted_ca` holds no certificate", "give a PEM file");
        }
        TrustedCa::Pem(clean.unwrap_or_default())
    }

    fn check_envoy_listeners(&mut self, settings: &EnvoySettings, listeners: &Listeners) {
        let own = Role::ALL.map(|role| (role.key(), listeners.get(role).address.clone()));
        let mut taken = Vec::from(own);
        for (key, address) in settings.listeners() {
            let address = Address::Tcp(address);
            if let Some((other, _)) = taken.iter().find(|(_, other)| collide(other, &address)) {
                let message = format!("`{other}` and `{key}` are one address");
                self.error(
                    &key.split('.').collect::<Vec<_>>(),
                    message,
                    "give each listener its own",
                );
            }
            taken.push((key.to_owned(), address));
        }
        if settings.listeners().next().is_none() && !self.diagnostics.has_errors() {
            self.warn(&["envoy"], "Envoy has no listener", "set `listen: 127.0.0.1:9080` here");
        }
        let is_guarded = listeners.get(Role::Authz).address.is_local()
            || self.document.has(&["authz", "tls", "allowed_clients"]);
        if !is_guarded {
            self.error(
                &["authz", "listen"],
                "with `envoy`, this address gives out Envoy's configuration, which holds private keys",
                "set `authz.tls.allowed_clients`, or listen on loopback; `allow_any_client` is not enough",
            );
        }
    }
}
