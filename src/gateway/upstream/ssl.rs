//! `ssls`: the certificates that a managed Envoy presents, and the hosts that need a client's.

use super::certificate::{self, Certificates};
use crate::base::diagnostic::Diagnostics;
use crate::base::digest::Digest;
use crate::base::format::setting_types::{FromText, OneOrMany, Text, Unread};
use crate::base::format::yaml::Fragment;
use crate::model::refusal::{Reason, Refusal};
use crate::model::request::Http;
use crate::model::request::managed;
use crate::policy::variables::HostPattern;
use crate::secrets::references::Resolver;
use http::StatusCode;
use imbl::OrdMap;
use schemars::JsonSchema;
use serde::Deserialize;
use std::ops::RangeInclusive;
use std::sync::Arc;

#[derive(Default, Deserialize, JsonSchema)]
#[serde(default, deny_unknown_fields)]
pub struct SslSettings {
    r#type: Purpose,
    #[serde(alias = "snis")]
    #[schemars(extend("alias" = "snis"))]
    sni: OneOrMany<Text<ServerName>>,
    client: Option<ClientSettings>,
    #[schemars(range(max = 1))]
    status: Option<u8>,
    ssl_protocols: OneOrMany<Text<TlsVersion>>,
    #[serde(rename = "cert")]
    _cert: Unread,
    #[serde(rename = "key")]
    _key: Unread,
    #[serde(rename = "certs")]
    _certs: Unread,
    #[serde(rename = "keys")]
    _keys: Unread,
    #[serde(rename = "id")]
    _id: Unread,
    #[serde(rename = "desc")]
    _desc: Unread,
    #[serde(rename = "labels")]
    _labels: Unread,
    // APISIX's dashboard stores these copies of the certificate's dates.
    #[serde(rename = "validity_start")]
    _validity_start: Unread,
    #[serde(rename = "validity_end")]
    _validity_end: Unread,
}

#[derive(Default, PartialEq, Eq, Deserialize, JsonSchema)]
#[serde(rename_all = "lowercase")]
enum Purpose {
    #[default]
    Server,
    /// For an upstream's `client_cert_id`.
    Client,
}

#[derive(Deserialize, JsonSchema)]
#[serde(deny_unknown_fields)]
struct ClientSettings {
    depth: Option<u8>,
    #[serde(rename = "ca")]
    _ca: Unread,
    #[serde(default, rename = "skip_mtls_uri_regex")]
    _skip_mtls_uri_regex: Unread,
}

struct ServerName(HostPattern);

impl FromText for ServerName {
    fn from_text(text: &str) -> Result<Self, &'static str> {
        HostPattern::or_any(text).map(Self)
    }
}

#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord)]
pub enum TlsVersion {
    V1_1,
    V1_2,
    V1_3,
}

impl FromText for TlsVersion {
    fn from_text(text: &str) -> Result<Self, &'static str> {
        match &*text.to_ascii_lowercase() {
            "tlsv1.1" => Ok(Self::V1_1),
            "tlsv1.2" => Ok(Self::V1_2),
            "tlsv1.3" => Ok(Self::V1_3),
            _ => Err("use `TLSv1.1`, `TLSv1.2` or `TLSv1.3`"),
        }
    }
}

pub struct Ssl {
    pub id: Arc<str>,
    /// A digest of all its settings.
    pub(super) digest: Digest,
    pub is_enabled: bool,
    /// Empty for a certificate that Envoy presents to upstreams.
    pub hosts: Vec<HostPattern>,
    pub certificates: Arc<Certificates>,
    pub client_ca: Option<ClientCa>,
    pub versions: RangeInclusive<TlsVersion>,
}

/// The authorities that must have signed a client's certificate.
pub struct ClientCa {
    pub pem: String,
    /// The most intermediate certificates.
    pub depth: u8,
    /// What Envoy tells each Check on a connection that it verified so. It changes with the CA.
    pub mark: String,
}

impl Ssl {
    /// `None` only after reporting an error.
    pub fn load(
        object: &Fragment,
        id: Arc<str>,
        resolver: &Resolver<'_>,
        diagnostics: &mut Diagnostics,
    ) -> Option<Self> {
        let fields = &[("cert", "key"), ("certs", "keys")];
        let certificates = Certificates::load(object, fields, resolver, diagnostics);
        let settings: SslSettings = object.decode(diagnostics)?;
        let is_server = settings.r#type == Purpose::Server;
        let hosts = settings.sni.or(Vec::new(), |name| name.0.0);
        let problem = if is_server && hosts.is_empty() {
            Some(("snis", "this certificate has no `sni`", "list its hosts in `snis`"))
        } else if settings.client.is_none() && object.has("client") {
            Some(("client", "`client` is empty", "give it `ca`, or remove it"))
        } else {
            let is_wrong = settings.status.is_some_and(|status| status > 1);
            is_wrong.then_some(("status", "`status` is not valid", "use 1 for on, or 0 for off"))
        };
        if let Some((key, message, remedy)) = problem {
            diagnostics.push(object.error(key, message, remedy));
            return None;
        }
        let mut client_ca = None;
        if let Some((client, written)) = settings.client.zip(object.get("client")) {
            let pem = certificate::authorities(&written.get("ca")?, resolver, diagnostics)?;
            let depth = client.depth.unwrap_or(1);
            let mark = Digest::of_texts(&[&id, &pem, &depth.to_string()]).to_string();
            client_ca = Some(ClientCa { pem, depth, mark });
        }
        let versions = || settings.ssl_protocols.0.iter().map(|version| version.0);
        Some(Self {
            id,
            digest: Digest::of_texts(&[&object.to_json().to_string()]),
            is_enabled: settings.status != Some(0),
            hosts: if is_server { hosts } else { Vec::new() },
            certificates: Arc::new(certificates?),
            client_ca,
            versions: versions().min().unwrap_or(TlsVersion::V1_2)
                ..=versions().max().unwrap_or(TlsVersion::V1_3),
        })
    }
}

