//! Compiles `consumers`, `credentials` and `consumer_groups`.

use super::compiler::{Id, ObjectCompiler};
use super::dependencies::Dependency;
use crate::base::format::setting_types::{FromText, Text, Unread};
use crate::base::format::text::intern;
use crate::base::format::yaml::Fragment;
use crate::gateway::chain::{Expiry, Meta, Owner};
use crate::gateway::platform::CredentialOwner;
use crate::gateway::plugins::PLUGINS;
use crate::gateway::plugins::auth::{JwtAuth, Method, fields_in_vault};
use crate::model::request::Consumer;
use crate::secrets::references::Resolved;
use crate::store::{CREDENTIALS, Collection, check_id};
use schemars::JsonSchema;
use serde::Deserialize;
use std::collections::BTreeMap;
use std::sync::Arc;

#[derive(Deserialize, JsonSchema)]
#[serde(deny_unknown_fields)]
pub struct ConsumerSettings {
    username: Text<Username>,
    group_id: Option<Text<Id>>,
    #[serde(default)]
    labels: BTreeMap<String, Text<Label>>,
    #[serde(default, rename = "plugins")]
    _plugins: Unread,
    #[serde(default, rename = "id")]
    _id: Unread,
    #[serde(default, rename = "desc")]
    _desc: Unread,
}

#[derive(Deserialize, JsonSchema)]
#[serde(deny_unknown_fields)]
pub struct CredentialSettings {
    id: Text<Id>,
    expires_at: Option<Text<Expiry>>,
    #[serde(rename = "plugins")]
    _plugins: Unread,
    #[serde(default, rename = "name")]
    _name: Unread,
    #[serde(default, rename = "desc")]
    _desc: Unread,
    #[serde(default, rename = "labels")]
    _labels: Unread,
}

struct Username(Arc<str>);

impl FromText for Username {
    fn from_text(text: &str) -> Result<Self, &'static str> {
        check_id(text).map(|()| Self(text.into()))
    }
}

/// A label's value. It may be sent in a header, so control characters are refused.
struct Label(String);

impl FromText for Label {
    fn from_text(text: &str) -> Result<Self, &'static str> {
        (!text.contains(char::is_control))
            .then(|| Self(text.to_owned()))
            .ok_or("write it on one line")
    }
}

