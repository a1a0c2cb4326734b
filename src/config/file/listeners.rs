//! Loads the addresses and TLS settings of the three listeners.

use super::loader::Loader;
use super::settings::{Settings, TlsSettings};
use super::tls::{Tls, TlsMaterial};
use super::values::Address;
use crate::base::format::setting_types::FromText;
use std::path::Path;
use std::sync::Arc;

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Role {
    /// Serves REST and `GetVariables` to any workload.
    Public,
    /// Serves only the proxy: its responses carry secrets that callers must not see.
    Authz,
    Admin,
}

impl Role {
    pub const ALL: [Self; 3] = [Self::Public, Self::Authz, Self::Admin];

    /// The path in the configuration file of this listener's setting `keys`.
    pub fn path<'a>(self, keys: &[&'a str]) -> Vec<&'a str> {
        let section = match self {
            Self::Public => None,
            Self::Authz => Some("authz"),
            Self::Admin => Some("admin"),
        };
        section.into_iter().chain(keys.iter().copied()).collect()
    }

    /// The dotted name of this listener's `listen` setting.
    pub fn key(self) -> String {
        self.path(&["listen"]).join(".")
    }
}

pub struct Listener {
    pub address: Address,
    pub tls: Option<Arc<Tls>>,
}

pub struct Listeners {
    public: Listener,
    authz: Listener,
    admin: Listener,
}

impl Listeners {
    pub fn get(&self, role: Role) -> &Listener {
        match role {
            Role::Public => &self.public,
            Role::Authz => &self.authz,
            Role::Admin => &self.admin,
        }
    }
}

impl Loader<'_> {
    pub(super) fn listeners(&mut self, settings: &Settings) -> Listeners {
        let [public, authz, admin] = Role::ALL.map(|role| self.listener(role, settings));
        let listeners = Listeners { public, authz, admin };
        for (one, other) in
            [(Role::Public, Role::Authz), (Role::Public, Role::Admin), (Role::Authz, Role::Admin)]
        {
            if collide(&listeners.get(one).address, &listeners.get(other).address) {
                let message = format!("`{}` and `{}` are one address", one.key(), other.key());
                self.error(&other.path(&["listen"]), message, "give each listener its own");
            }
        }
        listeners
    }

    fn listener(&mut self, role: Role, settings: &Settings) -> Listener {
        let port = self.environment.variables.get("PORT").filter(|port| !port.is_empty());
        let on_port = format!(":{}", port.map_or("3501", String::as_str));
        let (given, default, tls) = match role {
            Role::Public => (&settings.listen, &*on_port, &settings.tls),
            Role::Authz => (&settings.authz.listen, "127.0.0.1:9191", &settings.authz.tls),
            Role::Admin => (&settings.admin.listen, "127.0.0.1:9180", &settings.admin.tls),
        };
        let given = given.as_ref().map(|address| address.0.clone());
        let address = match given.map_or_else(|| Address::from_text(default), Ok) {
            Ok(Address::Unix(path)) => Address::Unix(self.folder.join(path)),
            Ok(address) => address,
            Err(_) => {
                self.error(
                    &[],
                    "the environment variable PORT is not a port",
                    "correct it, or set `listen`",
                );
                Address::Off
            }
        };
        if tls.is_none()
            && self.document.has(&role.path(&["tls"]))
            && !self.diagnostics.has_errors()
        {
            self.error(
                &role.path(&["tls"]),
                "`tls` is empty",
                "give `cert` and `key`, or remove it",
            );
        }
        Listener { address, tls: tls.as_ref().and_then(|tls| self.tls(role, tls)).map(Arc::new) }
    }

    fn tls(&mut self, role: Role, settings: &TlsSettings) -> Option<Tls> {
        let has = |key| self.document.has(&role.path(&["tls", key]));
        let path = |key| role.path(&["tls", key]);
        if has("allowed_clients") && settings.allowed_clients.0.is_empty() {
            self.error(
                &path("allowed_clients"),
                "`allowed_clients` is empty",
                "list the clients' SANs, or remove it",
            );
        } else if (has("allowed_clients") || has("client_ca")) && settings.client_ca.is_none() {
            self.error(
                &path("allowed_clients"),
                "clients cannot be verified without a CA",
                "set `client_ca`",
            );
        }
        let mut read = |key, file: &Path| self.pem(&path(key), file).map(String::into_bytes);
        let (cert, key) = (read("cert", &settings.cert), read("key", &settings.key));
        let client_ca = match &settings.client_ca {
            Some(file) => Some(read("client_ca", file)?),
            None => None,
        };
        let material = TlsMaterial {
            cert: cert?,
            key: key?,
            client_ca,
            allowed_clients: settings.allowed_clients.0.clone(),
        };
        Tls::new(material)
            .map_err(|(key, problem, remedy)| {
                self.error(&path(key), format!("`{key}` {problem}"), remedy)
            })
            .ok()
    }
}

pub(super) fn collide(one: &Address, other: &Address) -> bool {
    match (one, other) {
        (Address::Tcp(one), Address::Tcp(other)) => {
            let same_host =
                one.ip() == other.ip() || one.ip().is_unspecified() || other.ip().is_unspecified();
            same_host && one.port() == other.port() && one.port() != 0
        }
        (Address::Unix(one), Address::Unix(other)) => one == other,
        _ => false,
    }
}
