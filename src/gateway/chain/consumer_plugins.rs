//! The plugins of consumers and consumer groups, which join the chain once the caller is known.

use super::set::PluginSet;
use super::stop::dangling;
use crate::model::refusal::Refusal;
use crate::model::request::Consumer;
use std::sync::Arc;

type ByName = imbl::HashMap<Arc<str>, Arc<PluginSet>>;

/// The maps are persistent, so a clone is cheap.
#[derive(Clone, Default)]
pub struct ConsumerPlugins {
    pub groups: ByName,
    /// Each consumer's plugins without its group's, if it has any.
    own: ByName,
    /// The part of `own` that reserves headers.
    reserving: ByName,
    /// Consumers and groups whose settings this node cannot load. Their requests are refused.
    closed_consumers: imbl::HashSet<Arc<str>>,
    closed_groups: imbl::HashSet<Arc<str>>,
}

impl ConsumerPlugins {
    pub fn add(&mut self, username: &Arc<str>, plugins: Arc<PluginSet>) {
        if plugins.reserved_headers().next().is_some() {
            self.reserving.insert(username.clone(), plugins.clone());
        }
        if !plugins.is_empty() {
            self.own.insert(username.clone(), plugins);
        }
    }

    pub fn own(&self, username: &str) -> Option<&Arc<PluginSet>> {
        self.own.get(username)
    }

    pub fn close(&mut self, username: &Arc<str>, plugins: Arc<PluginSet>) {
        self.closed_consumers.insert(username.clone());
        self.add(username, plugins);
    }

    pub fn close_group(&mut self, id: &Arc<str>, plugins: Arc<PluginSet>) {
        self.closed_groups.insert(id.clone());
        self.groups.insert(id.clone(), plugins);
    }

    pub fn remove(&mut self, username: &str) {
        self.closed_consumers.remove(username);
        self.own.remove(username);
        self.reserving.remove(username);
    }

    pub fn remove_group(&mut self, id: &str) {
        self.closed_groups.remove(id);
        self.groups.remove(id);
    }

    /// The consumer's plugins merged over its group's, if there are any. Fails if the group does
    /// not exist, or if this node could not load either object.
    pub fn of(&self, consumer: &Consumer) -> Result<Option<Arc<PluginSet>>, Refusal> {
        let Consumer { username, group, .. } = consumer;
        if self.closed_consumers.contains(username) {
            return Err(Refusal::unfit(format!("consumers/{username}")));
        } else if let Some(id) = group.as_ref().filter(|id| self.closed_groups.contains(*id)) {
            return Err(Refusal::unfit(format!("consumer_groups/{id}")));
        }
        let missing = || dangling("the consumer's `group_id`");
        let group = group.as_ref().map(|id| self.groups.get(id).ok_or_else(missing));
        Ok(match (self.own(username), group.transpose()?.filter(|group| !group.is_empty())) {
            (Some(own), Some(group)) => Some(Arc::new(own.over(group))),
            (own, group) => own.or(group).cloned(),
        })
    }

    pub fn sets(&self) -> impl Iterator<Item = &PluginSet> {
        self.own.values().chain(self.groups.values()).map(|set| &**set)
    }

    /// Headers that plugins set for some consumers, and that other callers must not be able to
    /// forge.
    pub fn reserved_headers(&self) -> impl Iterator<Item = &str> {
        self.reserving.values().chain(self.groups.values()).flat_map(|set| set.reserved_headers())
    }
}
