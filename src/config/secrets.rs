//! `secrets` and `vault`: where `$secret://` references are looked up.

use super::objects::{Id, Objects};
use crate::references::{Folder, is_reference};
use crate::secret::Secret;
use crate::services::vault::{Login, Vault};
use crate::yaml::{Part, Text};
use serde::Deserialize;
use serde::de::IgnoredAny;

#[derive(Deserialize)]
#[serde(deny_unknown_fields)]
struct SecretSettings {
    id: Text<Id>,
    uri: String,
    prefix: String,
    token: String,
    namespace: Option<String>,
    #[serde(default, rename = "desc")]
    _desc: IgnoredAny,
}

#[derive(Deserialize)]
#[serde(deny_unknown_fields)]
struct VaultSettings {
    host: String,
    token: String,
    prefix: Option<String>,
    namespace: Option<String>,
    #[serde(default, rename = "timeout")]
    _timeout: IgnoredAny,
}

impl Objects<'_> {
    pub(super) fn secret_stores(&mut self) {
        let stores = self.by_id("secrets", |objects, object| {
            let id = object.get("id");
            let Some(name) =
                id.as_ref().and_then(Part::text).and_then(|id| id.strip_prefix("vault/"))
            else {
                objects.found.push(object.error(
                    "id",
                    "this is not a Vault",
                    "only Vault is supported: write the id as `vault/NAME`",
                ));
                return None;
            };
            let SecretSettings { id, uri, prefix, token, namespace, .. } =
                object.decode(objects.found)?;
            Some((
                id.0.0,
                (name.to_owned(), objects.folder(object, [uri, token, prefix], namespace)),
            ))
        });
        self.resolver.vaults =
            stores.into_values().filter_map(|(name, folder)| Some((name, folder?))).collect();

        let Some(object) = self.root.get("vault").map(|vault| self.prepare(&vault)) else { return };
        if let Some(VaultSettings { host, token, prefix, namespace, .. }) =
            object.decode(self.found)
        {
            let prefix = prefix.unwrap_or_else(|| "kv/apisix".to_owned());
            self.resolver.default_vault =
                Some(self.folder(&object, [host, token, prefix], namespace));
        }
    }

    /// `None` if a setting refers to an environment variable that is not set.
    fn folder(
        &mut self,
        object: &Part,
        settings: [String; 3],
        namespace: Option<String>,
    ) -> Option<Folder> {
        let mut value = |text: String| {
            let value =
                if is_reference(&text) { self.resolver.env(&text) } else { Some(text.clone()) };
            if value.is_none() {
                let message = format!("`{text}` is not set, so nothing is read from this Vault");
                self.found.push(object.warning(
                    "token",
                    message,
                    "use `$env://`, and set the variable in the server's environment",
                ));
            }
            value.map(|value| value.trim().to_owned())
        };
        let [address, token, prefix] = settings.map(&mut value);
        let namespace = namespace.map_or(Some(None), |text| value(text).map(Some))?;
        let address = address?;
        if let Err(error) = crate::services::below(&address, []) {
            self.found.push(object.place().error("this Vault has no usable address", error.0));
        }
        Some(Folder {
            vault: Vault { address, namespace, login: Login::Token(Secret::new(token?)) },
            prefix: prefix?,
        })
    }
}
