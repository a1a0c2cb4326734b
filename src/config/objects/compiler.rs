//! The state of compiling objects, and the steps that all collections share: finding the file's
//! objects, preparing one, recording its dependencies, and removing it again.

use super::broken::BrokenItem;
use super::compiled::{CompiledObjects, collision_id, in_order};
use super::dependencies::{Dependency, IndexEntries};
use crate::base::diagnostic::{Diagnostics, Location};
use crate::base::format::setting_types::FromText;
use crate::base::format::yaml::Fragment;
use crate::config::file::File;
use crate::config::file::settings::PROXY_LISTS;
use crate::gateway::chain::Load;
use crate::gateway::chain::PluginSet;
use crate::gateway::plugins::cors::{Cors, NamedOrigins};
use crate::gateway::plugins::limit::QuotaHeaders;
use crate::secrets::references::Resolver;
use crate::store::{CREDENTIALS, Collection, Key};
use std::collections::{BTreeSet, HashMap, HashSet};
use std::sync::Arc;

pub const PROXY_FIELDS: [&str; 4] = ["upstream", "upstream_id", "enable_websocket", "timeout"];
const LUA_FIELDS: [&str; 3] = ["filter_func", "script", "script_id"];
/// Timestamp fields that the Admin API adds, and that exported objects therefore have.
pub const TIMES: [&str; 2] = ["create_time", "update_time"];

/// An object's id. A numeric id is kept as text.
pub struct Id(pub Arc<str>);

impl FromText for Id {
    fn from_text(text: &str) -> Result<Self, &'static str> {
        let is_usable = (1..=256).contains(&text.len()) && !text.contains(char::is_control);
        is_usable.then(|| Self(text.into())).ok_or("write a name or a number")
    }
}

/// An uncompiled object, from the file or the store.
#[derive(Clone)]
pub struct RawObject {
    /// The 1-based position in the file's list. Stored objects sort after the file's, by id.
    pub position: usize,
    pub fragment: Fragment,
}

impl RawObject {
    pub const STORED: usize = usize::MAX;

    pub fn is_stored(&self) -> bool {
        self.position == Self::STORED
    }
}

/// Compiles objects into a [`CompiledObjects`], and removes them from it.
pub struct ObjectCompiler<'a> {
    pub file: &'a File,
    pub compiled: &'a mut CompiledObjects,
    pub diagnostics: &'a mut Diagnostics,
    /// The index entries and dependencies of the object being added.
    pub index_entries: IndexEntries,
    /// Interned labels, so that a hundred thousand consumers take little memory.
    pub texts: HashSet<Arc<str>>,
    /// Whether to keep the dependency index, which only later edits need.
    pub is_editable: bool,
    /// Whether an object with errors fails closed. Its errors then go to `compiled.broken`, not `diagnostics`.
    pub fails_closed: bool,
    /// A broken dependency of the object being added, if it has one.
    pub blocker: Option<BrokenItem>,
    /// The stored objects whose ids collide with an object in the file.
    pub id_collisions: HashSet<Key>,
    pub added: HashSet<Key>,
    /// The proxy-only settings that were ignored, and where the first of them is.
    ignored: BTreeSet<String>,
    first_ignored: Option<Location>,
}

impl<'a> ObjectCompiler<'a> {
    pub fn new(
        file: &'a File,
        compiled: &'a mut CompiledObjects,
        diagnostics: &'a mut Diagnostics,
        is_editable: bool,
    ) -> Self {
        let (index_entries, texts, blocker, id_collisions, added, ignored, first_ignored) =
            Default::default();
        // If the file already has an error, nothing will be served, so report all errors directly.
        let fails_closed = is_editable && !diagnostics.has_errors();
        Self {
            file,
            compiled,
            diagnostics,
            index_entries,
            texts,
            is_editable,
            fails_closed,
            blocker,
            id_collisions,
            added,
            ignored,
            first_ignored,
        }
    }

