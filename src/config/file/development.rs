//! Development issuers: those whose private key is a local file, which `ezauthz token` signs with.

use super::envoy::EnvoySettings;
use super::listeners::{Listeners, Role};
use super::loader::Loader;
use super::settings::Settings;
use super::values::Address;
use crate::base::format::setting_types::TextOr;
use crate::base::jose::key_pair::KeyPair;
use crate::token::{KeySet, Keys};
use std::path::{Path, PathBuf};
use std::sync::Arc;

pub const MAKE_A_KEY: &str =
    "make one with `openssl genpkey -algorithm EC -pkeyopt ec_paramgen_curve:P-256 -out FILE`";

/// What `ezauthz token` needs to sign a token that the server accepts.
pub struct DevelopmentIssuer {
    pub iss: String,
    pub audience: Option<String>,
    pub key_file: PathBuf,
}

impl Loader<'_> {
    /// The key set of the issuer `name`. A missing file gives an empty one, since the key is kept
    /// out of version control and test cases do not need it.
    pub(super) fn development_keys(&mut self, name: &str, file: &Path) -> Option<Arc<KeySet>> {
        let at = ["issuers", name, "development_key"];
        let is_missing = |error: std::io::Error| error.kind() == std::io::ErrorKind::NotFound;
        let keys = if self.files.bytes(&self.folder.join(file)).is_err_and(is_missing) {
            self.warn(&at, "the key's file is missing, so this issuer admits nobody", MAKE_A_KEY);
            Keys::parse(br#"{"keys": []}"#).ok()?
        } else {
            let Some(pair) = KeyPair::from_pem(&self.pem(&at, file)?) else {
                self.error(&at, "`development_key` holds no usable private key", MAKE_A_KEY);
                return None;
            };
            Keys::of(pair.public_key())
        };
        Some(Arc::new(KeySet::fixed(keys)))
    }

    /// The first development issuer. Refuses each that other machines could use unawares: whoever
    /// has a copy of the folder can sign any claims.
    pub(super) fn development_issuer(
        &mut self,
        settings: &Settings,
        listeners: &Listeners,
        envoy: Option<&EnvoySettings>,
    ) -> Option<DevelopmentIssuer> {
        let own = Role::ALL.map(|role| (role.key(), listeners.get(role).address.clone()));
        let envoys = envoy.into_iter().flat_map(EnvoySettings::listeners);
        let envoys = envoys.map(|(key, address)| (key.to_owned(), Address::Tcp(address)));
        let exposed = own.into_iter().chain(envoys).find(|(_, address)| !address.is_local());
        let mut first = None;
        for (name, issuer) in &settings.issuers {
            let TextOr::Map(issuer) = issuer else { continue };
            let Some(file) = &issuer.development_key else { continue };
            if let Some((key, _)) = exposed.as_ref().filter(|_| !issuer.allow_beyond_loopback) {
                self.error(
                    &["issuers", name, "development_key"],
                    format!("`{name}` is a development issuer, and `{key}` is beyond loopback"),
                    "replace it with a real issuer, listen on 127.0.0.1, or give it `allow_beyond_loopback: true`",
                );
            }
            let audiences = &issuer.audience.as_ref().unwrap_or(&settings.audience).0;
            first.get_or_insert(DevelopmentIssuer {
                iss: issuer.issuer.clone().unwrap_or_default(),
                audience: audiences.first().cloned(),
                key_file: self.folder.join(file),
            });
        }
        first
    }
}
