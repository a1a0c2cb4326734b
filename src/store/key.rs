//! The keys of stored objects: a collection and an id.

use std::fmt;
use std::sync::Arc;

/// The separator in a credential's id: `USERNAME/credentials/ID`.
pub const CREDENTIALS: &str = "/credentials/";

/// Checks that an id needs no escaping in a key or a URL. The error is the remedy.
pub fn check_id(text: &str) -> Result<(), &'static str> {
    let is_allowed = |byte: u8| byte.is_ascii_alphanumeric() || b"_-.@+|:".contains(&byte);
    ((1..=256).contains(&text.len()) && text.bytes().all(is_allowed))
        .then_some(())
        .ok_or("use letters from A to Z, digits and any of `_-.@+|:`, and 256 at most")
}

/// The kinds of object, in dependency order: an object can refer only to earlier collections.
#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord, Hash)]
pub enum Collection {
    /// The latest flushes of cached values, in one object.
    Flushes,
    Revocations,
    /// Rego modules.
    Policies,
    /// The documents under Rego's `data`, by top-level key.
    Data,
    Secrets,
    PluginMetadata,
    Upstreams,
    GlobalRules,
    Ssls,
    Services,
    PluginConfigs,
    Routes,
    ConsumerGroups,
    Consumers,
    Credentials,
}

impl Collection {
    /// The collections of APISIX-style objects, in dependency order.
    pub const OBJECTS: [Self; 11] = [
        Self::Secrets,
        Self::PluginMetadata,
        Self::Upstreams,
        Self::GlobalRules,
        Self::Ssls,
        Self::Services,
        Self::PluginConfigs,
        Self::Routes,
        Self::ConsumerGroups,
        Self::Consumers,
        Self::Credentials,
    ];

    /// The collections that need the newest format of the store.
    pub(super) const NEWEST: [Self; 2] = [Self::Flushes, Self::Revocations];

    /// The collection's name in the configuration file and in Admin API paths.
    pub fn name(self) -> &'static str {
        match self {
            Self::Flushes => "flushes",
            Self::Revocations => "revocations",
            Self::Policies => "policies",
            Self::Data => "data",
            Self::Secrets => "secrets",
            Self::PluginMetadata => "plugin_metadata",
            Self::Upstreams => "upstreams",
            Self::GlobalRules => "global_rules",
            Self::Ssls => "ssls",
            Self::Services => "services",
            Self::PluginConfigs => "plugin_configs",
            Self::Routes => "routes",
            Self::ConsumerGroups => "consumer_groups",
            Self::Consumers => "consumers",
            Self::Credentials => "credentials",
        }
    }

    /// The field that holds an object's id.
    pub fn id_field(self) -> &'static str {
        if self == Self::Consumers { "username" } else { "id" }
    }

    pub fn key(self, id: impl Into<Arc<str>>) -> Key {
        Key { collection: self, id: id.into() }
    }
}

/// Identifies a stored object. Displays as its path in the Admin API, such as `routes/1` or
/// `consumers/ana/credentials/a`.
#[derive(Clone, Debug, PartialEq, Eq, PartialOrd, Ord, Hash)]
pub struct Key {
    pub collection: Collection,
    /// The id as the configuration file spells it: `1`, `vault/1` or `ana/credentials/a`.
    pub id: Arc<str>,
}

impl Key {
    pub fn parse(path: &str) -> Option<Self> {
        let (name, id) = path.split_once('/')?;
        let others =
            [Collection::Flushes, Collection::Revocations, Collection::Policies, Collection::Data];
        let mut all = Collection::OBJECTS.into_iter().chain(others);
        Some(match all.find(|collection| collection.name() == name)? {
            Collection::Credentials => return None,
            Collection::Consumers if id.contains(CREDENTIALS) => Collection::Credentials.key(id),
            collection => collection.key(id),
        })
    }

    /// The key prefix of a consumer's credentials.
    pub fn credentials_of(username: &str) -> Self {
        Collection::Credentials.key(format!("{username}{CREDENTIALS}"))
    }

    /// The id that the Admin API shows in the object: a credential's has no consumer prefix.
    pub fn short_id(&self) -> &str {
        self.id.split_once(CREDENTIALS).map_or(&self.id, |(_, id)| id)
    }

    pub fn starts_with(&self, start: &Self) -> bool {
        self.collection == start.collection && self.id.starts_with(&*start.id)
    }
}

impl fmt::Display for Key {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        match self.collection {
            Collection::Credentials => write!(f, "consumers/{}", self.id),
            collection => write!(f, "{}/{}", collection.name(), self.id),
        }
    }
}
