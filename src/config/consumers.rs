//! `consumers`, `credentials` and `consumer_groups`.

use super::objects::{Id, Objects};
use crate::plugins::auth::{Credential, Expiry, Scheme, fields_in_vault};
use crate::plugins::consumers::{Consumers, Holder, Member};
use crate::plugins::{Meta, Owner, PluginSet};
use crate::references::Resolved;
use crate::request::Consumer;
use crate::text::intern;
use crate::yaml::{FromText, Part, Text};
use serde::Deserialize;
use serde::de::IgnoredAny;
use std::collections::{BTreeMap, HashMap, HashSet};
use std::sync::Arc;

const BETWEEN: &str = "/credentials/";

#[derive(Deserialize)]
#[serde(deny_unknown_fields)]
struct ConsumerSettings {
    username: Text<Username>,
    group_id: Option<Text<Id>>,
    #[serde(default)]
    labels: BTreeMap<String, Text<Label>>,
    #[serde(default, rename = "plugins")]
    _plugins: IgnoredAny,
    #[serde(default, rename = "id")]
    _id: IgnoredAny,
    #[serde(default, rename = "desc")]
    _desc: IgnoredAny,
}

#[derive(Deserialize)]
#[serde(deny_unknown_fields)]
struct CredentialSettings {
    id: Text<Id>,
    expires_at: Option<Text<Expiry>>,
    #[serde(rename = "plugins")]
    _plugins: IgnoredAny,
    #[serde(default, rename = "name")]
    _name: IgnoredAny,
    #[serde(default, rename = "desc")]
    _desc: IgnoredAny,
    #[serde(default, rename = "labels")]
    _labels: IgnoredAny,
}

struct Username(Arc<str>);

impl FromText for Username {
    fn from_text(text: &str) -> Result<Self, &'static str> {
        let is_usable = (1..=256).contains(&text.len())
            && text.bytes().all(|byte| byte.is_ascii_alphanumeric() || b"_-.@+|:".contains(&byte));
        is_usable.then(|| Self(text.into())).ok_or("use letters, digits and any of `_-.@+|:`")
    }
}

/// It may go in a header.
struct Label(String);

impl FromText for Label {
    fn from_text(text: &str) -> Result<Self, &'static str> {
        (!text.contains(char::is_control))
            .then(|| Self(text.to_owned()))
            .ok_or("write it on one line")
    }
}

/// What consumers share, so that a hundred thousand stay small.
struct Common {
    groups: HashMap<Arc<str>, Arc<PluginSet>>,
    no_plugins: Arc<PluginSet>,
    texts: HashSet<Arc<str>>,
}

