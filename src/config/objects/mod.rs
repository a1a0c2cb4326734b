//! Compiles APISIX-style objects: the steps that all collections share, such as ids and plugins.

pub mod consumers;
pub mod dependencies;
pub mod limits;
pub mod routes;
pub mod secrets;
pub mod unfit;

use super::environment::Purpose;
use super::file::File;
use super::file::settings::PROXY_LISTS;
use super::file::variables::Policies;
use crate::base::diagnostic::{Diagnostics, Location};
use crate::base::format::shapes::FromText;
use crate::base::format::yaml::Fragment;
use crate::base::secret::MASK;
use crate::gateway::chain::{
    Configured, ConsumerPlugins, Consumers, LoadContext, Owner, PluginDeps, PluginSet, Stage,
};
use crate::gateway::plugins::limit::QuotaHeaders;
use crate::gateway::plugins::{self, PLUGINS, is_proxy_only};
use crate::gateway::router::{Route, Table};
use crate::secrets::redact_settings;
use crate::secrets::references::{Resolver, Vaults};
use crate::store::{CREDENTIALS, Collection, Key};
use dependencies::{Dependencies, Dependency, IndexEntries};
use imbl::OrdMap;
use routes::rival_id;
use std::collections::{BTreeSet, HashMap, HashSet};
use std::sync::Arc;
use unfit::{Subject, Unfit};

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
pub struct RawObject {
    /// The 1-based position in the file's list. Stored objects sort after the file's, by id.
    pub position: usize,
    pub part: Fragment,
}

impl RawObject {
    const STORED: usize = usize::MAX;

    pub fn is_stored(&self) -> bool {
        self.position == Self::STORED
    }
}

/// Objects by id, each with its position.
pub type Ranked<T> = OrdMap<Arc<str>, (usize, T)>;

pub fn in_order<T: Clone>(objects: &Ranked<T>) -> Vec<T> {
    let mut objects: Vec<_> = objects.values().collect();
    objects.sort_by_key(|(position, _)| *position);
    objects.into_iter().map(|(_, object)| object.clone()).collect()
}

/// The compiled objects. Cheap to clone.
#[derive(Clone)]
pub struct CompiledObjects {
    pub deps: Arc<PluginDeps>,
    pub vaults: Arc<Vaults>,
    pub global_rules: Ranked<PluginSet>,
    /// The plugins of all global rules. If two rules have the same plugin, both instances run.
    pub global: PluginSet,
    pub services: OrdMap<Arc<str>, Arc<routes::Service>>,
    pub plugin_configs: OrdMap<Arc<str>, PluginSet>,
    pub routes: Ranked<Arc<Route>>,
    pub consumers: Consumers,
    pub consumer_plugins: ConsumerPlugins,
    pub variables_api: (PluginSet, IndexEntries),
    pub dependencies: Dependencies,
    pub unfit: Unfit,
}

impl CompiledObjects {
    pub fn new(file: &File, policies: &Policies) -> Self {
        let mut extensions = http::Extensions::new();
        extensions.insert(policies.library.clone());
        let deps = PluginDeps {
            registry: PLUGINS,
            verifier: file.verifier.clone(),
            policy: policies.variables.clone(),
            has_policy: file.root.has("policy"),
            allow_anonymous_signing: file.allow_anonymous_signing,
            extensions,
            traced: file.environment.purpose == Purpose::Explaining,
            resources: file.environment.resources.clone(),
        };
        Self {
            deps: Arc::new(deps),
            vaults: Arc::default(),
            global_rules: Ranked::new(),
            global: PluginSet::default(),
            services: OrdMap::new(),
            plugin_configs: OrdMap::new(),
            routes: Ranked::new(),
            consumers: Consumers::new(file.environment.secrets.clone()),
            consumer_plugins: ConsumerPlugins::default(),
            variables_api: Default::default(),
            dependencies: Dependencies::default(),
            unfit: Unfit::default(),
        }
    }

    pub fn use_policies(&mut self, policies: &Policies) {
        let deps = Arc::make_mut(&mut self.deps);
        deps.policy.clone_from(&policies.variables);
        deps.extensions.insert(policies.library.clone());
    }

    pub fn table(&self) -> Arc<Table> {
        Arc::new(Table::new(in_order(&self.routes)))
    }
}

