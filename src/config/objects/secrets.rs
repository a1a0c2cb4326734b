//! Compiles `secrets` and `vault`: the Vault servers that resolve `$secret://` references.

use super::compiler::{Id, ObjectCompiler};
use crate::base::format::setting_types::{Text, Unread, present};
use crate::base::format::yaml::Fragment;
use crate::base::secret::Secret;
use crate::clients::service;
use crate::clients::vault::{Credential, Login, Vault};
use crate::secrets::references::{self, VaultPrefix, env, is_env, is_reference};
use schemars::JsonSchema;
use serde::Deserialize;
use std::sync::Arc;

#[derive(Deserialize, JsonSchema)]
#[serde(deny_unknown_fields)]
pub struct SecretSettings {
    #[serde(rename = "id")]
    _id: Text<Id>,
    uri: String,
    prefix: String,
    #[serde(default, deserialize_with = "present")]
    token: Option<String>,
    namespace: Option<String>,
    #[serde(default, rename = "desc")]
    _desc: Unread,
}

#[derive(Deserialize, JsonSchema)]
#[serde(deny_unknown_fields)]
pub struct VaultSettings {
    host: String,
    #[serde(default, deserialize_with = "present")]
    token: Option<String>,
    prefix: Option<String>,
    namespace: Option<String>,
    #[serde(default, rename = "timeout")]
    _timeout: Unread,
}

impl ObjectCompiler<'_> {
    pub(super) fn secret_store(&mut self, object: &Fragment) -> Option<()> {
        let id = object.get("id");
        let Some(name) =
            id.as_ref().and_then(Fragment::text).and_then(|id| id.strip_prefix("vault/"))
        else {
            self.diagnostics.push(object.error(
                "id",
                "this is not a Vault",
                "only Vault is supported: write the id as `vault/NAME`",
            ));
            return None;
        };
        let SecretSettings { uri, prefix, token, namespace, .. } =
            object.decode(self.diagnostics)?;
        let folder = self.folder(object, [("uri", uri), ("prefix", prefix)], token, namespace)?;
        Arc::make_mut(&mut self.compiled.vaults).by_id.insert(name.to_owned(), folder);
        Some(())
    }

    pub fn default_vault(&mut self) {
        let Some(object) = self.file.root.get("vault").map(|vault| self.prepare(&vault)) else {
            return;
        };
        if let Some(VaultSettings { host, token, prefix, namespace, .. }) =
            object.decode(self.diagnostics)
        {
            let prefix = prefix.unwrap_or_else(|| "kv/apisix".to_owned());
            let folder =
                self.folder(&object, [("host", host), ("prefix", prefix)], token, namespace);
            Arc::make_mut(&mut self.compiled.vaults).default = Some(folder);
        }
    }

    /// Builds a Vault client and its path prefix. `None` if a setting refers to an unset
    /// environment variable.
    fn folder(
        &mut self,
        object: &Fragment,
        settings: [(&str, String); 2],
        token: Option<String>,
        namespace: Option<String>,
    ) -> Option<VaultPrefix> {
        references::check(object, self.diagnostics);
        let mut value = |(key, text): (&str, String)| {
            let value = if is_reference(&text) {
                env(&self.file.environment.variables, &text)
            } else {
                Some(text.clone())
            };
            if value.is_none() {
                let why = if is_env(&text) { "is not set" } else { "cannot be used here" };
                let message = format!("`{text}` {why}, so nothing is read from this Vault");
                self.diagnostics.push(object.warning(
                    key,
                    message,
                    "use `$env://`, and set the variable in the server's environment",
                ));
            }
            value.map(|value| value.trim().to_owned())
        };
        let [address, prefix] = settings.map(&mut value);
        let token = token.map(|text| value(("token", text)));
        let namespace =
            namespace.map_or(Some(None), |text| value(("namespace", text)).map(Some))?;
        let address = address?;
        if let Err(error) = service::join_url(&address, []) {
            self.diagnostics
                .push(object.location().error("this Vault has no usable address", error.0));
        }
        let login = match token {
            Some(token) => Login::Token(Credential::Given(Secret::new(token?))),
            None => Vault::login_for(&address),
        };
        Some(VaultPrefix { vault: Vault::new(&address, namespace, login), prefix: prefix? })
    }
}
