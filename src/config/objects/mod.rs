//! Compiles APISIX-style objects. This file checks an object's id, and passes the object to its
//! collection's file.

pub mod broken;
pub mod compiled;
pub mod compiler;
pub mod consumers;
pub mod dependencies;
mod fail_closed;
pub mod plugins;
pub mod routes;
pub mod secrets;
mod upstreams;

use crate::base::format::setting_types::FromText;
use crate::base::format::yaml::Fragment;
use crate::base::secret::MASK;
use crate::secrets::redact_settings;
use crate::store::{CREDENTIALS, Collection, Key};
use compiler::{Id, ObjectCompiler, RawObject};
use dependencies::Dependency;
use imbl::OrdMap;

impl ObjectCompiler<'_> {
    /// Compiles and adds one object. Returns its key, or `None` if it has no usable id.
    pub fn add(&mut self, collection: Collection, raw: &RawObject) -> Option<Key> {
        self.add_or_close(raw, |this| this.compile(collection, raw))
    }

    fn compile(&mut self, collection: Collection, raw: &RawObject) -> Option<Key> {
        let id = |object: &Fragment| {
            let id = object.get(collection.id_field());
            id.and_then(|id| Some(collection.key(Id::from_text(id.text()?).ok()?.0)))
        };
        if self.file.ignores_list(collection.name()) {
            return id(&raw.fragment);
        }
        let object = self.prepare(&raw.fragment);
        let unnamed = || collection.key(format!("arr_{}", raw.position));
        let key = id(&object)
            .or_else(|| matches!(collection, Collection::Routes | Collection::Ssls).then(unnamed));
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
            Collection::GlobalRules => self.global_rule(&object, raw.position),
            Collection::Services => self.service(&object),
            Collection::PluginConfigs => self.plugin_config(&object),
            Collection::Routes => self.route(&object, id, raw),
            Collection::ConsumerGroups => self.consumer_group(&object),
            Collection::Consumers => self.consumer(&object),
            Collection::Credentials => self.credential_object(&object),
            Collection::Upstreams => self.upstream(&object, id),
            Collection::Ssls => self.ssl(&object, id),
            Collection::Flushes
            | Collection::Revocations
            | Collection::Policies
            | Collection::Data => None,
        };
        if let Some(upstream) = raw.fragment.get("upstream_id").as_ref().and_then(Fragment::text) {
            self.depend_on(Dependency::Object(Collection::Upstreams.key(upstream)));
        }
        let index_entries = std::mem::take(&mut self.index_entries);
        if let Some(key) = key.clone().filter(|_| self.is_editable) {
            self.compiled.dependencies.insert(key, index_entries);
        }
        key
    }

    pub fn add_stored(&mut self, key: &Key, text: &str, in_file: &OrdMap<Key, RawObject>) {
        let (collection, name) = (key.collection, key.to_string());
        let holder =
            key.id.split_once(CREDENTIALS).filter(|_| collection == Collection::Credentials);
        let owner = holder.map_or(key.clone(), |(name, _)| Collection::Consumers.key(name));
        let json = serde_json::from_str::<serde_json::Value>(text).unwrap_or_default();
        let fragment = Fragment::from_json(&name, collection.name(), &json);
        self.id_collisions.extend(in_file.contains_key(key).then(|| key.clone()));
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
        let id = fragment.get(collection.id_field());
        let fragment =
            if json.is_object() { fragment.with(collection.id_field(), &key.id) } else { fragment };
        let raw = RawObject { position: RawObject::STORED, fragment };
        self.add_or_close(&raw, |this| {
            let location = raw.fragment.location();
            if let Some((message, remedy)) = obstacle {
                this.diagnostics.push(location.error(message, remedy));
                return Some(key.clone());
            }
            let id = id.as_ref().and_then(Fragment::text);
            if id.is_some_and(|id| id != &*key.id && id != key.short_id()) {
                this.diagnostics
                    .push(location.error("it has another id than its path", "make the two agree"));
            } else if text.contains(MASK) && redact_settings::has_masked_secret(&json) {
                this.diagnostics.push(location.error(
                    "a secret in it is `***`",
                    "write the value: only an export is unmasked",
                ));
            }
            // `compile` would index it under a different key or none, so it could never be removed.
            if key.id.contains("${{") || Id::from_text(&key.id).is_err() {
                this.diagnostics.push(
                    location.error("its id is not valid", "delete it, and write it under another"),
                );
            } else {
                this.compile(collection, &raw);
            }
            Some(key.clone())
        });
    }
}
