//! Resolves `$env://` and `$secret://` references in the settings of plugins and credentials.

mod syntax;
mod watch;

pub use syntax::{check, contains_reference, is_env, is_reference, resembles_reference};
pub use watch::{Derived, SecretCache};

use crate::base::diagnostic::{Diagnostics, Location};
use crate::base::format::json;
use crate::base::format::text::strip_prefix_in_any_case as after;
use crate::base::format::yaml::Fragment;
use crate::base::secret::Secret;
use crate::clients::vault::Vault;
use std::collections::HashMap;
use std::sync::Arc;
use syntax::{ENV, SECRET};
use watch::Watched;

/// Resolves `$env://NAME`, or `$env://NAME/field` for a variable that holds JSON. A blank value
/// counts as unset.
pub fn env(environment: &HashMap<String, String>, reference: &str) -> Option<String> {
    let mut keys = after(reference, ENV)?.split('/');
    let text = environment.get(keys.next()?)?;
    let text = match keys.clone().next() {
        None => text.clone(),
        Some(_) => {
            let json: serde_json::Value = serde_json::from_str(text).ok()?;
            let field = keys.try_fold(&json, |object, key| object.get(key));
            json::plain_text(field.filter(|field| !field.is_null())?)
        }
    };
    Some(text).filter(|text| !text.trim().is_empty())
}

/// A Vault server, and the path prefix of its secrets.
#[derive(Clone)]
pub struct VaultPrefix {
    pub vault: Vault,
    pub prefix: String,
}

#[derive(Clone, Default)]
pub struct Vaults {
    /// The Vaults in `secrets`, by id without the `vault/` prefix.
    pub by_id: HashMap<String, VaultPrefix>,
    /// The top-level `vault`, for jwt-auth's `vault: {}`. `Some(None)` if it is configured, but a
    /// setting has no value.
    #[expect(clippy::option_option, reason = "it may be absent, or unusable")]
    pub default: Option<Option<VaultPrefix>>,
}

/// Resolves references against the environment and the configured Vaults.
pub struct Resolver<'a> {
    pub environment: &'a HashMap<String, String>,
    pub vaults: Arc<Vaults>,
    pub store: &'a Arc<SecretCache>,
}

pub enum Resolved {
    Now(Fragment),
    Later(Pending),
}

/// Settings with references that are resolved at run time, since their values can change or vanish.
pub struct Pending {
    fragment: Fragment,
    references: Vec<PendingReference>,
    store: Arc<SecretCache>,
}

struct PendingReference {
    /// The reference, or if `added`, the name of the setting that the value is added as.
    text: String,
    added: bool,
    /// The watched secret and its field. `None` if the reference can never resolve.
    source: Option<(Arc<Watched>, String)>,
}

impl Resolver<'_> {
    pub fn resolve(&self, fragment: &Fragment, diagnostics: &mut Diagnostics) -> Resolved {
        check(fragment, diagnostics);
        let mut references = Vec::new();
        let fragment = fragment.map_text(|text, line| {
            if !is_reference(text) {
                return None;
            }
            let value = env(self.environment, text);
            if value.is_none() {
                let source =
                    self.source(text, &Location { line, ..fragment.location() }, diagnostics);
                references.push(PendingReference { text: text.to_owned(), added: false, source });
            }
            value
        });
        if references.is_empty() {
            Resolved::Now(fragment)
        } else {
            Resolved::Later(Pending { fragment, references, store: self.store.clone() })
        }
    }

    /// Adds to `settings` those of `fields` that the default Vault has at `path`. The first field
    /// is required, so Vault is polled often while it is missing.
    pub fn add_from_vault(
        &self,
        settings: Resolved,
        path: &str,
        fields: &[&str],
    ) -> Option<Resolved> {
        let watched =
            self.vaults.default.as_ref()?.as_ref().map(|vault| vault.watch(self.store, path));
        watched.iter().zip(fields).for_each(|(watched, field)| watched.want(field));
        let mut pending = match settings {
            Resolved::Now(fragment) => {
                Pending { fragment, references: Vec::new(), store: self.store.clone() }
            }
            Resolved::Later(pending) => pending,
        };
        let reference = |field: &&str| PendingReference {
            text: (*field).to_owned(),
            added: true,
            source: watched.clone().map(|watched| (watched, (*field).to_owned())),
        };
        pending.references.extend(fields.iter().map(reference));
        Some(Resolved::Later(pending))
    }

    fn source(
        &self,
        reference: &str,
        location: &Location,
        diagnostics: &mut Diagnostics,
    ) -> Option<(Arc<Watched>, String)> {
        let mut unresolved = |why: String, remedy| {
            diagnostics
                .push(location.warning(format!("{why}, so what uses it admits nobody"), remedy))
        };
        let Some(rest) = after(reference, SECRET) else {
            unresolved(format!("`{reference}` is not set"), "set it in the server's environment");
            return None;
        };
        let parts = rest.strip_prefix("vault/").and_then(|rest| rest.split_once('/'));
        let parts = parts.and_then(|(id, rest)| Some((id, rest.rsplit_once('/')?)));
        let Some((id, (path, field))) =
            parts.filter(|(_, (path, field))| !path.is_empty() && !field.is_empty())
        else {
            diagnostics.push(location.error(
                "this `$secret://` reference is not valid",
                "write `$secret://vault/ID/PATH/FIELD`",
            ));
            return None;
        };
        let Some(vault) = self.vaults.by_id.get(id) else {
            unresolved(
                format!("`secrets` has no usable `vault/{id}`"),
                "add it, with `uri`, `prefix` and `token`",
            );
            return None;
        };
        let watched = vault.watch(self.store, path);
        watched.want(field);
        Some((watched, field.to_owned()))
    }
}

impl VaultPrefix {
    fn watch(&self, store: &SecretCache, path: &str) -> Arc<Watched> {
        store.watch(&self.vault, format!("{}/{path}", self.prefix.trim_matches('/')))
    }
}

impl Pending {
    /// The settings with their references unresolved.
    pub fn unresolved(&self) -> &Fragment {
        &self.fragment
    }

    /// The settings with the references' current values. Fails with a reference that has none.
    pub fn current(&self) -> Result<Fragment, &str> {
        // Read each secret once, so that all its fields come from the same version.
        let mut versions = HashMap::new();
        for (watched, _) in self.references.iter().filter_map(|reference| reference.source.as_ref())
        {
            versions.entry(Arc::as_ptr(watched)).or_insert_with(|| watched.fields());
        }
        let value = |reference: &PendingReference| -> Option<Secret> {
            let stored = || {
                let (watched, field) = reference.source.as_ref()?;
                versions.get(&Arc::as_ptr(watched))?.get(field).cloned()
            };
            self.store
                .assumed(&reference.text)
                .or_else(stored)
                .filter(|value| !value.expose().trim().is_empty())
        };
        let mut values = HashMap::new();
        for reference in self.references.iter().filter(|reference| !reference.added) {
            values
                .insert(reference.text.as_str(), value(reference).ok_or(reference.text.as_str())?);
        }
        let fragment = self
            .fragment
            .map_text(|text, _| values.get(text).map(|value| value.expose().to_string()));
        let added = self
            .references
            .iter()
            .filter(|reference| reference.added)
            .filter_map(|reference| Some((&reference.text, value(reference)?)));
        Ok(added.fold(fragment, |fragment, (key, value)| fragment.with(key, value.expose())))
    }
}