impl Objects<'_> {
    pub(super) fn consumers(&mut self) -> Consumers {
        let groups = self.by_id("consumer_groups", |objects, group| {
            objects.shared(group, Owner::GROUP).map(|(id, set)| (id, Arc::new(set)))
        });
        let mut common = Common { groups, no_plugins: Arc::default(), texts: HashSet::new() };
        let (mut consumers, mut credentials) =
            (Consumers::new(self.resolver.store.clone()), self.list("credentials"));
        for object in self.list("consumers") {
            if object.get("id").is_some_and(|id| id.text().is_some_and(|id| id.contains(BETWEEN))) {
                credentials.push(object);
            } else {
                let object = self.prepare(&object);
                self.consumer(&object, &mut common, &mut consumers);
            }
        }
        let mut ids = HashSet::new();
        for object in credentials {
            let object = self.prepare(&object);
            self.credential_object(&object, &mut ids, &mut consumers);
        }
        consumers
    }

    fn consumer(
        &mut self,
        object: &Part,
        common: &mut Common,
        consumers: &mut Consumers,
    ) -> Option<()> {
        let settings = object.decode::<ConsumerSettings>(self.found);
        let listed = self.listed_plugins(object);
        let (credentials, listed): (Vec<_>, Vec<_>) =
            listed.into_iter().partition(|plugin| Scheme::of_plugin(plugin.key()).is_some());
        let username =
            settings.as_ref().map(|settings| settings.username.0.0.clone()).unwrap_or_default();
        let own = self.plugins(listed, &Owner { kind: Owner::CONSUMER, id: username.clone() });
        let ConsumerSettings { group_id, labels, .. } = settings?;
        let group = group_id.map(|id| intern(&mut common.texts, &id.0.0));
        let inherited = group.as_ref().map_or(Some(&common.no_plugins), |id| common.groups.get(id));
        if inherited.is_none() {
            self.found.push(object.warning(
                "group_id",
                "`group_id` names no group, so this consumer is refused",
                "add it to `consumer_groups`",
            ));
        }
        let plugins = inherited
            .map(|group| if own.is_empty() { group.clone() } else { Arc::new(own.over(group)) });
        let labels = labels
            .iter()
            .map(|(name, text)| {
                (intern(&mut common.texts, name), intern(&mut common.texts, &text.0.0))
            })
            .collect();
        let member = Arc::new(Member {
            consumer: Consumer { username: username.clone(), group, labels },
            plugins,
        });
        if !consumers.add(member.clone()) {
            self.found.push(object.error(
                "username",
                format!("two consumers are named `{username}`"),
                "merge them, or rename one",
            ));
        }
        for plugin in &credentials {
            self.credential(
                plugin,
                Holder { member: member.clone(), id: None, expires: None },
                consumers,
            );
        }
        Some(())
    }

    fn credential_object(
        &mut self,
        object: &Part,
        ids: &mut HashSet<Arc<str>>,
        consumers: &mut Consumers,
    ) -> Option<()> {
        let CredentialSettings { id: Text(Id(whole)), expires_at, .. } =
            object.decode(self.found)?;
        let (plugins, parts) = (
            self.listed_plugins(object),
            whole.split_once(BETWEEN).filter(|(_, id)| !id.is_empty()),
        );
        let member = parts.and_then(|(username, _)| consumers.named(username)).cloned();
        let error = match (parts.zip(member), plugins.as_slice()) {
            _ if !ids.insert(whole.clone()) => object.error(
                "id",
                format!("two credentials have the id `{whole}`"),
                "give each its own",
            ),
            (None, _) => object.error(
                "id",
                format!("`{whole}` names no consumer"),
                "write `USERNAME/credentials/ID`, and list that consumer",
            ),
            (Some(((_, id), member)), [plugin]) if Scheme::of_plugin(plugin.key()).is_some() => {
                return self.credential(
                    plugin,
                    Holder { member, id: Some(id.into()), expires: expires_at.map(|end| end.0.0) },
                    consumers,
                );
            }
            _ => object.error(
                "plugins",
                "a credential holds one authentication plugin",
                "use `key-auth`, `basic-auth`, `jwt-auth` or `hmac-auth`",
            ),
        };
        self.found.push(error);
        None
    }

    fn credential(
        &mut self,
        plugin: &Part,
        holder: Holder,
        consumers: &mut Consumers,
    ) -> Option<()> {
        let (scheme, meta) = (Scheme::of_plugin(plugin.key())?, Meta::load(plugin, self.found)?);
        if meta.filter.is_some() {
            self.found.push(plugin.error(
                "_meta",
                "a credential cannot have a `filter`",
                "put it on the route's plugin",
            ));
        }
        if meta.disabled {
            return None;
        }
        let mut settings = self.resolver.resolve(&plugin.without(&Meta::KEYS), self.found);
        if scheme == Scheme::Jwt && plugin.has("vault") {
            let path = format!("consumer/{}/jwt-auth", holder.member.consumer.username);
            let no_vault = || {
                plugin.error(
                    "vault",
                    "`vault` needs a `vault` at the top of the file",
                    "add `vault: {host, token, prefix}`",
                )
            };
            settings = self
                .resolver
                .add_from_vault(settings, &path, &fields_in_vault(plugin))
                .ok_or_else(no_vault)
                .map_err(|error| self.found.push(error))
                .ok()?;
        }
        match settings {
            Resolved::Later(pending) => {
                Credential::validate(scheme, pending.unresolved(), self.found);
                consumers.add_pending(holder, pending);
            }
            Resolved::Now(part) => {
                let (lookup, credential) = Credential::load(&part, holder, self.found)?;
                if let Err(other) = consumers.add_credential(lookup, credential) {
                    let field = scheme.fields().first()?;
                    self.found.push(plugin.error(
                        field,
                        format!("a credential of `{other}` has the same `{field}`"),
                        "give each its own",
                    ));
                }
            }
        }
        Some(())
    }
}