/// Compiles objects into a [`CompiledObjects`], and removes them from it.
pub struct ObjectCompiler<'a> {
    pub file: &'a File,
    pub made: &'a mut CompiledObjects,
    pub diagnostics: &'a mut Diagnostics,
    /// The index entries and dependencies of the object being added.
    pub index_entries: IndexEntries,
    /// Interned labels, so that a hundred thousand consumers take little memory.
    pub texts: HashSet<Arc<str>>,
    /// Whether to keep the dependency index, which only later edits need.
    is_editable: bool,
    /// Whether an object with errors fails closed. Its errors then go to `made.unfit`, not `diagnostics`.
    pub closes: bool,
    /// An unfit dependency of the object being added, if it has one.
    pub blocker: Option<Subject>,
    /// The stored objects whose ids collide with an object in the file.
    pub rivals: HashSet<Key>,
    added: HashSet<Key>,
    /// The proxy-only settings that were ignored, and where the first of them is.
    ignored: (BTreeSet<String>, Option<Location>),
}

impl<'a> ObjectCompiler<'a> {
    pub fn new(
        file: &'a File,
        made: &'a mut CompiledObjects,
        diagnostics: &'a mut Diagnostics,
        is_editable: bool,
    ) -> Self {
        let (index_entries, texts, blocker, rivals, added, ignored) = Default::default();
        // If the file already has an error, nothing will be served, so report all errors directly.
        let closes = is_editable && !diagnostics.has_errors();
        Self {
            file,
            made,
            diagnostics,
            index_entries,
            texts,
            is_editable,
            closes,
            blocker,
            rivals,
            added,
            ignored,
        }
    }

    /// Compiles and adds one object. Returns its key, or `None` if it has no usable id.
    pub fn add(&mut self, collection: Collection, written: &RawObject) -> Option<Key> {
        self.add_or_close(written, |this| this.make(collection, written))
    }

    fn make(&mut self, collection: Collection, written: &RawObject) -> Option<Key> {
        let id = |object: &Fragment| {
            let id = object.get(collection.id_field());
            id.and_then(|id| Some(collection.key(Id::from_text(id.text()?).ok()?.0)))
        };
        if collection == Collection::Upstreams {
            return id(&written.part);
        }
        let object = self.prepare(&written.part);
        let unnamed = || collection.key(format!("arr_{}", written.position));
        let key = id(&object).or_else(|| (collection == Collection::Routes).then(unnamed));
        if let Some(Key { id, .. }) = key.as_ref().filter(|key| !self.added.insert((*key).clone()))
        {
            self.diagnostics.push(match collection {
                Collection::Consumers => object.error(
                    "username",
                    format!("two consumers are named `{id}`"),
                    "merge them, or rename one",
                ),
                _ => object.error(
                    "id",
                    format!("two {} have the id `{id}`", collection.name()),
                    "give each its own",
                ),
            });
        }
        let id = key.as_ref().map(|key| key.id.clone()).unwrap_or_default();
        match collection {
            Collection::Secrets => self.secret_store(&object),
            Collection::PluginMetadata => self.plugin_metadata(&object, &id),
            Collection::GlobalRules => self.global_rule(&object, written.position),
            Collection::Services => self.service(&object),
            Collection::PluginConfigs => self.plugin_config(&object),
            Collection::Routes => self.route(&object, id, written),
            Collection::ConsumerGroups => self.consumer_group(&object),
            Collection::Consumers => self.consumer(&object),
            Collection::Credentials => self.credential_object(&object),
            Collection::Policies | Collection::Data | Collection::Upstreams => None,
        };
        if let Some(upstream) = written.part.get("upstream_id").as_ref().and_then(Fragment::text) {
            self.depend_on(Dependency::Object(Collection::Upstreams.key(upstream)));
        }
        let index_entries = std::mem::take(&mut self.index_entries);
        if let Some(key) = key.clone().filter(|_| self.is_editable) {
            self.made.dependencies.insert(key, index_entries);
        }
        key
    }

    pub fn add_stored<T: Clone>(&mut self, key: &Key, text: &str, in_file: &OrdMap<Key, T>) {
        let (collection, name) = (key.collection, key.to_string());
        let holder =
            key.id.split_once(CREDENTIALS).filter(|_| collection == Collection::Credentials);
        let owner = holder.map_or(key.clone(), |(name, _)| Collection::Consumers.key(name));
        let json = serde_json::from_str::<serde_json::Value>(text).unwrap_or_default();
        let part = Fragment::from_json(&name, collection.name(), &json);
        self.rivals.extend(in_file.contains_key(key).then(|| key.clone()));
        let obstacle = if in_file.contains_key(&owner) {
            Some((
                format!("the store has this, and the file has `{owner}`"),
                "rename the file's, or delete this through the Admin API before the file gets its own",
            ))
        } else if collection == Collection::Routes && self.file.has_implicit_route {
            Some((
                "the file has the implicit route, which would take every request that a route does not"
                    .to_owned(),
                "add `routes: []` to the file",
            ))
        } else if !json.is_object() {
            Some(("this is not a JSON object".to_owned(), "write it again, or delete it"))
        } else {
            None
        };
        let id = part.get(collection.id_field());
        let part = if json.is_object() { part.with(collection.id_field(), &key.id) } else { part };
        let written = RawObject { position: RawObject::STORED, part };
        self.add_or_close(&written, |this| {
            let place = written.part.place();
            if let Some((message, remedy)) = obstacle {
                this.diagnostics.push(place.error(message, remedy));
                return Some(key.clone());
            }
            if id
                .as_ref()
                .and_then(Fragment::text)
                .is_some_and(|id| id != &*key.id && id != key.short_id())
            {
                this.diagnostics
                    .push(place.error("it has another id than its path", "make the two agree"));
            } else if text.contains(MASK) && redact_settings::has_masked_secret(&json) {
                this.diagnostics.push(place.error(
                    "a secret in it is `***`",
                    "write the value: only an export is unmasked",
                ));
            }
            // `make` would index it under a different key or none, so it could never be removed.
            if key.id.contains("${{") || Id::from_text(&key.id).is_err() {
                this.diagnostics.push(
                    place.error("its id is not valid", "delete it, and write it under another"),
                );
            } else {
                this.make(collection, &written);
            }
            Some(key.clone())
        });
    }