impl ObjectCompiler<'_> {
    pub(super) fn consumer_group(&mut self, object: &Fragment) -> Option<()> {
        let (id, plugins) = self.shared(object, Owner::GROUP)?;
        self.compiled.consumer_plugins.groups.insert(id, Arc::new(plugins));
        Some(())
    }

    pub(super) fn consumer(&mut self, object: &Fragment) -> Option<()> {
        let settings = object.decode::<ConsumerSettings>(self.diagnostics);
        // In the file, a null is probably an unfilled template. In stored JSON (line 0), the client
        // wrote `null` on purpose.
        if object.get("group_id").is_some_and(|id| id.is_null() && id.location().line > 0) {
            let remedy = "give the id, or remove the key to do without a group's plugins";
            self.diagnostics.push(object.error("group_id", "`group_id` is empty", remedy));
        }
        let listed = self.listed_plugins(object);
        let (credentials, listed): (Vec<_>, Vec<_>) =
            listed.into_iter().partition(|plugin| PLUGINS.scheme(plugin.key()).is_some());
        let username =
            settings.as_ref().map(|settings| settings.username.0.0.clone()).unwrap_or_default();
        let own = self.plugins(&listed, &Owner { kind: Owner::CONSUMER, id: username.clone() });
        let ConsumerSettings { group_id, labels, .. } = settings?;
        let group = group_id.map(|id| intern(&mut self.texts, &id.0.0));
        if let Some(id) = &group {
            self.depend_on(Dependency::Object(Collection::ConsumerGroups.key(id.clone())));
            if !self.compiled.consumer_plugins.groups.contains_key(id) {
                self.diagnostics.push(object.warning(
                    "group_id",
                    "`group_id` names no group, so this consumer is refused",
                    "add it to `consumer_groups`",
                ));
            }
        }
        let labels = labels
            .iter()
            .map(|(name, text)| (intern(&mut self.texts, name), intern(&mut self.texts, &text.0.0)))
            .collect();
        let consumer = Arc::new(Consumer { username: username.clone(), group, labels });
        self.compiled.consumer_plugins.add(&username, Arc::new(own));
        self.compiled.consumers.add(consumer.clone());
        for plugin in &credentials {
            let credential_owner = CredentialOwner::new(consumer.clone(), None, None, plugin);
            self.credential(plugin, credential_owner, &username);
        }
        Some(())
    }

    pub(super) fn credential_object(&mut self, object: &Fragment) -> Option<()> {
        let CredentialSettings { id: Text(Id(whole)), expires_at, .. } =
            object.decode(self.diagnostics)?;
        let plugins = self.listed_plugins(object);
        let parts = whole.split_once(CREDENTIALS).filter(|(_, id)| !id.is_empty());
        let consumer =
            parts.and_then(|(username, _)| self.compiled.consumers.named(username)).cloned();
        let error = match (parts.zip(consumer), plugins.as_slice()) {
            (None, _) => object.error(
                "id",
                format!("`{whole}` names no consumer"),
                "write `USERNAME/credentials/ID`, and list that consumer",
            ),
            (Some(((_, id), consumer)), [plugin]) if PLUGINS.scheme(plugin.key()).is_some() => {
                let expiry = expires_at.map(|end| end.0.0);
                let credential_owner =
                    CredentialOwner::new(consumer, Some(id.into()), expiry, plugin);
                return self.credential(plugin, credential_owner, &whole);
            }
            _ => object.error(
                "plugins",
                "a credential holds one authentication plugin",
                PLUGINS.scheme_choices(),
            ),
        };
        self.diagnostics.push(error);
        None
    }

    /// Compiles and indexes one credential. `owner` is the id of the consumer or credential object
    /// that lists `plugin`.
    fn credential(
        &mut self,
        plugin: &Fragment,
        credential_owner: CredentialOwner,
        owner: &Arc<str>,
    ) -> Option<()> {
        let (scheme, meta) = (PLUGINS.scheme(plugin.key())?, Meta::load(plugin, self.diagnostics)?);
        if meta.filter.is_some() {
            self.diagnostics.push(plugin.error(
                "_meta",
                "a credential cannot have a `filter`",
                "put it on the route's plugin",
            ));
        }
        if meta.is_dry_run {
            let message = "a credential cannot have `dry_run`";
            self.diagnostics.push(plugin.error("_meta", message, "remove it"));
        }
        if meta.disabled {
            return None;
        }
        let mut settings = self.resolver().resolve(&plugin.without(&Meta::KEYS), self.diagnostics);
        if scheme.plugin == JwtAuth::NAME && plugin.has("vault") {
            let path = format!("consumer/{}/jwt-auth", credential_owner.consumer.username);
            let added = self.resolver().add_from_vault(settings, &path, &fields_in_vault(plugin));
            if added.is_none() {
                self.diagnostics.push(plugin.error(
                    "vault",
                    "`vault` needs a `vault` at the top of the file",
                    "add `vault: {host, token, prefix}`",
                ));
            }
            settings = added?;
        }
        match settings {
            Resolved::Later(pending) => {
                (scheme.validate)(pending.unresolved(), self.diagnostics);
                self.depend_on(Dependency::Secrets);
                self.compiled.consumers.add_pending(
                    owner.clone(),
                    scheme,
                    credential_owner,
                    pending,
                );
            }
            Resolved::Now(part) => {
                let (key, credential) = scheme.load(&part, credential_owner, self.diagnostics)?;
                if let Err(other) = self.compiled.consumers.add_credential(key, credential) {
                    let field = scheme.fields.first()?;
                    self.diagnostics.push(plugin.error(
                        field,
                        format!("a credential of `{other}` has the same `{field}`"),
                        "give each its own",
                    ));
                    return None;
                }
                self.index_entries.credentials.push(key);
            }
        }
        Some(())
    }
}