    pub fn remove(&mut self, key: &Key) {
        self.compiled.broken.remove(&BrokenItem::Object(key.clone()));
        self.take_out(key);
    }

    /// Removes a compiled object from every index, and returns the index entries that it had.
    pub(super) fn take_out(&mut self, key: &Key) -> Arc<IndexEntries> {
        let (compiled, id) = (&mut *self.compiled, &*key.id);
        let index_entries = compiled.dependencies.remove(key);
        match key.collection {
            Collection::Secrets => {
                Arc::make_mut(&mut compiled.vaults)
                    .by_id
                    .remove(id.strip_prefix("vault/").unwrap_or(id));
            }
            Collection::PluginMetadata if id == QuotaHeaders::ID => {
                Arc::make_mut(&mut compiled.deps).extensions.remove::<Arc<QuotaHeaders>>();
            }
            Collection::GlobalRules => {
                compiled.global_rules.remove(id);
                compiled.global = PluginSet::all_of(in_order(&compiled.global_rules));
            }
            Collection::PluginMetadata if id == Cors::NAME => {
                Arc::make_mut(&mut compiled.deps).extensions.remove::<Arc<NamedOrigins>>();
            }
            Collection::Upstreams => drop(compiled.upstreams.remove(id)),
            Collection::Ssls => compiled.ssls.remove(id),
            Collection::Services => drop(compiled.services.remove(id)),
            Collection::PluginConfigs => drop(compiled.plugin_configs.remove(id)),
            Collection::Routes => {
                compiled.routes.remove(id);
                compiled.routes.remove(&collision_id(id));
            }
            Collection::ConsumerGroups => compiled.consumer_plugins.remove_group(id),
            Collection::Consumers | Collection::Credentials => {
                compiled.consumers.remove(id, &index_entries.credentials);
                compiled.consumer_plugins.remove(id);
            }
            _ => {}
        }
        index_entries
    }