    pub fn remove(&mut self, key: &Key) {
        self.made.unfit.remove(&Subject::Object(key.clone()));
        self.take_out(key);
    }

    /// Removes a compiled object from every index, and returns the index entries that it had.
    pub(super) fn take_out(&mut self, key: &Key) -> Arc<IndexEntries> {
        let (made, id) = (&mut *self.made, &*key.id);
        let index_entries = made.dependencies.remove(key);
        match key.collection {
            Collection::Secrets => {
                Arc::make_mut(&mut made.vaults)
                    .by_id
                    .remove(id.strip_prefix("vault/").unwrap_or(id));
            }
            Collection::PluginMetadata if id == QuotaHeaders::ID => {
                Arc::make_mut(&mut made.deps).extensions.remove::<Arc<QuotaHeaders>>();
            }
            Collection::GlobalRules => {
                made.global_rules.remove(id);
                made.global = PluginSet::all_of(in_order(&made.global_rules));
            }
            Collection::Services => drop(made.services.remove(id)),
            Collection::PluginConfigs => drop(made.plugin_configs.remove(id)),
            Collection::Routes => {
                made.routes.remove(id);
                made.routes.remove(&rival_id(id));
            }
            Collection::ConsumerGroups => made.consumer_plugins.remove_group(id),
            Collection::Consumers | Collection::Credentials => {
                made.consumers.remove(id, &index_entries.credentials);
                made.consumer_plugins.remove(id);
            }
            _ => {}
        }
        index_entries
    }