/// All `ssls` objects. Cheap to clone.
#[derive(Clone, Default)]
pub struct Ssls {
    by_id: OrdMap<Arc<str>, Arc<Ssl>>,
    /// The enabled server certificates, by each of their host patterns.
    by_host: OrdMap<String, Arc<Ssl>>,
    /// The hosts of the objects that ask for client certificates and do not compile on this node.
    closed: OrdMap<Arc<str>, Vec<HostPattern>>,
}

impl Ssls {
    /// Fails with a host that another object has, and that object's id.
    pub fn add(&mut self, ssl: Ssl) -> Result<(), (String, Arc<str>)> {
        let ssl = Arc::new(ssl);
        let hosts = || ssl.hosts.iter().map(HostPattern::text).filter(|_| ssl.is_enabled);
        if let Some((host, other)) = hosts().find_map(|host| self.by_host.get_key_value(host)) {
            return Err((host.clone(), other.id.clone()));
        }
        self.by_host.extend(hosts().map(|host| (host.to_owned(), ssl.clone())));
        self.by_id.insert(ssl.id.clone(), ssl);
        Ok(())
    }

    pub fn remove(&mut self, id: &str) {
        self.closed.remove(id);
        let Some(ssl) = self.by_id.remove(id).filter(|ssl| ssl.is_enabled) else { return };
        ssl.hosts.iter().for_each(|host| drop(self.by_host.remove(host.text())));
    }

    /// Refuses the hosts of a broken object that has `client`, or all hosts if it names none.
    pub fn close(&mut self, id: Arc<str>, object: &Fragment) {
        if object.is_map() && !object.has("client") {
            return;
        }
        let named = ["sni", "snis"].into_iter().filter_map(|key| object.get(key));
        let hosts = named.flat_map(|list| list.texts()).map(|text| HostPattern::or_any(&text).ok());
        let hosts = hosts.collect::<Option<Vec<_>>>().filter(|hosts| !hosts.is_empty());
        let hosts = hosts.unwrap_or_else(|| Vec::from_iter(HostPattern::or_any("*")));
        self.closed.entry(id).or_default().extend(hosts);
    }

    pub fn get(&self, id: &str) -> Option<&Ssl> {
        self.by_id.get(id).map(|ssl| &**ssl).filter(|ssl| ssl.is_enabled)
    }

    /// The enabled server certificates, by id.
    pub fn servers(&self) -> impl Iterator<Item = &Ssl> {
        self.by_id.values().map(|ssl| &**ssl).filter(|ssl| ssl.is_enabled && !ssl.hosts.is_empty())
    }

    /// The CA that clients of `host` need. As Envoy does with an SNI, this takes the object that
    /// names the host exactly, or else the one with the longest wildcard.
    pub fn client_ca(&self, host: &str) -> Option<&ClientCa> {
        if self.by_host.is_empty() {
            return None;
        }
        let suffixes = host.match_indices('.').filter_map(|(at, _)| host.get(at..)).chain([""]);
        let mut wildcards = suffixes.filter_map(|suffix| self.by_host.get(&format!("*{suffix}")));
        self.by_host.get(host).or_else(|| wildcards.next())?.client_ca.as_ref()
    }

    /// Refuses a request unless its connection was verified for its host. A client picks its SNI
    /// and its `Host` apart, so Envoy's handshake alone proves nothing about the host.
    pub fn screen(&self, http: &mut Http) -> Result<(), Refusal> {
        let has_host = |hosts: &[HostPattern]| hosts.iter().any(|host| host.matches(&http.host));
        if let Some((id, _)) = self.closed.iter().find(|(_, hosts)| has_host(hosts)) {
            return Err(Refusal::unfit(format!("ssls/{id}")));
        }
        let Some(needed) = self.client_ca(&http.host) else {
            // Another host's CA must not give the caller an identity here.
            http.sent.source.principal.clear();
            return Ok(());
        };
        if http.sent.marked(managed::CLIENT_CA) == Some(&needed.mark) {
            return Ok(());
        }
        let refusal = Reason::CertificateDenied.because("the host needs a client certificate");
        let detail = "the host has `client.ca` in `ssls`, and this connection was not verified for it; connect to `envoy.tls_listen` with the host as SNI";
        // A browser that reused another host's connection retries a 421 on a new one.
        let status = if http.is_https() { StatusCode::MISDIRECTED_REQUEST } else { refusal.status };
        Err(Refusal { status, ..refusal.detail(detail) })
    }
}