    pub fn resolver(&self) -> Resolver<'a> {
        let environment = &self.file.environment;
        Resolver {
            environment: &environment.variables,
            vaults: self.compiled.vaults.clone(),
            store: &environment.secrets,
        }
    }

    pub fn depend_on(&mut self, dependency: Dependency) {
        self.block_if_broken(&dependency);
        if !self.index_entries.dependencies.contains(&dependency) {
            self.index_entries.dependencies.push(dependency);
        }
    }

    /// Sets `blocker` if this dependency of the object being added is broken.
    fn block_if_broken(&mut self, dependency: &Dependency) {
        let item = match dependency {
            Dependency::Policies => BrokenItem::Policies,
            Dependency::Object(key)
                if key.collection < Collection::Routes
                    && !self.file.ignores_list(key.collection.name()) =>
            {
                BrokenItem::Object(key.clone())
            }
            // These already fail closed: references to a missing Vault have no value, and groups
            // are looked up on each request.
            _ => return,
        };
        if self.compiled.broken.has(&item) {
            self.blocker = Some(item);
        }
    }

    pub(super) fn ignore(&mut self, fragment: &Fragment) {
        if !self.ignored.contains(fragment.key()) {
            self.ignored.insert(fragment.key().to_owned());
        }
        self.first_ignored =
            self.first_ignored.take().into_iter().chain([fragment.location()]).min();
    }

    pub fn warn_of_proxy_lists(&mut self) {
        let file = self.file;
        let ignored = PROXY_LISTS.iter().filter(|key| file.ignores_list(key));
        ignored.filter_map(|key| file.root.get(key)).for_each(|list| self.ignore(&list));
    }

    /// Emits a single warning that lists all the ignored proxy-only settings.
    pub fn warn_of_ignored(self) {
        if let Some(location) = self.first_ignored {
            let names = self.ignored.iter().map(|name| format!("`{name}`"));
            let names = names.collect::<Vec<_>>().join(", ");
            self.diagnostics.push(match self.file.envoy() {
                None => location.warning(
                    format!("without the `envoy` key, ezauthz ignores {names}"),
                    "set that up in your proxy; with the key, ezauthz configures Envoy and names what it still ignores",
                ),
                Some(_) => location.warning(
                    format!("ezauthz ignores {names}"),
                    "make sure that nothing depends on it, and remove it",
                ),
            });
        }
    }

    /// The file's uncompiled objects of one collection. Credentials may also be under `consumers`.
    pub fn list(&mut self, collection: Collection) -> Vec<Fragment> {
        let is_credential = |object: &Fragment| {
            object.get("id").is_some_and(|id| id.text().is_some_and(|id| id.contains(CREDENTIALS)))
        };
        match collection {
            _ if self.file.ignores_list(collection.name()) => {
                self.file.root.children_of(collection.name())
            }
            Collection::Consumers => {
                self.items("consumers").into_iter().filter(|it| !is_credential(it)).collect()
            }
            Collection::Credentials => {
                let among_consumers = self.items("consumers").into_iter().filter(is_credential);
                self.items("credentials").into_iter().chain(among_consumers).collect()
            }
            _ => self.items(collection.name()),
        }
    }

    fn items(&mut self, key: &str) -> Vec<Fragment> {
        let Some(list) = self.file.root.get(key).filter(|list| !list.is_null()) else {
            return Vec::new();
        };
        if !list.is_list() {
            self.diagnostics.push(
                list.location()
                    .error(format!("`{key}` is not a list"), "start each of its objects with `- `"),
            );
            return Vec::new();
        }
        list.children().collect()
    }

    /// Strips an object's timestamps and unused proxy fields, rejects Lua, and expands `${{VAR}}`.
    pub fn prepare(&mut self, object: &Fragment) -> Fragment {
        let proxies = ["routes", "services"].contains(&object.key());
        let unused: &[&str] = if self.file.envoy().is_some() { &[] } else { &PROXY_FIELDS };
        for field in object.children().filter(|_| proxies) {
            if unused.contains(&field.key()) {
                self.ignore(&field);
            } else if LUA_FIELDS.contains(&field.key()) {
                let message = format!("ezauthz runs no Lua, so it cannot heed `{}`", field.key());
                self.diagnostics.push(
                    field.location().error(
                        message,
                        "write the rule in `vars`, or in Rego for the `opa` plugin",
                    ),
                );
            }
        }
        let object = object.without(&TIMES);
        let object = if proxies { object.without(unused).without(&LUA_FIELDS) } else { object };
        let environment = &self.file.environment.variables;
        let mut expanded = |text: &str, line| {
            let expanded = text.contains("${{").then(|| expand(text, environment))?;
            let unset = |name| {
                Location { line, ..object.location() }.error(
                    format!("the environment variable `{name}` is not set"),
                    format!("set it, or write `${{{{{name}:=default}}}}`"),
                )
            };
            expanded.map_err(|name| self.diagnostics.push(unset(name))).ok()
        };
        let object = object.map_text(&mut expanded);
        if unused.is_empty() { object.map_keys_under("nodes", expanded) } else { object }
    }
}

/// Expands `${{NAME}}` and `${{NAME:=default}}`. Fails with a name that is unset and has no
/// default.
fn expand<'a>(mut text: &'a str, environment: &HashMap<String, String>) -> Result<String, &'a str> {
    let mut expanded = String::new();
    while let Some((before, (inner, rest))) =
        text.split_once("${{").and_then(|(before, rest)| Some((before, rest.split_once("}}")?)))
    {
        let (name, default) = inner
            .split_once(":=")
            .map_or((inner, None), |(name, default)| (name, Some(default.trim())));
        let value =
            environment.get(name.trim()).map(String::as_str).or(default).ok_or(name.trim())?;
        expanded.extend([before, value]);
        text = rest;
    }
    Ok(expanded + text)
}
