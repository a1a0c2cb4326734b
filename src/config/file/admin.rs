//! Loads the `admin` section: the Admin API's keys, and where its objects are stored.

use super::loader::Loader;
use super::settings::{AdminSettings, EtcdClientTls, EtcdStoreSettings, StoreSettings};
use super::values::Address;
use crate::base::cache::Key;
use crate::base::secret::Secret;
use crate::store::{EtcdSettings, EtcdTls, StoreConfig, was_used};
use std::path::Path;

/// APISIX's former default admin and viewer keys, which its tutorials still show.
const PUBLISHED_KEYS: [&str; 2] =
    ["edd1c9f034335f136f87ad84b625c8f1", "4054f7cf07e344346cd3f287985e76a2"];

/// What a key of the Admin API may do. Each role may do all that the earlier ones may.
#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord)]
pub enum KeyRole {
    /// Reads everything but secrets.
    Viewer,
    /// Also revokes and flushes.
    Operator,
    /// Is trusted with every secret.
    Admin,
}

impl KeyRole {
    pub fn name(self) -> &'static str {
        match self {
            Self::Viewer => "viewer",
            Self::Operator => "operator",
            Self::Admin => "admin",
        }
    }
}

/// Who may use the Admin API. Keys are kept as digests, so that comparing them leaks no timing.
pub struct Access {
    pub keys: Vec<(Key, KeyRole)>,
    pub is_key_required: bool,
}

impl Loader<'_> {
    /// `None` if the Admin API is off.
    pub(super) fn access(&mut self, settings: &AdminSettings, address: &Address) -> Option<Access> {
        let mut read = |name, text: &Option<String>| {
            let given = self.document.has(&["admin", name]);
            let key = self.secret(&["admin", name], text.as_deref().or(given.then_some(""))?)?;
            let is_published = PUBLISHED_KEYS.contains(&key.as_str());
            if is_published && address.is_local() {
                let message = "everyone knows this key from APISIX's tutorials";
                self.warn(&["admin", name], message, "make one with `openssl rand -hex 32`");
            } else if is_published {
                self.error(
                    &["admin", name],
                    "everyone knows this key from APISIX's tutorials, and `admin.listen` is beyond loopback",
                    "make one with `openssl rand -hex 32`, or set `admin.listen: 127.0.0.1:9180`",
                );
            }
            Some(Key::of(&key))
        };
        let given = [
            ("key", &settings.key, KeyRole::Admin),
            ("operator_key", &settings.operator_key, KeyRole::Operator),
            ("viewer_key", &settings.viewer_key, KeyRole::Viewer),
        ];
        let is_key_required = settings.key_required.unwrap_or(true);
        let is_on = given.iter().any(|(_, text, _)| text.is_some()) || !is_key_required;
        let keys = given
            .into_iter()
            .filter_map(|(name, text, role)| Some((name, read(name, text)?, role)));
        let keys: Vec<_> = keys.collect();
        for (name, key, _) in &keys {
            let first = keys.iter().find(|(_, other, _)| other == key);
            if let Some((other, ..)) = first.filter(|(other, ..)| other != name) {
                let message = format!("`{name}` is the same as `{other}`");
                self.error(&["admin", name], message, "give each its own");
            }
        }
        if !is_key_required && !address.is_local() {
            self.error(
                &["admin", "key_required"],
                "without a key, the Admin API is served on loopback only",
                "set `admin.key` instead, or `admin.listen: 127.0.0.1:9180`",
            );
        }
        let keys = keys.into_iter().map(|(_, key, role)| (key, role)).collect();
        is_on.then_some(Access { keys, is_key_required })
    }

    pub(super) fn store(
        &mut self,
        given: Option<StoreSettings>,
        has_api: bool,
    ) -> Option<StoreConfig> {
        let StoreSettings { path, etcd } = given.unwrap_or_default();
        if self.document.has(&["admin", "store", "etcd"]) {
            if path.is_some() {
                let message = "`admin.store` has both `path` and `etcd`";
                self.error(&["admin", "store", "path"], message, "keep one of them");
            } else if etcd.is_none() && !self.diagnostics.has_errors() {
                self.error(&["admin", "store", "etcd"], "`etcd` is empty", "give it `endpoints`");
            }
            return self.etcd(etcd?).map(Box::new).map(StoreConfig::Etcd);
        }
        let usual = self.path.with_extension("redb");
        // Keep using an existing store when the API is off, or its stored access rules would
        // vanish.
        let is_used = has_api || self.document.has(&["admin", "store"]) || was_used(&usual);
        is_used.then(|| StoreConfig::File(path.map_or(usual, |path| self.folder.join(path))))
    }

    fn etcd(&mut self, settings: EtcdStoreSettings) -> Option<EtcdSettings> {
        let at = |key| ["admin", "store", "etcd", key];
        let EtcdStoreSettings { endpoints, prefix, user, password, tls, compact } = settings;
        let endpoints = endpoints.or(Vec::new(), |url| url.0);
        if endpoints.is_empty() {
            self.error(&at("endpoints"), "`endpoints` is empty", "list etcd's client URLs");
        } else if endpoints.iter().any(|url| !url.username().is_empty() || url.path() != "/") {
            let remedy = "write `https://HOST:PORT`, and use `user`, `password` and `prefix`";
            self.error(&at("endpoints"), "an endpoint has a user or a path", remedy);
        } else if tls.is_some() && endpoints.iter().any(|url| url.scheme() == "http") {
            let message = "`tls` is set, and an endpoint is plain `http`";
            self.error(&at("endpoints"), message, "start each with `https://`");
        }
        if user.is_some() != password.is_some() {
            self.error(&at("user"), "`user` and `password` go together", "set both or neither");
        }
        let login = user.zip(password).and_then(|(user, password)| {
            let password = Secret::new(self.secret(&at("password"), &password)?);
            Some((self.secret(&at("user"), &user)?, password))
        });
        let prefix = prefix.as_deref().unwrap_or("/ezauthz").trim_end_matches('/').to_owned();
        let tls = tls.map_or(Some(EtcdTls::default()), |tls| self.etcd_tls(&tls))?;
        Some(EtcdSettings { endpoints, prefix, login, tls, compacts: compact.unwrap_or(true) })
    }

    fn etcd_tls(&mut self, EtcdClientTls { ca, cert, key }: &EtcdClientTls) -> Option<EtcdTls> {
        let at = |key| ["admin", "store", "etcd", "tls", key];
        if cert.is_some() != key.is_some() {
            self.error(&at("cert"), "`cert` and `key` go together", "set both or neither");
            return None;
        }
        let mut read = |name, file: Option<&Path>| self.pem(&at(name), file?);
        let ca = read("ca", ca.as_deref());
        let identity =
            read("cert", cert.as_deref()).zip(read("key", key.as_deref()).map(Secret::new));
        Some(EtcdTls { ca, identity })
    }
}