    pub fn resolver(&self) -> Resolver<'a> {
        let environment = &self.file.environment;
        Resolver {
            environment: &environment.variables,
            vaults: self.made.vaults.clone(),
            store: &environment.secrets,
        }
    }

    pub fn depend_on(&mut self, basis: Dependency) {
        self.heed_unfit(&basis);
        if !self.index_entries.bases.contains(&basis) {
            self.index_entries.bases.push(basis);
        }
    }

    fn ignore(&mut self, part: &Fragment) {
        let (names, first) = &mut self.ignored;
        if !names.contains(part.key()) {
            names.insert(part.key().to_owned());
        }
        *first = first.take().into_iter().chain([part.place()]).min();
    }

    pub fn warn_of_proxy_lists(&mut self) {
        let root = &self.file.root;
        PROXY_LISTS.iter().filter_map(|key| root.get(key)).for_each(|list| self.ignore(&list));
    }

    /// Emits a single warning that lists all the ignored proxy-only settings.
    pub fn warn_of_ignored(self) {
        if let (names, Some(place)) = self.ignored {
            let names = names.iter().map(|name| format!("`{name}`")).collect::<Vec<_>>().join(", ");
            self.diagnostics.push(place.warning(
                format!("ezauthz never proxies, so it ignores {names}"),
                "Envoy does that job: set it up there",
            ));
        }
    }

    /// The file's uncompiled objects of one collection. Credentials may also be under `consumers`.
    pub fn list(&mut self, collection: Collection) -> Vec<Fragment> {
        let is_credential = |object: &Fragment| {
            object.get("id").is_some_and(|id| id.text().is_some_and(|id| id.contains(CREDENTIALS)))
        };
        match collection {
            Collection::Upstreams => {
                self.file.root.get("upstreams").iter().flat_map(Fragment::children).collect()
            }
            Collection::Consumers => self
                .items("consumers")
                .into_iter()
                .filter(|object| !is_credential(object))
                .collect(),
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
                list.place()
                    .error(format!("`{key}` is not a list"), "start each of its objects with `- `"),
            );
            return Vec::new();
        }
        list.children().collect()
    }

    /// Strips an object's timestamps and proxy-only fields, rejects Lua, and expands `${{VAR}}`.
    pub fn prepare(&mut self, object: &Fragment) -> Fragment {
        let proxies = ["routes", "services"].contains(&object.key());
        for field in object.children().filter(|_| proxies) {
            if PROXY_FIELDS.contains(&field.key()) {
                self.ignore(&field);
            } else if LUA_FIELDS.contains(&field.key()) {
                let message = format!("ezauthz runs no Lua, so it cannot heed `{}`", field.key());
                self.diagnostics.push(
                    field.place().error(
                        message,
                        "write the rule in `vars`, or in Rego for the `opa` plugin",
                    ),
                );
            }
        }
        let object = object.without(&TIMES);
        let object =
            if proxies { object.without(&PROXY_FIELDS).without(&LUA_FIELDS) } else { object };
        let environment = &self.file.environment.variables;
        object.map_text(|text, line| {
            let expanded = text.contains("${{").then(|| expand(text, environment))?;
            let unset = |name| {
                Location { line, ..object.place() }.error(
                    format!("the environment variable `{name}` is not set"),
                    format!("set it, or write `${{{{{name}:=default}}}}`"),
                )
            };
            expanded.map_err(|name| self.diagnostics.push(unset(name))).ok()
        })
    }

    /// The entries of an object's `plugins`, without the proxy-only plugins.
    pub fn listed_plugins(&mut self, object: &Fragment) -> Vec<Fragment> {
        let Some(plugins) = object.get("plugins") else { return Vec::new() };
        if !plugins.is_map() && (plugins.text().is_some() || plugins.children().next().is_some()) {
            self.diagnostics.push(plugins.place().error(
                "`plugins` is not a map",
                "write `NAME: {SETTINGS}` under it, without `- `",
            ));
            return Vec::new();
        }
        let (proxying, listed): (Vec<_>, Vec<_>) =
            plugins.children().partition(|plugin| is_proxy_only(plugin.key()));
        proxying.iter().for_each(|plugin| self.ignore(plugin));
        listed
    }

    pub fn plugins(&mut self, listed: Vec<Fragment>, owner: &Owner) -> PluginSet {
        let first = listed.first().cloned();
        let load = |part: Fragment| {
            // The store's modules or data are unfit, so do not compile against a stale fallback.
            if self.made.unfit.has_policies()
                && PLUGINS.named(part.key()).is_some_and(|kind| kind.reads_policies)
            {
                self.depend_on(Dependency::Policies);
                return None;
            }
            let resolver = self.resolver();
            let loading = LoadContext {
                part: part.clone(),
                written: &part,
                owner,
                deps: &self.made.deps,
                // Line 0 means a stored object, which has no source text.
                source: if part.place().line == 0 { "" } else { &self.file.text },
                diagnostics: self.diagnostics,
            };
            let plugin = plugins::load(loading, Some(&resolver));
            plugin.iter().for_each(|plugin| self.note(plugin, &part));
            // Never drop a plugin silently: without it, a route could allow everyone.
            if plugin.is_none() && !self.diagnostics.has_errors() {
                self.diagnostics.push(
                    part.place()
                        .error(format!("`{}` cannot be loaded", part.key()), "check its settings"),
                );
            }
            plugin.map(Arc::new)
        };
        let plugins = listed.into_iter().filter_map(load).collect();
        if let Some(first) = first.filter(|_| owner.kind != "variables_api") {
            self.check_waits(&plugins, owner, || first.place());
        }
        plugins
    }

    /// Records a plugin's dependencies, shared counters and ignored settings for the current
    /// object.
    fn note(&mut self, plugin: &Configured, part: &Fragment) {
        let bases = [
            (plugin.kind.reads_policies, Dependency::Policies),
            (plugin.kind.stages.contains(&Stage::Limit), Dependency::PluginMetadata),
            (plugin.is_late(), Dependency::Secrets),
        ];
        bases.into_iter().filter(|(holds, _)| *holds).for_each(|(_, basis)| self.depend_on(basis));
        self.share_counters(plugin, part);
        if plugin.is_ignored {
            return self.ignore(part);
        }
        for key in plugin.kind.proxy_only_keys(part) {
            self.ignore(&part.renamed(&format!("{}.{key}", part.key())));
        }
    }

    /// Compiles an object's plugins. Works even if its other fields have errors, hence the optional
    /// `id`.
    pub fn plugins_of(
        &mut self,
        object: &Fragment,
        kind: &'static str,
        id: Option<&Arc<str>>,
    ) -> PluginSet {
        let listed = self.listed_plugins(object);
        self.plugins(listed, &Owner { kind, id: id.cloned().unwrap_or_default() })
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
